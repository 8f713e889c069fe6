//! Relays between one client and one server. This file decides what becomes of the client's
//! messages, and `results` what becomes of the server's.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;

use super::Proxy;
use super::catalog::Catalog;
use super::deferred::{Round, task_key};
use super::definition::TOOLS_LIST;
use super::message::{Id, Malformed, Message, TASKS_RESULT, code, error_reply, why_blocked, why_undecided};
use super::raw::Members;
use super::requests::{Requests, Serial, State};
use super::rewrite::rewritten;
use crate::governed::{AdmitResult, Blocked, Candidate, Held, Output, Task};
use crate::model::EvalResult;

const TASK_ID_IN_META: &str = "pathwarden/task_id";
const NO_APPROVER: &str = "\nIt requires approval, and this proxy has no approver to ask.";
const TOO_MANY_WAITING: &str =
    "Blocked by Pathwarden. The call requires approval, and too many are waiting for one.";

/// There is one for each scope of request ids: a connection, an HTTP session, or a POST outside any.
pub(super) struct Relay {
    pub proxy: Arc<Proxy>,
    /// The session's id, a name for the connection, or nothing.
    pub scope: String,
    pub requests: Mutex<Requests>,
    pub catalog: Arc<Mutex<Catalog>>,
}

/// What the transport knows about a frame.
pub(super) struct FrameContext {
    pub task: Arc<Task>,
    pub revision: Option<String>,
    pub traceparent: Option<String>,
}

/// How far an unanswered request got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    NeverSent,
    /// The server is done with it. A client may send it again, as after a 401.
    Refused,
    /// The server may still be at work on it.
    Unknown,
}

/// What the transport must do with a message from the client.
pub(super) enum Disposition {
    /// Send `text` to the server. `serial` is set if an answer is due.
    Forward { text: String, is_changed: bool, serial: Option<Serial> },
    /// The server does not get it. The client gets this reply, if there is one.
    Refuse(Option<String>),
    /// Give it to [`Relay::wait`].
    Wait(Box<WaitingCall>),
}

pub(super) struct WaitingCall {
    pending: PendingCall,
    candidate: Candidate,
    result: EvalResult,
    _permit: OwnedSemaphorePermit,
}

/// A call's message, until it is forwarded or refused.
struct PendingCall {
    message: Message,
    round: Round,
    serial: Option<Serial>,
    cancelled: CancellationToken,
    revision: Option<String>,
}

impl Relay {
    pub fn new(proxy: &Arc<Proxy>, scope: &str) -> Arc<Self> {
        let catalog = if scope.is_empty() { Arc::clone(&proxy.catalog) } else { Arc::default() };
        Arc::new(Self { proxy: Arc::clone(proxy), scope: scope.into(), requests: Mutex::default(), catalog })
    }

    /// Must be awaited to its end, and in the order in which the messages came.
    pub async fn admit(&self, message: Message, context: &FrameContext) -> Disposition {
        let cancelled = CancellationToken::new();
        let state = if message.call.is_some() {
            State::Judging(cancelled.clone())
        } else if message.is_about_task() {
            let key = task_key(&self.scope, message.params.get("taskId").and_then(Value::as_str));
            State::AboutTask { key, is_result: message.method.as_deref() == Some(TASKS_RESULT) }
        } else if message.method.as_deref() == Some(TOOLS_LIST) {
            State::Listing { is_first: message.params.get("cursor").is_none_or(Value::is_null) }
        } else {
            State::Other
        };
        let opened = {
            let mut requests = self.requests.lock();
            requests.has_called |= !state.is_plain();
            requests.has_responded |= message.method.is_none();
            message.request_id().map(|id| requests.open(id, state)).transpose()
        };
        let serial = match opened {
            Ok(serial) => serial,
            Err(reason) => {
                let refusal = Malformed { id: message.id, ..Malformed::new(code::INVALID_REQUEST, reason) };
                return Disposition::Refuse(Some(refusal.reply()));
            }
        };
        let Some(call) = &message.call else {
            if message.method.as_deref() == Some("notifications/cancelled") {
                self.cancel(&message).await;
            }
            return Disposition::Forward { text: message.text, is_changed: false, serial };
        };
        let (round, outcome) = match self.proxy.task_claimed(message.meta(TASK_ID_IN_META), &context.task) {
            Ok(task) => {
                let mut step = call.behavior(task.key().agent, task.key().task);
                let may_be_pinned = self.may_be_pinned(&call.name);
                self.catalog.lock().describe(call, &mut step, may_be_pinned);
                let traceparent = message.meta("traceparent").or(context.traceparent.as_deref());
                let (round, earlier) = self.proxy.deferred.next_round(&step.task_id, call, &message.params);
                let candidate = match earlier {
                    Some(held) => Candidate::repeating(held, step),
                    None => Candidate::new(task, step, traceparent),
                };
                (round, self.judge(candidate, &message).await)
            }
            Err(error) => (Round::default(), AdmitResult::Blocked(Blocked::Undecided(error))),
        };
        self.proxy.counts.add(&outcome);
        let revision = context.revision.clone();
        self.carry_out(PendingCall { message, round, serial, cancelled, revision }, outcome).await
    }

    async fn judge(&self, candidate: Candidate, message: &Message) -> AdmitResult<String> {
        let rewrite = |obligation: &_| rewritten(&message.text, message.call.as_ref()?, obligation);
        self.proxy.governor.admit(candidate, rewrite).await
    }

    /// Waits for the call's approval, and judges it again. `gone` says that nobody waits for it any more.
    pub async fn wait(&self, waiting: WaitingCall, gone: &CancellationToken) -> Disposition {
        let (WaitingCall { pending, candidate, result, .. }, governor) = (waiting, &self.proxy.governor);
        let approved = tokio::select! {
            biased;
            () = pending.cancelled.cancelled() => Err(String::new()),
            () = gone.cancelled() => Err("The call was not made: the connection closed before its approval.".into()),
            approved = governor.await_approval(&candidate, result) => approved.map_err(explain),
        };
        if let Err(why) = approved {
            governor.give_up(candidate).await;
            return self.refuse(&pending, &why);
        }
        let outcome = self.judge(candidate, &pending.message).await;
        self.carry_out(pending, outcome).await
    }

    async fn carry_out(&self, pending: PendingCall, outcome: AdmitResult<String>) -> Disposition {
        match outcome {
            AdmitResult::Blocked(blocked) => self.refuse(&pending, &explain(blocked)),
            AdmitResult::NeedsApproval(candidate, result) => {
                let Ok(_permit) = Arc::clone(&self.proxy.wait_permits).try_acquire_owned() else {
                    self.proxy.governor.give_up(candidate).await;
                    return self.refuse(&pending, TOO_MANY_WAITING);
                };
                Disposition::Wait(Box::new(WaitingCall { pending, candidate, result, _permit }))
            }
            AdmitResult::Admitted(held, changed) => {
                if let Err(why) = self.set_running(&pending, held).await {
                    return self.refuse(&pending, &why);
                }
                let (is_changed, serial) = (changed.is_some(), pending.serial);
                Disposition::Forward { text: changed.unwrap_or(pending.message.text), is_changed, serial }
            }
        }
    }

    fn refuse(&self, pending: &PendingCall, why: &str) -> Disposition {
        if let Some(serial) = pending.serial {
            self.requests.lock().close(serial);
        }
        let reply = pending.message.denial(why, pending.revision.as_deref());
        Disposition::Refuse(reply.filter(|_| !pending.cancelled.is_cancelled()))
    }

    async fn set_running(&self, call: &PendingCall, held: Held) -> Result<(), String> {
        let Some(serial) = call.serial else {
            // No answer will come to a notification.
            return match self.proxy.governor.complete(&held, None, false).await {
                Output::Withheld(why) => Err(why),
                _ => Ok(()),
            };
        };
        if let Some(state) = self.requests.lock().state(serial).filter(|_| !call.cancelled.is_cancelled()) {
            *state = State::Running(Box::new(held), call.round);
            return Ok(());
        }
        self.proxy.governor.withdraw(held).await;
        Err(String::new())
    }

    async fn cancel(&self, message: &Message) {
        let id = Members::of(&message.text).and_then(|all| Id::of(all.object("params")?.get("requestId")?));
        let running = id.and_then(|id| self.requests.lock().cancel(&id));
        self.proxy.governor.record_unfinished(running, "the client cancelled the call").await;
    }

    /// Settles those of the requests that are still open, and returns an error reply for each. Their
    /// calls are recorded as failed, unless it is certain that the server never got them.
    pub async fn fail(&self, serials: &[Serial], why: &str, delivery: Delivery) -> Vec<String> {
        let (governor, mut replies) = (&self.proxy.governor, Vec::new());
        for &serial in serials {
            let settle = if delivery == Delivery::Unknown { Requests::abandon } else { Requests::close };
            let Some((id, state)) = settle(&mut self.requests.lock(), serial) else { continue };
            match state {
                State::Abandoned | State::Own(_) => continue,
                State::Judging(cancelled) => cancelled.cancel(),
                State::Running(held, _) if delivery == Delivery::NeverSent => governor.withdraw(*held).await,
                State::Running(held, _) => governor.record_unfinished([held], why).await,
                State::AboutTask { .. } | State::Listing { .. } | State::Other => {}
            }
            replies.push(error_reply(Some(&id), code::INTERNAL_ERROR, &format!("Pathwarden: {why}")));
        }
        replies
    }

    pub async fn fail_all(&self, why: &str) -> Vec<String> {
        let serials = self.requests.lock().serials();
        self.fail(&serials, why, Delivery::Unknown).await
    }
}

/// Tells the model why its call was not made.
fn explain(blocked: Blocked) -> String {
    match blocked {
        Blocked::ByPolicy(result) => why_blocked(&result),
        Blocked::NoApprover(result) => why_blocked(&result) + NO_APPROVER,
        Blocked::NotRewritable(policy) => {
            format!("Blocked by Pathwarden. {policy} turns this call into one that this request cannot make.")
        }
        Blocked::Undecided(error) => why_undecided(&error),
    }
}
