use serde::{Deserialize, Serialize};

use super::{Object, Time, named};

named! {
    /// Where an approval stands.
    #[non_exhaustive]
    pub enum ApprovalState as "approval state" {
        /// Nobody has answered yet.
        Pending = "pending",
        /// The next evaluation of the same call passes.
        Approved = "approved",
        /// The call stays blocked until the approval expires.
        Denied = "denied",
        /// Its time ran out.
        Expired = "expired",
        /// It has let its one call pass.
        Used = "used",
    }
}

/// A request for a person's consent to one tool call.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Approval {
    /// Names it when it is awaited or settled.
    pub id: String,
    /// Where it stands.
    pub state: ApprovalState,
    /// Why the call needs approval.
    pub reason: String,
    /// The policy that requires it.
    pub policy: String,
    /// The agent that asked.
    pub agent_id: String,
    /// The task that it is bound to.
    pub task_id: String,
    /// The tool that it is bound to.
    pub step_name: String,
    /// The arguments, redacted, for the approver to read.
    pub input: Object,
    /// SHA-256 of the arguments as they were sent, which is what it is bound to.
    pub input_digest: String,
    /// When the agent first asked.
    pub requested_at: Time,
    /// After this it lets nothing pass.
    pub expires_at: Time,
    /// Who approved or denied it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resolved_by: Option<String>,
    /// What they said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resolution: Option<String>,
}

impl Approval {
    /// Whether it belongs to a task of this id, and could still let a call pass.
    pub(crate) fn is_open_in(&self, task: &str, now: Time) -> bool {
        self.task_id == task
            && now < self.expires_at
            && matches!(self.state, ApprovalState::Pending | ApprovalState::Approved)
    }

    /// Expiry is never stored; it follows from the clock.
    pub(crate) fn seen_at(mut self, now: Time) -> Self {
        if now >= self.expires_at && matches!(self.state, ApprovalState::Pending | ApprovalState::Approved) {
            self.state = ApprovalState::Expired;
        }
        self
    }
}
