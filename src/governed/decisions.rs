//! The decider operations that a governed call needs, and their in-process implementation.

use std::borrow::Cow;
use std::sync::Arc;

use async_trait::async_trait;

use crate::actors::approvals::ApprovalNews;
use crate::actors::sources::Sources;
use crate::decider::{Admission, Call, Caller, Evaluation, SharedDecider};
use crate::model::{Approval, Behavior, Error, EvalContext, EvalResult, Object};
use crate::policy::Inventory;
use crate::store::TaskKey;

/// Where the tools' definitions are pinned.
pub(crate) enum Pins {
    /// In the inventory that is in force, if there is one.
    In(Option<Arc<Inventory>>),
    /// In a service's inventory, which this process cannot read.
    Elsewhere,
}

impl Pins {
    pub fn inventory(self) -> Option<Arc<Inventory>> {
        match self {
            Self::In(inventory) => inventory,
            Self::Elsewhere => None,
        }
    }
}

/// No method takes a context: the operator supplies that with `--agents`.
#[async_trait]
pub(crate) trait Decisions: Send + Sync {
    /// Judges the step, and holds it under its action id unless it is blocked.
    async fn hold(&self, step: &Behavior, traceparent: Option<&str>) -> Result<EvalResult, Error>;

    /// Returns the output to pass on in place of the step's, if a policy redacts it.
    async fn record(&self, step: &Behavior, traceparent: Option<&str>) -> Result<Option<Object>, Error>;

    async fn release(&self, key: TaskKey<'_>, action_id: &str) -> Result<(), Error>;

    /// Waits until the approval is no longer pending.
    async fn settled(&self, agent: &str, approval_id: &str) -> Result<Approval, Error>;

    /// The task's first recorded step. Reading it resets the task's idle time.
    async fn first_step(&self, key: TaskKey<'_>) -> Result<Option<Behavior>, Error>;

    async fn end_task(&self, key: TaskKey<'_>) -> Result<(), Error>;

    async fn is_ready(&self) -> bool;

    /// `None` if this process does not know the count.
    fn policy_count(&self) -> Option<usize>;

    fn pins(&self) -> Pins;

    /// Whether requests have no size limit, because they do not cross a network.
    fn takes_any_size(&self) -> bool;
}

pub(crate) struct InProcess {
    /// The front end's name, in events and metrics.
    pub front: &'static str,
    pub decider: SharedDecider,
    pub approval_news: Arc<ApprovalNews>,
    pub sources: Sources,
}

impl InProcess {
    fn call(&self, method: &'static str, traceparent: Option<&str>) -> Call {
        Call { traceparent: traceparent.map(String::from), ..Call::new(Caller::anyone(), self.front, method) }
    }
}

#[async_trait]
impl Decisions for InProcess {
    async fn hold(&self, step: &Behavior, traceparent: Option<&str>) -> Result<EvalResult, Error> {
        let request = Evaluation {
            admission: Admission::Hold,
            accepts_obligations: true,
            ..Evaluation::of(Cow::Borrowed(step), Cow::default())
        };
        Ok(self.decider.evaluate(&self.call("Evaluate", traceparent), request).await?.result)
    }

    async fn record(&self, step: &Behavior, traceparent: Option<&str>) -> Result<Option<Object>, Error> {
        let call = self.call("Record", traceparent);
        Ok(self.decider.record(&call, step.clone(), EvalContext::default()).await?.output)
    }

    async fn release(&self, key: TaskKey<'_>, action_id: &str) -> Result<(), Error> {
        self.decider.release(&self.call("Release", None), key, action_id).await
    }

    async fn settled(&self, agent: &str, approval_id: &str) -> Result<Approval, Error> {
        self.approval_news.settled(&self.decider, &self.call("AwaitApproval", None), agent, approval_id).await
    }

    async fn first_step(&self, key: TaskKey<'_>) -> Result<Option<Behavior>, Error> {
        Ok(self.decider.history(&self.call("GetHistory", None), key, 0, 1).await?.0.pop())
    }

    async fn end_task(&self, key: TaskKey<'_>) -> Result<(), Error> {
        self.decider.end_task(&self.call("EndTask", None), key).await
    }

    async fn is_ready(&self) -> bool {
        self.sources.readiness().is_ok()
            && self.decider.admit().is_ok()
            && self.decider.store().ping().await.is_ok()
    }

    fn policy_count(&self) -> Option<usize> {
        Some(self.sources.status().policy_count)
    }

    fn pins(&self) -> Pins {
        Pins::In(self.decider.policies().policies.inventory.clone())
    }

    fn takes_any_size(&self) -> bool {
        true
    }
}
