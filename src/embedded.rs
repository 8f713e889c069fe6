//! The decider as a library user meets it: in process, in memory, and synchronous.

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::decider::{Admission, Call, Decider, Evaluated, Evaluation, Settings};
use crate::engine::{Aggregator, Detail, Max};
use crate::model::{Behavior, Error, EvalContext, EvalResult, Object};
use crate::policy::{FailMode, Policies, PolicySet};
use crate::store::{MemoryStore, TaskKey};

/// Decides steps from the history of their task, which it keeps in memory.
///
/// Share it between threads: different tasks do not wait for each other. It has the service's
/// default limits, and keeps a task until [`Engine::end_task`]. Every method returns an [`Error`]
/// for bad input or past a limit, and a step must not run after one.
pub struct Engine {
    decider: Decider,
}

/// The memory store never waits, so each of the decider's futures is ready at once.
pub(crate) fn at_once<T>(future: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => Err(Error::Unavailable("the store did not answer at once".into())),
    }
}

impl Engine {
    /// An engine that scores by the heaviest violation.
    pub fn new(policies: Policies) -> Self {
        Self::with_aggregator(policies, Max)
    }

    /// An engine that scores with `aggregator`.
    pub fn with_aggregator(policies: Policies, aggregator: impl Aggregator) -> Self {
        let settings = Settings { aggregator: Box::new(aggregator), ..Settings::default() };
        let store = Arc::new(MemoryStore::new(settings.limits.memory_bytes));
        Self { decider: Decider::new(PolicySet::new(policies, FailMode::Open), store, settings, Vec::new()) }
    }

    /// Replaces the policies. Running tasks keep their history, and the new policies see all of it.
    pub fn set_policies(&self, policies: Policies) {
        self.decider.swap_policies(PolicySet::new(policies, FailMode::Open));
    }

    fn ask(
        &self,
        step: &Behavior,
        context: &EvalContext,
        admission: Admission,
        detail: Detail,
    ) -> Result<Evaluated, Error> {
        let request =
            Evaluation { admission, detail, ..Evaluation::of(Cow::Borrowed(step), Cow::Borrowed(context)) };
        at_once(self.decider.evaluate(&Call::local("Evaluate"), request))
    }

    /// Judges a step before it runs, and changes no history.
    pub fn evaluate(&self, intended: &Behavior, context: &EvalContext) -> Result<EvalResult, Error> {
        Ok(self.ask(intended, context, Admission::None, Detail::default())?.result)
    }

    /// As [`Engine::evaluate`], listing only the violated policies. With many policies this is faster.
    pub fn evaluate_violations(
        &self,
        intended: &Behavior,
        context: &EvalContext,
    ) -> Result<EvalResult, Error> {
        let detail = Detail { violations_only: true, explain: false };
        Ok(self.ask(intended, context, Admission::None, detail)?.result)
    }

    /// As [`Engine::evaluate`], as text with each policy's outcome and each compound's tree.
    pub fn explain(&self, intended: &Behavior, context: &EvalContext) -> Result<String, Error> {
        let detail = Detail { violations_only: false, explain: true };
        Ok(self.ask(intended, context, Admission::None, detail)?.explanation.unwrap_or_default())
    }

    /// Judges a step and, unless it is blocked, keeps it in flight until it is recorded or
    /// released. Use this when steps run in parallel. It sets the step's `action_id` if there is none.
    ///
    /// ```
    /// use pathwarden::{Behavior, Engine, EvalContext, Loader, StepType};
    ///
    /// let policy = "[{name: one job, scope: step_execution, severity: critical,
    ///                 rule_type: execution_max_steps, params: {step_type: step.exec, max_steps: 1}}]";
    /// let engine = Engine::new(Loader::new().load("jobs.yaml", policy)?);
    /// let job = Behavior::new("desk", "t1", StepType::Exec, "run_job");
    /// let (mut first, mut second, context) = (job.clone(), job, EvalContext::default());
    ///
    /// assert!(!engine.hold(&mut first, &context)?.blocked);
    /// assert!(engine.hold(&mut second, &context)?.blocked);
    /// engine.release(&first)?;
    /// assert!(!engine.hold(&mut second, &context)?.blocked);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn hold(&self, intended: &mut Behavior, context: &EvalContext) -> Result<EvalResult, Error> {
        let held = self.ask(intended, context, Admission::Hold, Detail::default())?;
        intended.action_id = held.action_id;
        Ok(held.result)
    }

    /// Withdraws a held step that will not run.
    pub fn release(&self, held: &Behavior) -> Result<(), Error> {
        let key = TaskKey { agent: &held.agent_id, task: &held.task_id };
        at_once(self.decider.release(
            &Call::local("Release"),
            key,
            held.action_id.as_deref().unwrap_or_default(),
        ))
    }

    /// Adds a step that has run to its task's history, and returns its number.
    ///
    /// After an error the task's steps are blocked as `history_incomplete`, until the step is recorded
    /// after all: one with the same `action_id` or, if it had none, the same `step_name`.
    pub fn record(&self, step: &Behavior) -> Result<u32, Error> {
        Ok(at_once(self.decider.record(&Call::local("Record"), step, &EvalContext::default()))?.number)
    }

    /// Judges a step and, unless it is blocked, records it in the same atomic act.
    pub fn evaluate_and_record(&self, step: &Behavior, context: &EvalContext) -> Result<EvalResult, Error> {
        Ok(self.ask(step, context, Admission::Record, Detail::default())?.result)
    }

    /// Judges an agent's description by the `agent_registration` policies.
    pub fn evaluate_registration(
        &self,
        agent_data: &Object,
        context: &EvalContext,
    ) -> Result<EvalResult, Error> {
        let call = Call::local("EvaluateRegistration");
        Ok(self.decider.evaluate_registration(&call, agent_data, context, Detail::default())?.result)
    }

    /// A task's recorded steps, oldest first.
    pub fn history(&self, agent_id: &str, task_id: &str) -> Result<Vec<Behavior>, Error> {
        let (call, key) = (Call::local("GetHistory"), TaskKey { agent: agent_id, task: task_id });
        let mut steps = Vec::new();
        loop {
            let (page, more) = at_once(self.decider.history(&call, key, steps.len(), usize::MAX))?;
            steps.extend(page);
            if !more {
                return Ok(steps);
            }
        }
    }

    /// Forgets a task. An unknown one is no error.
    pub fn end_task(&self, agent_id: &str, task_id: &str) -> Result<(), Error> {
        at_once(self.decider.end_task(&Call::local("EndTask"), TaskKey { agent: agent_id, task: task_id }))
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Engine")
            .field("policy_set_version", &self.decider.policies().version)
            .finish_non_exhaustive()
    }
}
