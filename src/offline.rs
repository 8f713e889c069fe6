//! A decider in memory, for the commands that run without a service.

use std::borrow::Cow;
use std::sync::Arc;

use crate::decider::{Admission, Call, Decider, Evaluated, Evaluation, Recorded, Settings};
use crate::embedded::at_once;
use crate::engine::Detail;
use crate::model::{Behavior, Error, EvalContext, Time};
use crate::policy::{Policies, PolicySet};
use crate::store::MemoryStore;

/// Its clock is the timestamp of the latest step that had one.
pub(crate) struct Offline {
    pub decider: Decider,
    pub clock: Option<Time>,
}

impl Offline {
    pub fn new(policies: Policies, settings: Settings) -> Self {
        let store = Arc::new(MemoryStore::new(settings.limits.memory_bytes));
        Self {
            decider: Decider::new(PolicySet::new(policies, None), store, settings, Vec::new()),
            clock: None,
        }
    }

    /// A call at `time`, or else at the time of the last one.
    pub fn call(&mut self, method: &'static str, time: Option<Time>) -> Call {
        self.clock = time.or(self.clock);
        let call = Call::local(method);
        Call { now: self.clock.unwrap_or(call.now), ..call }
    }

    pub fn evaluate(
        &mut self,
        step: &Behavior,
        context: &EvalContext,
        admission: Admission,
        explain: bool,
    ) -> Result<Evaluated, Error> {
        let request = Evaluation {
            admission,
            detail: Detail { violations_only: false, explain },
            accepts_obligations: admission != Admission::Record,
            ..Evaluation::of(Cow::Borrowed(step), Cow::Borrowed(context))
        };
        let call = self.call("Evaluate", step.timestamp);
        at_once(self.decider.evaluate(&call, request))
    }

    pub fn record(&mut self, step: &Behavior, context: &EvalContext) -> Result<Recorded, Error> {
        let call = self.call("Record", step.timestamp);
        at_once(self.decider.record(&call, step, context))
    }
}
