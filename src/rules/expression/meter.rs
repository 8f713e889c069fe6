//! Bounds the cost of one evaluation.
//!
//! Each function on offer takes time and memory in proportion to its operands. Every operand passes
//! through [`CHARGE`], which pays for its size, and a loop pays for all of its turns in advance.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use cel::common::types::{CelBool, CelBytes, CelInt, CelList, CelMap, CelOptional, CelString};
use cel::common::value::{CowVal, Val};
use cel::{Context, Env, ExecutionError, FunctionContext};
use regex::Regex;

use super::arguments;

/// `CHARGE(value, cost of each item)` is `value`. No expression can spell these names.
pub(super) const CHARGE: &str = "@charge";
/// `MATCHES(text, index of a pattern)`.
pub(super) const MATCHES: &str = "@matches";
/// `DURATION(value)` is `value`, unless that is a text of which `duration` would read only the start.
pub(super) const DURATION: &str = "@duration";

const BUDGET: u64 = 500_000;
const BYTES_PER_UNIT: usize = 64;
const SEARCHED_BYTES_PER_UNIT: usize = 8;

pub(super) static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    // This fails only on a name that is declared twice.
    let _ = env.add_extension(cel::extensions::strings);
    Arc::new(env)
});

pub(super) type Function = Box<
    dyn for<'context, 'call> Fn(
            &mut FunctionContext<'context, 'call>,
        ) -> Result<CowVal<'context, 'call>, ExecutionError>
        + Send
        + Sync,
>;

fn weight(value: &dyn Val) -> u64 {
    let of_bytes = |length: usize| (length / BYTES_PER_UNIT) as u64;
    1 + if let Some(text) = value.downcast_ref::<CelString>() {
        of_bytes(text.inner().len())
    } else if let Some(bytes) = value.downcast_ref::<CelBytes>() {
        of_bytes(bytes.inner().len())
    } else if let Some(list) = value.downcast_ref::<CelList>() {
        list.inner().iter().map(|item| weight(item.as_ref())).sum()
    } else if let Some(map) = value.downcast_ref::<CelMap>() {
        map.inner().iter().map(|(key, item)| weight(key.inner()) + weight(item.as_ref())).sum()
    } else {
        value.downcast_ref::<CelOptional>().and_then(|optional| optional.inner()).map_or(0, weight)
    }
}

/// The number that the compiler put second in a call.
fn constant(call: &FunctionContext<'_, '_>) -> u64 {
    call.args
        .get(1)
        .and_then(|arg| arg.as_ref().downcast_ref::<CelInt>())
        .map_or(0, |n| n.inner().unsigned_abs())
}

fn is_duration(text: &str) -> bool {
    static FORM: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"^[-+]?(0|(([0-9]+\.?[0-9]*|\.[0-9]+)(ns|us|ms|s|m|h))+)$").ok());
    FORM.as_ref().is_some_and(|form| form.is_match(text))
}

pub(super) fn refusal() -> ExecutionError {
    ExecutionError::MissingArgumentOrTarget
}

#[derive(Default)]
pub(super) struct Meter(AtomicU64);

impl Meter {
    pub fn is_spent(&self) -> bool {
        self.0.load(Ordering::Relaxed) > BUDGET
    }

    fn pay(&self, cost: impl FnOnce() -> u64) -> Result<(), ExecutionError> {
        if !self.is_spent() {
            self.0.fetch_add(cost(), Ordering::Relaxed);
        }
        if self.is_spent() { Err(refusal()) } else { Ok(()) }
    }

    /// A context whose functions pay this meter.
    pub fn context(
        self: &Arc<Self>,
        patterns: &Arc<[Regex]>,
    ) -> Result<Context<'static, 'static>, ExecutionError> {
        let meter = Arc::clone(self);
        let charge: Function = Box::new(move |call| {
            let each = constant(call);
            let value = std::mem::take(&mut call.args).into_iter().next().ok_or_else(refusal)?;
            let items = || value.as_ref().as_sizer().map_or(0, |sizer| sizer.size().inner().unsigned_abs());
            meter.pay(|| weight(value.as_ref()) + if each > 0 { each * items() } else { 0 })?;
            Ok(value)
        });
        let (meter, patterns) = (Arc::clone(self), Arc::clone(patterns));
        let matches: Function = Box::new(move |call| {
            let pattern = patterns.get(constant(call) as usize).ok_or_else(refusal)?;
            let text = call
                .args
                .first()
                .and_then(|arg| arg.as_ref().downcast_ref::<CelString>())
                .ok_or_else(refusal)?;
            meter.pay(|| (text.inner().len() / SEARCHED_BYTES_PER_UNIT) as u64)?;
            Ok(CowVal::owned(CelBool::from(pattern.is_match(text.inner()))))
        });
        let duration: Function = Box::new(|call| {
            let value = std::mem::take(&mut call.args).into_iter().next().ok_or_else(refusal)?;
            let text = value.as_ref().downcast_ref::<CelString>();
            if text.is_some_and(|text| !is_duration(text.inner())) { Err(refusal()) } else { Ok(value) }
        });
        let mut context = Context::with_env(Arc::clone(&ENV));
        let own = [(CHARGE, charge), (MATCHES, matches), (DURATION, duration)];
        for (name, function) in own.into_iter().chain(arguments::functions()) {
            context.add_function::<Function, _>(name, function).map_err(|_| refusal())?;
        }
        Ok(context)
    }
}
