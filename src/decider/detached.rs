//! The decider's wrapper for front ends. A call that has begun is finished, and its changes are reported to
//! the observers, even if its caller hangs up or stops waiting.

use std::borrow::Cow;
use std::ops::Deref;
use std::sync::Arc;
use std::task::Poll;

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::caller::EarlyAnswer;
use super::{Call, Decider, Evaluated, Evaluation, Event, Recorded, RefusedRecord};
use crate::engine::Detail;
use crate::model::{Approval, Behavior, Error, EvalContext, Object};
use crate::store::TaskKey;

/// Shadows each [`Decider`] method that can change state with a version that survives cancellation.
/// A call on a store that never waits cannot be cancelled, so the two busiest skip the preparations.
#[derive(Clone)]
pub(crate) struct SharedDecider {
    decider: Arc<Decider>,
    /// Calls that had to wait (for a disk, say) and were moved to Tokio tasks of their own.
    waiting: TaskTracker,
    cut_off: CancellationToken,
}

impl Deref for SharedDecider {
    type Target = Arc<Decider>;

    fn deref(&self) -> &Arc<Decider> {
        &self.decider
    }
}

fn shutting_down() -> Error {
    Error::Unavailable("the service stopped before the call was finished".into())
}

impl SharedDecider {
    pub fn new(decider: Decider) -> Self {
        Self { decider: Arc::new(decider), waiting: TaskTracker::new(), cut_off: CancellationToken::new() }
    }

    /// Runs `work` inline, and spawns it only if it has to wait. If the store fails or is late, the caller
    /// gets an error at once, and the step in `record` is marked as missing until the store has it.
    async fn finish<T: Send + 'static, F: Future<Output = Result<T, Error>> + Send + 'static>(
        &self,
        call: &Call,
        record: Option<RefusedRecord>,
        work: impl FnOnce(Arc<Decider>, Call) -> F,
    ) -> Result<T, Error> {
        let ((failure, mut failed), decider, plain) =
            (oneshot::channel(), Arc::clone(&self.decider), call.clone());
        let early_answer = EarlyAnswer::new(move |error| {
            let key = record.as_ref().and_then(RefusedRecord::key);
            if let Some((key, record)) = key.zip(record.as_ref()) {
                decider.unsaved.add(key, record.missing_step(), plain.now);
            }
            decider.emit(Event::Refused { call: &plain, key, error: &error });
            let _ = failure.send(error);
        });
        let call = Call { early_answer: Some(early_answer), ..call.clone() };
        let mut work = Box::pin(work(Arc::clone(&self.decider), call));
        if let Poll::Ready(outcome) = futures_util::poll!(&mut work) {
            return outcome;
        }
        let finished = self.waiting.spawn(self.cut_off.clone().run_until_cancelled_owned(work));
        tokio::select! {
            biased;
            Ok(error) = &mut failed => Err(error),
            outcome = finished => outcome.ok().flatten().unwrap_or_else(|| Err(shutting_down())),
        }
    }

    pub async fn evaluate(&self, call: &Call, request: Evaluation<'_>) -> Result<Evaluated, Error> {
        if !self.store().may_wait() {
            return self.decider.evaluate(call, request).await;
        }
        let (step, context) =
            (Cow::Owned(request.step.into_owned()), Cow::Owned(request.context.into_owned()));
        let request = Evaluation { step, context, ..request };
        self.finish(call, None, async move |decider, call| decider.evaluate(&call, request).await).await
    }

    pub async fn record(&self, call: &Call, step: Behavior, context: EvalContext) -> Result<Recorded, Error> {
        if !self.store().may_wait() {
            return self.decider.record(call, &step, &context).await;
        }
        let record = Some(RefusedRecord::of(&step));
        self.finish(call, record, async move |decider, call| decider.record(&call, &step, &context).await)
            .await
    }

    /// For a step that will run only if this succeeds, so that a refusal leaves nothing missing.
    pub async fn record_before_running(&self, call: &Call, step: Behavior) -> Result<Recorded, Error> {
        let work = async move |decider: Arc<Decider>, call| {
            let recorded = decider.try_record(&call, &step, &EvalContext::default()).await;
            recorded.map_err(|error| decider.refuse(&call, Some(super::key_of(&step)), error))
        };
        self.finish(call, None, work).await
    }

    pub async fn refuse_record(&self, call: &Call, record: RefusedRecord, error: Error) -> Error {
        let work =
            async move |decider: Arc<Decider>, call| Ok(decider.refuse_record(&call, &record, error).await);
        self.finish(call, None, work).await.unwrap_or_else(|error| error)
    }

    pub async fn evaluate_registration(
        &self,
        call: &Call,
        agent_data: Object,
        context: EvalContext,
        detail: Detail,
    ) -> Result<Evaluated, Error> {
        let work = async move |decider: Arc<Decider>, call| {
            decider.evaluate_registration(&call, &agent_data, &context, detail).await
        };
        self.finish(call, None, work).await
    }

    pub async fn release(&self, call: &Call, key: TaskKey<'_>, action_id: &str) -> Result<(), Error> {
        let [agent, task, action_id] = [key.agent, key.task, action_id].map(String::from);
        let work = async move |decider: Arc<Decider>, call| {
            decider.release(&call, TaskKey { agent: &agent, task: &task }, &action_id).await
        };
        self.finish(call, None, work).await
    }

    pub async fn end_task(&self, call: &Call, key: TaskKey<'_>) -> Result<(), Error> {
        let [agent, task] = [key.agent, key.task].map(String::from);
        let work = async move |decider: Arc<Decider>, call| {
            decider.end_task(&call, TaskKey { agent: &agent, task: &task }).await
        };
        self.finish(call, None, work).await
    }

    pub async fn end_task_by_id(&self, call: &Call, task: &str) -> Result<(), Error> {
        let task = String::from(task);
        self.finish(call, None, async move |decider, call| decider.end_task_by_id(&call, &task).await).await
    }

    pub async fn resolve_approval(
        &self,
        call: &Call,
        agent: Option<&str>,
        id: &str,
        approve: bool,
        resolution: &str,
    ) -> Result<Approval, Error> {
        let (agent, [id, resolution]) = (agent.map(String::from), [id, resolution].map(String::from));
        let work = async move |decider: Arc<Decider>, call| {
            decider.resolve_approval(&call, agent.as_deref(), &id, approve, &resolution).await
        };
        self.finish(call, None, work).await
    }

    /// Waits for every spawned call to finish.
    pub async fn settled(&self) {
        self.waiting.close();
        self.waiting.wait().await;
    }

    /// Cancels the calls that are still waiting. Any that was mid-commit emits `OutcomeUnknown`.
    pub async fn cut_off(&self) {
        self.cut_off.cancel();
        self.settled().await;
    }
}
