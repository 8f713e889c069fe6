//! The operators that would give a wrong answer, and no error, on an argument that the tool converts.
//!
//! Each is replaced by a function that fails where the answer depends on the tool's reading. CEL passes
//! over an error only if it cannot change the result, so an ambiguous argument never permits.

use cel::common::types::{CelBool, CelOptional, CelString};
use cel::common::value::{CowVal, Val};
use cel::{ExecutionError, FunctionContext};
use serde_json::Value;

use super::meter::{Function, refusal};
use crate::model::coercion::{self, TooDeep};
use crate::model::json;

/// `EQUALS(a, b, whether a comes from the arguments, whether b does)`.
pub(super) const EQUALS: &str = "@equals";
/// As [`EQUALS`], for `a in b`.
pub(super) const AMONG: &str = "@among";
/// `OPAQUE(value)` is `value`, unless that is JSON as text, in which `.?` would find nothing.
pub(super) const OPAQUE: &str = "@opaque";
/// Stands for the function in the error that reports an ambiguous argument.
pub(super) const AMBIGUOUS: &str = "@ambiguous";

pub(super) fn functions() -> [(&'static str, Function); 3] {
    let equals: Function = Box::new(|call| {
        let (left, right, converts) = operands(call)?;
        certain(left.equals(right), || match as_json(left).zip(as_json(right)) {
            Some((left, right)) => may_be_among(&left, &[right], converts),
            None => Ok(false),
        })
    });
    let among: Function = Box::new(|call| {
        let (item, whole, converts) = operands(call)?;
        let is_among = whole.as_container().ok_or_else(refusal)?.contains(item)?;
        certain(is_among, || match as_json(item).zip(as_json(whole)) {
            Some((item, Value::Array(items))) => may_be_among(&item, &items, converts),
            _ => Ok(false),
        })
    });
    let opaque: Function = Box::new(|call| {
        let value = std::mem::take(&mut call.args).into_iter().next().ok_or_else(refusal)?;
        let inner = value.as_ref().downcast_ref::<CelOptional>().and_then(|optional| optional.inner());
        let text = inner.unwrap_or(value.as_ref()).downcast_ref::<CelString>();
        if text.is_some_and(|text| coercion::json_in(text.inner()) != Ok(None)) {
            Err(ambiguous())
        } else {
            Ok(value)
        }
    });
    [(EQUALS, equals), (AMONG, among), (OPAQUE, opaque)]
}

fn ambiguous() -> ExecutionError {
    ExecutionError::function_error(AMBIGUOUS, "")
}

type Operands<'a, 'v> = (&'a (dyn Val + 'v), &'a (dyn Val + 'v), [bool; 2]);

fn operands<'a, 'v>(call: &'a FunctionContext<'_, 'v>) -> Result<Operands<'a, 'v>, ExecutionError> {
    let [left, right, first, second] = call.args.as_slice() else { return Err(refusal()) };
    let is_set = |flag: &dyn Val| flag.downcast_ref::<CelBool>().is_some_and(|flag| *flag.inner());
    Ok((left.as_ref(), right.as_ref(), [is_set(first.as_ref()), is_set(second.as_ref())]))
}

/// Returns `holds`, or an error if it is false but could be true once the tool converts the argument.
fn certain<'a, 'v>(
    holds: bool,
    may_hold: impl FnOnce() -> Result<bool, TooDeep>,
) -> Result<CowVal<'a, 'v>, ExecutionError> {
    if holds || may_hold() == Ok(false) { Ok(CowVal::owned(CelBool::from(holds))) } else { Err(ambiguous()) }
}

/// `converts` says whether the tool may convert the type of `item`, and of `items`.
fn may_be_among(item: &Value, items: &[Value], converts: [bool; 2]) -> Result<bool, TooDeep> {
    let any = |test: &dyn Fn(&Value) -> Result<bool, TooDeep>| {
        items.iter().try_fold(false, |found, own| Ok(found || test(own)?))
    };
    match converts {
        [true, true] => {
            let item = coercion::merged(item)?;
            any(&|own| Ok(json::equal(&*coercion::merged(own)?, &item)))
        }
        [true, false] => coercion::may_be_among(item, items),
        [false, _] => any(&|own| coercion::may_be_among(own, std::slice::from_ref(item))),
    }
}

/// `None` for what no argument can be, such as a time.
fn as_json(value: &dyn Val) -> Option<Value> {
    fn plain(value: &cel::Value) -> Option<Value> {
        Some(match value {
            cel::Value::Null => Value::Null,
            cel::Value::Bool(flag) => (*flag).into(),
            cel::Value::Int(number) => (*number).into(),
            cel::Value::UInt(number) => (*number).into(),
            cel::Value::Float(number) => (*number).into(),
            cel::Value::String(text) => text.as_str().into(),
            cel::Value::List(items) => items.iter().map(plain).collect::<Option<_>>()?,
            cel::Value::Map(members) => members
                .map
                .iter()
                .map(|(key, own)| Some((key.to_string(), plain(own)?)))
                .collect::<Option<_>>()?,
            _ => return None,
        })
    }
    let inner = value.downcast_ref::<CelOptional>().and_then(|optional| optional.inner());
    plain(&cel::Value::try_from(inner.unwrap_or(value)).ok()?)
}
