//! One client's exchange with one server: what becomes of each message that the client sends.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;

use super::Proxy;
use super::deferred::task_key;
use super::held::{Candidate, Held, Judgement, Shown};
use super::message::{Id, Malformed, Message, TASKS_RESULT, code, error_reply, why_undecided};
use super::raw::Members;
use super::requests::{Requests, Serial, State};
use super::tasks::Task;

const TASK_ID_IN_META: &str = "pathwarden/task_id";

/// Request ids are unique within it: a connection, an HTTP session, or a POST outside any session.
pub(super) struct Link {
    pub proxy: Arc<Proxy>,
    /// The session's id, a name for the connection, or nothing.
    pub scope: String,
    pub requests: Mutex<Requests>,
}

/// What the transport knows about a frame.
#[derive(Clone)]
pub(super) struct Arrival {
    pub task: Arc<Task>,
    pub revision: Option<String>,
    pub traceparent: Option<String>,
}

/// What became of a request that got no answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    NeverSent,
    /// The server is done with it. A client may send it again, as after a 401.
    Refused,
    /// The server may still be at work on it.
    Unknown,
}

pub(super) enum Verdict {
    Forward(Forward),
    /// The server does not get it. The client gets this reply, if there is one.
    Refuse(Option<String>),
    /// Give it to [`Link::wait`].
    Wait(Box<Waiting>),
}

pub(super) struct Forward {
    pub text: String,
    pub is_changed: bool,
    /// Set if an answer is due.
    pub serial: Option<Serial>,
}

pub(super) struct Waiting {
    asking: Asking,
    candidate: Candidate,
    _place: OwnedSemaphorePermit,
}

/// A call's message, until it is forwarded or refused.
struct Asking {
    message: Message,
    serial: Option<Serial>,
    cancelled: CancellationToken,
    revision: Option<String>,
}

impl Link {
    pub fn new(proxy: &Arc<Proxy>, scope: &str) -> Arc<Self> {
        Arc::new(Self { proxy: Arc::clone(proxy), scope: scope.into(), requests: Mutex::default() })
    }

    /// Must be awaited to its end, and in the order in which the messages came.
    pub async fn admit(&self, message: Message, arrival: &Arrival) -> Verdict {
        let cancelled = CancellationToken::new();
        let state = if message.call.is_some() {
            State::Judging(cancelled.clone())
        } else if message.is_about_task() {
            let key = task_key(&self.scope, message.params.get("taskId").and_then(Value::as_str));
            State::AboutTask { key, is_result: message.method.as_deref() == Some(TASKS_RESULT) }
        } else {
            State::Other
        };
        let opened = {
            let mut requests = self.requests.lock();
            requests.has_called |= !matches!(state, State::Other);
            requests.has_responded |= message.method.is_none();
            message.request_id().map(|id| requests.open(id, state)).transpose()
        };
        let serial = match opened {
            Ok(serial) => serial,
            Err(reason) => {
                let refusal = Malformed { id: message.id, ..Malformed::new(code::INVALID_REQUEST, reason) };
                return Verdict::Refuse(Some(refusal.reply()));
            }
        };
        let Some(call) = &message.call else {
            if message.method.as_deref() == Some("notifications/cancelled") {
                self.cancel(&message).await;
            }
            return Verdict::Forward(Forward { text: message.text, is_changed: false, serial });
        };
        let judgement = match self.proxy.task_claimed(message.meta(TASK_ID_IN_META), &arrival.task) {
            Ok(task) => {
                let candidate = self.proxy.candidate(task, &message, call, arrival.traceparent.as_deref());
                self.proxy.judge(candidate, &message, call).await
            }
            Err(error) => Judgement::Blocked(why_undecided(&error)),
        };
        self.proxy.counts.add(&judgement);
        self.carry_out(Asking { message, serial, cancelled, revision: arrival.revision.clone() }, judgement)
            .await
    }

    /// Waits for the call's approval, and judges it again. `gone` says that nobody waits for it any more.
    pub async fn wait(&self, waiting: Waiting, gone: &CancellationToken) -> Verdict {
        let Waiting { asking, candidate, .. } = waiting;
        let approved = tokio::select! {
            biased;
            () = asking.cancelled.cancelled() => Err(String::new()),
            () = gone.cancelled() => Err("The call was not made: the connection closed before its approval.".into()),
            approved = self.proxy.approval_of(&candidate) => approved,
        };
        let judgement = match (approved, &asking.message.call) {
            (Ok(()), Some(call)) => self.proxy.judge(candidate, &asking.message, call).await,
            (outcome, _) => {
                self.proxy.give_up(candidate).await;
                Judgement::Blocked(outcome.err().unwrap_or_default())
            }
        };
        self.carry_out(asking, judgement).await
    }

    async fn carry_out(&self, asking: Asking, judgement: Judgement) -> Verdict {
        let why = match judgement {
            Judgement::Blocked(why) => why,
            Judgement::NeedsApproval(candidate) => {
                match Arc::clone(&self.proxy.waiting_room).try_acquire_owned() {
                    Ok(_place) => return Verdict::Wait(Box::new(Waiting { asking, candidate, _place })),
                    Err(_) => {
                        self.proxy.give_up(candidate).await;
                        "Blocked by Pathwarden. The call requires approval, and too many are waiting for one."
                            .into()
                    }
                }
            }
            Judgement::Allowed(held, changed) => match self.set_running(&asking, held).await {
                Ok(()) => {
                    let (is_changed, serial) = (changed.is_some(), asking.serial);
                    return Verdict::Forward(Forward {
                        text: changed.unwrap_or(asking.message.text),
                        is_changed,
                        serial,
                    });
                }
                Err(why) => why,
            },
        };
        if let Some(serial) = asking.serial {
            self.requests.lock().close(serial);
        }
        let reply = asking.message.denial(&why, asking.revision.as_deref());
        Verdict::Refuse(reply.filter(|_| !asking.cancelled.is_cancelled()))
    }

    async fn set_running(&self, asking: &Asking, held: Held) -> Result<(), String> {
        let Some(serial) = asking.serial else {
            // No answer will come to a notification.
            return match self.proxy.record(&held, None, false).await {
                Shown::Withheld(why) => Err(why),
                _ => Ok(()),
            };
        };
        if let Some(state) = self.requests.lock().state(serial).filter(|_| !asking.cancelled.is_cancelled()) {
            let may_become_task = asking.message.params.contains_key("task");
            *state = State::Running { held: Box::new(held), may_become_task };
            return Ok(());
        }
        self.proxy.withdraw(held).await;
        Err(String::new())
    }

    async fn cancel(&self, message: &Message) {
        let id = Members::of(&message.text).and_then(|all| Id::of(all.object("params")?.get("requestId")?));
        let running = id.and_then(|id| self.requests.lock().cancel(&id));
        self.proxy.record_unfinished(running, "the client cancelled the call").await;
    }

    /// Settles those of the requests that are still open, and returns an error reply for each. Their
    /// calls are recorded as failed, unless it is certain that the server never got them.
    pub async fn fail(&self, serials: &[Serial], why: &str, fate: Fate) -> Vec<String> {
        let mut replies = Vec::new();
        for &serial in serials {
            let settle = if fate == Fate::Unknown { Requests::abandon } else { Requests::close };
            let Some((id, state)) = settle(&mut self.requests.lock(), serial) else { continue };
            match state {
                State::Abandoned => continue,
                State::Judging(cancelled) => cancelled.cancel(),
                State::Running { held, .. } if fate != Fate::NeverSent => {
                    self.proxy.record_unfinished([held], why).await
                }
                State::Running { held, .. } => self.proxy.withdraw(*held).await,
                State::AboutTask { .. } | State::Other => {}
            }
            replies.push(error_reply(Some(&id), code::INTERNAL_ERROR, &format!("Pathwarden: {why}")));
        }
        replies
    }

    pub async fn fail_all(&self, why: &str) -> Vec<String> {
        let serials = self.requests.lock().serials();
        self.fail(&serials, why, Fate::Unknown).await
    }
}
