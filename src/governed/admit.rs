//! Before a call runs: it is judged and held, blocked, or made to wait for an approval.

use std::sync::Arc;

use super::{Governor, Held, Task};
use crate::model::{ApprovalState, Behavior, Error, EvalResult, Obligation};

/// A call that is yet to be admitted.
pub(crate) struct Candidate {
    held: Held,
    /// For a repeated call, the step to judge. `held`'s step may have been rewritten in the first round.
    repeat: Option<Box<Behavior>>,
}

impl Candidate {
    /// The step gets an action id if it has none.
    pub fn new(task: Arc<Task>, mut step: Behavior, traceparent: Option<&str>) -> Self {
        step.action_id.get_or_insert_with(|| uuid::Uuid::new_v4().to_string());
        Self { held: Held::new(task, step, traceparent), repeat: None }
    }

    /// A call that has run in part, and is made again. It keeps its action id, so that it does not
    /// count against itself.
    pub fn repeating(mut held: Held, mut step: Behavior) -> Self {
        (held.has_run, step.action_id) = (true, held.step.action_id.clone());
        Self { held, repeat: Some(Box::new(step)) }
    }
}

pub(crate) enum AdmitResult<T> {
    /// With the rewritten call, if a policy changed it.
    Admitted(Held, Option<T>),
    Blocked(Blocked),
    /// Give the result to [`Governor::await_approval`], then admit the call again or give it up.
    NeedsApproval(Candidate, EvalResult),
}

pub(crate) enum Blocked {
    ByPolicy(EvalResult),
    /// The call needs an approval, but no approver is configured.
    NoApprover(EvalResult),
    /// The front end cannot make the change that the policy of this name asks for.
    NotRewritable(String),
    Undecided(Error),
}

impl Governor {
    /// Judges the call, and holds it unless it is blocked. If a policy changes the call, `rewrite`
    /// puts the change in the front end's protocol, or returns `None` to have the call blocked.
    pub async fn admit<T>(
        self: &Arc<Self>,
        mut call: Candidate,
        rewrite: impl FnOnce(&Obligation) -> Option<T>,
    ) -> AdmitResult<T> {
        let Candidate { held, repeat } = &mut call;
        let decided = async {
            self.start_task(&held.task).await?;
            self.catch_up(&held.task).await?;
            self.decisions.hold(repeat.as_deref().unwrap_or(&held.step), held.traceparent.as_deref()).await
        };
        match decided.await {
            Ok(result) if !result.blocked => {
                let Some(obligation) = result.obligation else {
                    return AdmitResult::Admitted(call.held, None);
                };
                let Some(rewritten) = rewrite(&obligation) else {
                    self.withdraw(call.held).await;
                    return AdmitResult::Blocked(Blocked::NotRewritable(obligation.policy));
                };
                (held.step.step_name, held.step.input) = (obligation.step_name, Some(obligation.input));
                AdmitResult::Admitted(call.held, Some(rewritten))
            }
            Ok(result) if result.approval.as_ref().is_some_and(|one| one.state == ApprovalState::Pending) => {
                AdmitResult::NeedsApproval(call, result)
            }
            Ok(result) => {
                self.give_up(call).await;
                AdmitResult::Blocked(Blocked::ByPolicy(result))
            }
            Err(error) => {
                tracing::warn!(%error, "a call could not be judged, so it is blocked");
                // The hold may have been made, and only the reply lost.
                let governor = Arc::clone(self);
                self.work.spawn(async move { governor.withdraw(call.held).await });
                AdmitResult::Blocked(Blocked::Undecided(error))
            }
        }
    }

    /// Waits until the approval that `result` asks for is settled. The future may be dropped.
    pub async fn await_approval(&self, call: &Candidate, mut result: EvalResult) -> Result<(), Blocked> {
        let Some(asked) = result.approval.take().filter(|_| self.has_approver) else {
            return Err(Blocked::NoApprover(result));
        };
        match self.decisions.settled(&call.held.step.agent_id, &asked.id).await {
            // `Used` means an identical call took the approval; admitting this call again requests another.
            Ok(approval) if matches!(approval.state, ApprovalState::Approved | ApprovalState::Used) => Ok(()),
            Ok(denied) => Err(Blocked::ByPolicy(EvalResult { approval: Some(Box::new(denied)), ..result })),
            Err(error) => Err(Blocked::Undecided(error)),
        }
    }

    /// Abandons a call that will not be admitted. Only a repeated call has a hold to withdraw.
    pub async fn give_up(&self, call: Candidate) {
        if call.held.has_run {
            self.withdraw(call.held).await;
        }
    }
}
