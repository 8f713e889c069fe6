//! Asks the operator's webhook to settle each new approval. Anything but a clear yes denies.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use chrono::SecondsFormat;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::actors::Background;
use crate::actors::endpoint::{Endpoint, Failure};
use crate::decider::{Call, Caller, Decider, Event, Observer, Role};
use crate::model::{Approval, ApprovalState, Error};

/// A request stays open while a person thinks, so many must be open at once.
const MAX_OPEN_REQUESTS: usize = 64;
/// Those that are open, and those that wait for their turn.
const MAX_UNANSWERED: usize = 256;
const MAX_REPLY_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub(crate) struct Webhook(Arc<State>);

struct State {
    endpoint: Endpoint,
    timeout: Duration,
    background: Background,
    runtime: Handle,
    /// Weak, because the decider owns its observers.
    decider: OnceLock<Weak<Decider>>,
    turns: Semaphore,
    /// By approval id. A token is cancelled when its approval is settled some other way.
    unanswered: Mutex<HashMap<String, CancellationToken>>,
}

struct Answer {
    approve: bool,
    reason: String,
}

impl Answer {
    fn deny(reason: impl Into<String>) -> Self {
        Self { approve: false, reason: reason.into() }
    }

    fn read(reply: &[u8]) -> Result<Self, Failure> {
        #[derive(serde::Deserialize)]
        struct Reply {
            decision: String,
            reason: Option<String>,
        }
        // serde would also take a list for the fields.
        let object = Some(reply).filter(|reply| reply.trim_ascii_start().starts_with(b"{"));
        match object.and_then(|object| serde_json::from_slice(object).ok()) {
            Some(Reply { decision, reason }) if decision == "approved" || decision == "denied" => {
                Ok(Self { approve: decision == "approved", reason: reason.unwrap_or_default() })
            }
            _ => Err(Failure::Unreadable),
        }
    }
}

impl Webhook {
    pub fn new(endpoint: Endpoint, timeout: Duration, background: Background) -> Self {
        Self(Arc::new(State {
            endpoint,
            timeout,
            background,
            runtime: Handle::current(),
            decider: OnceLock::new(),
            turns: Semaphore::new(MAX_OPEN_REQUESTS),
            unanswered: Mutex::default(),
        }))
    }

    /// Sets the decider that receives the webhook's answers.
    pub fn answer_to(&self, decider: &Arc<Decider>) {
        self.0.decider.get_or_init(|| Arc::downgrade(decider));
    }

    fn begin(&self, approval: &Approval) {
        let Some(decider) = self.0.decider.get().and_then(Weak::upgrade) else { return };
        let mut unanswered = self.0.unanswered.lock();
        let queued = (unanswered.len() < MAX_UNANSWERED)
            .then(|| (unanswered.entry(approval.id.clone()).or_default().clone(), request_for(approval)));
        drop(unanswered);
        let (state, agent, id) = (Arc::clone(&self.0), approval.agent_id.clone(), approval.id.clone());
        let left = (approval.expires_at - approval.requested_at).to_std().unwrap_or_default();
        let _runtime = self.0.runtime.enter();
        self.0.background.spawn(async move |stop| {
            let answer = match queued {
                None => Some(Answer::deny("too many approvals are waiting for the webhook")),
                Some((settled, request)) => tokio::select! {
                    answer = state.ask(&request, state.timeout.min(left)) => Some(answer),
                    () = stop.cancelled() => Some(Answer::deny("the service stopped before the webhook answered")),
                    () = settled.cancelled() => None,
                },
            };
            state.unanswered.lock().remove(&id);
            if let Some(answer) = answer {
                settle(&decider, &agent, &id, answer).await;
            }
        });
    }
}

impl State {
    /// The wait for a turn counts towards `timeout`.
    async fn ask(&self, request: &Value, timeout: Duration) -> Answer {
        let exchange = async {
            let _turn = self.turns.acquire().await;
            Answer::read(&self.endpoint.post(request, timeout, MAX_REPLY_BYTES).await?)
        };
        let outcome = tokio::time::timeout(timeout, exchange).await.unwrap_or(Err(Failure::TimedOut));
        outcome.unwrap_or_else(|failure| {
            tracing::warn!("the approval webhook {failure}, so an approval is denied");
            Answer::deny(format!("the approval webhook {failure}"))
        })
    }
}

/// Kvlar's five fields, and then what else an approver needs.
fn request_for(approval: &Approval) -> Value {
    json!({
        "tool_name": approval.step_name,
        "arguments": approval.input,
        "matched_rule": approval.policy,
        "request_id": approval.id,
        "timestamp": approval.requested_at.to_rfc3339_opts(SecondsFormat::Secs, true),
        "agent_id": approval.agent_id,
        "task_id": approval.task_id,
        "reason": approval.reason,
        "expires_at": approval.expires_at.to_rfc3339_opts(SecondsFormat::Secs, true),
    })
}

async fn settle(decider: &Decider, agent: &str, id: &str, answer: Answer) {
    let caller = Arc::new(Caller { name: "webhook".into(), role: Role::Approver, agents: None });
    let call = Call::new(caller, "local", "ResolveApproval");
    match decider.resolve_approval(&call, Some(agent), id, answer.approve, &answer.reason).await {
        // The approval was already settled elsewhere, or has expired.
        Ok(_) | Err(Error::Conflict(_) | Error::NotFound(_)) => {}
        Err(error) => tracing::error!(approval = id, "the webhook's answer could not be stored: {error}"),
    }
}

impl Observer for Webhook {
    fn observe(&self, event: &Event<'_>) {
        let Event::ApprovalChanged { approval, .. } = event else { return };
        if approval.state == ApprovalState::Pending {
            self.begin(approval);
        } else if let Some(settled) = self.0.unanswered.lock().get(&approval.id) {
            settled.cancel();
        }
    }
}
