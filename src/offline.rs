//! A decider in memory, for the commands that run without a service.

use std::borrow::Cow;
use std::sync::Arc;

use crate::decider::{Admission, Call, Decider, Evaluated, Evaluation, Recorded, Settings, key_of};
use crate::embedded::at_once;
use crate::engine::Detail;
use crate::model::{Behavior, Error, EvalContext, EvalResult, Object, StepType, Time};
use crate::policy::{Policies, PolicySet};
use crate::store::{MemoryStore, TaskKey};

/// The agent whose registration this is.
pub(crate) fn registered_agent<'a>(agent_data: &'a Object, context: &'a EvalContext) -> Option<&'a str> {
    context.agent_id.as_deref().filter(|id| !id.is_empty()).or_else(|| agent_data.get("agent_id")?.as_str())
}

/// A `task.start` for the task of a current `step`.
pub(crate) fn start_for(step: &Behavior) -> Behavior {
    let start = Behavior::new(&step.agent_id, &step.task_id, StepType::TaskStart, "task.start");
    Behavior { dialect: step.dialect, timestamp: step.timestamp, ..start }
}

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

    pub fn register(&mut self, agent_data: &Object, context: &EvalContext) -> Result<EvalResult, Error> {
        let call = self.call("EvaluateRegistration", None);
        Ok(at_once(self.decider.evaluate_registration(&call, agent_data, context, Detail::default()))?.result)
    }

    pub fn end_task(&mut self, key: TaskKey<'_>) -> Result<(), Error> {
        let call = self.call("EndTask", None);
        at_once(self.decider.end_task(&call, key))
    }

    /// Records the `task.start` that a current step needs, if it is the first of its task. Later on, a start
    /// would come between steps that a policy may want adjacent.
    pub fn imply_start(&mut self, step: &Behavior, context: &EvalContext) -> Result<(), Error> {
        if step.dialect.is_earlier() || step.step_type == StepType::TaskStart {
            return Ok(());
        }
        self.decider.settings().limits.check_step("step", step, context)?;
        let call = self.call("Record", step.timestamp);
        let task = at_once(self.decider.outline(&call, key_of(step)))?;
        if task.recorded + task.in_flight == 0 {
            self.record(&start_for(step), context)?;
        }
        Ok(())
    }
}
