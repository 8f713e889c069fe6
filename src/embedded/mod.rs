//! The decider as a library user meets it: in process, in memory, and synchronous.

mod builder;

use std::borrow::Cow;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

pub use builder::EngineBuilder;
use chrono::TimeDelta;

use crate::decider::{Admission, Call, Decider, Evaluated, Evaluation, Recorded};
use crate::engine::{Aggregator, Detail};
use crate::model::{Approval, ApprovalState, Behavior, Error, EvalContext, EvalResult, Object};
use crate::policy::{Policies, PolicySet};
use crate::store::TaskKey;

/// Decides steps from the history of their task, which it keeps in memory.
///
/// Share it between threads: different tasks do not wait for each other. It keeps a task until
/// [`Engine::end_task`] or [`Engine::sweep`]. Every method returns an [`Error`]
/// for bad input or past a limit, and a step must not run after one.
pub struct Engine {
    decider: Decider,
    accepts_obligations: bool,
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
        Self::builder(policies).build()
    }

    /// An engine that scores with `aggregator`.
    pub fn with_aggregator(policies: Policies, aggregator: impl Aggregator) -> Self {
        Self::builder(policies).aggregator(aggregator).build()
    }

    /// Starts an engine with limits, a fail mode or other settings of your own.
    pub fn builder(policies: Policies) -> EngineBuilder {
        EngineBuilder::new(policies)
    }

    /// Replaces the policies. Running tasks keep their history, and the new policies see all of it.
    pub fn set_policies(&self, policies: Policies) {
        self.decider.swap_policies(PolicySet::new(policies, self.decider.policies().chosen_fail_mode));
    }

    fn ask(
        &self,
        step: &Behavior,
        context: &EvalContext,
        admission: Admission,
        detail: Detail,
    ) -> Result<Evaluated, Error> {
        // A step that is recorded at once cannot be changed any more.
        let accepts_obligations = self.accepts_obligations && admission != Admission::Record;
        let (step, context) = (Cow::Borrowed(step), Cow::Borrowed(context));
        let request = Evaluation { step, context, admission, detail, accepts_obligations };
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

    /// As [`Engine::complete`] with no context, returning only the step's number. Use that instead if
    /// any tool policy runs after a call, since its warning or redacted output is not returned here.
    pub fn record(&self, step: &Behavior) -> Result<u32, Error> {
        Ok(self.complete(step, &EvalContext::default())?.number)
    }

    /// Adds a step that has run to its task's history, and says what the tool policies make of its result.
    ///
    /// After an error the task's steps are blocked as `history_incomplete`, until the step is recorded
    /// after all: one with the same `action_id` or, if it had none, the same `step_name`. A step whose
    /// `action_id` is recorded already is judged again, and counted once.
    pub fn complete(&self, step: &Behavior, context: &EvalContext) -> Result<Recorded, Error> {
        at_once(self.decider.record(&Call::local("Record"), step, context))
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
        Ok(at_once(self.decider.evaluate_registration(&call, agent_data, context, Detail::default()))?.result)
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

    /// Drops the steps of the tasks that have been idle for `max_age`, and says how many those were.
    /// Until it is ended, such a task is blocked as `task_expired`.
    pub fn sweep(&self, max_age: Duration) -> Result<usize, Error> {
        let max_age = TimeDelta::from_std(max_age).unwrap_or(TimeDelta::MAX);
        at_once(self.decider.sweep(Call::local("Sweep").now, max_age, usize::MAX))
    }

    /// The approvals that wait for an answer, oldest first.
    pub fn pending_approvals(&self) -> Result<Vec<Approval>, Error> {
        let mut approvals = at_once(self.decider.approvals(&Call::local("ListApprovals"), None))?;
        approvals.retain(|approval| approval.state == ApprovalState::Pending);
        Ok(approvals)
    }

    /// Lets the call that the approval was asked for pass once, when it is next judged.
    pub fn approve(&self, approval_id: &str, reason: &str) -> Result<Approval, Error> {
        at_once(self.decider.resolve_approval(
            &Call::local("ResolveApproval"),
            None,
            approval_id,
            true,
            reason,
        ))
    }

    /// Keeps that call blocked until the approval expires.
    pub fn deny(&self, approval_id: &str, reason: &str) -> Result<Approval, Error> {
        at_once(self.decider.resolve_approval(
            &Call::local("ResolveApproval"),
            None,
            approval_id,
            false,
            reason,
        ))
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Engine")
            .field("policy_set_version", &self.decider.policies().version)
            .finish_non_exhaustive()
    }
}
