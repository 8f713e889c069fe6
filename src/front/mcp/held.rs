//! A call's way through the decider: judged and held, then recorded with what became of it.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::deferred::{Key, call_key};
use super::message::{Message, RESOURCES_READ, ToolCall, why_blocked, why_undecided};
use super::raw::{self, Members};
use super::tasks::Task;
use super::{Proxy, cut};
use crate::model::{ApprovalState, Behavior, Error, EvalResult, Object, Obligation, json};

const RETRY_PAUSES: [Duration; 3] =
    [Duration::from_millis(50), Duration::from_millis(250), Duration::from_secs(1)];
/// Room in a request for the ids and the other small fields.
const ENVELOPE_BYTES: usize = 2_048;
/// An output of this size is first sent whole, however little room the arguments seem to leave.
const SMALL_OUTPUT_BYTES: usize = 64 << 10;
const TOO_LARGE: &str =
    "The call was made, but a policy may redact its result, which is too large for Pathwarden to check.";

/// A step in flight.
#[derive(Clone)]
pub(super) struct Held {
    pub task: Arc<Task>,
    /// The call that the server gets, with its action id.
    pub step: Behavior,
    /// Identifies the call as the client wrote it.
    pub asked: Key,
    /// How often the server has answered it with `input_required`.
    pub rounds: u32,
    traceparent: Option<String>,
}

impl Held {
    /// The same call as another step.
    pub fn anew(&self) -> Self {
        let mut held = self.clone();
        held.step.action_id = Some(uuid::Uuid::new_v4().to_string());
        held
    }
}

/// A call that is yet to be allowed.
pub(super) struct Candidate {
    held: Held,
    /// The last result, while it waits for an approval.
    blocked: Option<EvalResult>,
}

pub(super) enum Judgement {
    /// With the message's new text, if a policy changed the call.
    Allowed(Held, Option<String>),
    /// With the reason, for the model.
    Blocked(String),
    NeedsApproval(Candidate),
}

/// What the client may see of an output.
pub(super) enum Shown {
    Unchanged,
    Redacted(Object),
    /// With the reason.
    Withheld(String),
}

impl Proxy {
    /// A repeat after `input_required` is judged like any call, but under the action id of its
    /// first round, so it does not count against itself.
    pub(super) fn candidate(
        &self,
        task: Arc<Task>,
        message: &Message,
        call: &ToolCall,
        traceparent: Option<&str>,
    ) -> Candidate {
        let asked = call_key(&task.id, call);
        let held = self.parked.take_repeated(&asked, &message.params).unwrap_or_else(|| {
            let mut step = call.behavior(&self.settings.agent_id, &task.id);
            step.action_id = Some(uuid::Uuid::new_v4().to_string());
            let traceparent = message.meta("traceparent").or(traceparent).filter(|text| text.len() <= 512);
            Held { task, step, asked, rounds: 0, traceparent: traceparent.map(String::from) }
        });
        Candidate { held, blocked: None }
    }

    pub(super) async fn judge(
        self: &Arc<Self>,
        candidate: Candidate,
        message: &Message,
        call: &ToolCall,
    ) -> Judgement {
        let mut held = candidate.held;
        let mut intended = call.behavior(&self.settings.agent_id, &held.task.id);
        intended.action_id.clone_from(&held.step.action_id);
        let decided = async {
            self.start_task(&held.task).await?;
            self.catch_up(&held.task).await?;
            self.decisions.hold(&intended, held.traceparent.as_deref()).await
        };
        let why = match decided.await {
            Ok(result) if !result.blocked => {
                let Some(obligation) = result.obligation else { return Judgement::Allowed(held, None) };
                if let Some(text) = rewritten(&message.text, call, &obligation) {
                    (held.step.step_name, held.step.input) = (obligation.step_name, Some(obligation.input));
                    return Judgement::Allowed(held, Some(text));
                }
                self.withdraw(held).await;
                let policy = obligation.policy;
                return Judgement::Blocked(format!(
                    "Blocked by Pathwarden. {policy} turns this call into one that this request cannot make."
                ));
            }
            Ok(result) if result.approval.as_ref().is_some_and(|one| one.state == ApprovalState::Pending) => {
                return Judgement::NeedsApproval(Candidate { held, blocked: Some(result) });
            }
            Ok(result) => why_blocked(&result),
            Err(error) => {
                tracing::warn!(%error, "a call could not be judged, so it is blocked");
                // The hold may have been made, and only the reply lost.
                let proxy = Arc::clone(self);
                self.work.spawn(async move { proxy.withdraw(held).await });
                return Judgement::Blocked(why_undecided(&error));
            }
        };
        self.give_up(Candidate { held, blocked: None }).await;
        Judgement::Blocked(why)
    }

    /// Waits for the approval that the candidate lacks. An error is the reason why it has none.
    pub(super) async fn approval_of(&self, candidate: &Candidate) -> Result<(), String> {
        let Some((result, asked)) = candidate.blocked.as_ref().and_then(|r| Some((r, r.approval.as_ref()?)))
        else {
            return Ok(());
        };
        let blocked_with = |approval| why_blocked(&EvalResult { approval, ..result.clone() });
        if !self.settings.has_approver {
            return Err(blocked_with(None) + "\nIt requires approval, and this proxy has no approver to ask.");
        }
        match self.decisions.settled(&self.settings.agent_id, &asked.id).await {
            // If an equal call has used it, judging again asks for another.
            Ok(approval) if matches!(approval.state, ApprovalState::Approved | ApprovalState::Used) => Ok(()),
            Ok(approval) => Err(blocked_with(Some(Box::new(approval)))),
            Err(error) => Err(why_undecided(&error)),
        }
    }

    /// For a candidate that will not be allowed. Only an earlier round of it can be in flight.
    pub(super) async fn give_up(&self, candidate: Candidate) {
        if candidate.held.rounds > 0 {
            self.withdraw(candidate.held).await;
        }
    }

    /// For a call that certainly did not reach the server this time.
    pub(super) async fn withdraw(&self, held: Held) {
        if held.rounds > 0 {
            return self.record_unfinished([held], "the call's next round was not made").await;
        }
        let action_id = held.step.action_id.as_deref().unwrap_or_default();
        if let Err(error) = self.decisions.release(self.key(&held.task.id), action_id).await {
            tracing::debug!(%error, "a hold could not be released");
        }
    }

    /// Records calls that may have run, and whose results will never be seen.
    pub(super) async fn record_unfinished(
        &self,
        calls: impl IntoIterator<Item = impl Borrow<Held>>,
        why: &str,
    ) {
        for held in calls {
            self.record(held.borrow(), Some(failure(json!({"message": why}))), false).await;
        }
    }

    /// Records the step. Doing so again adds nothing to the history, and still says what may be
    /// shown. If it cannot be recorded its hold stays, and with it the taint.
    pub(super) async fn record(&self, held: &Held, output: Option<Object>, is_cut: bool) -> Shown {
        self.try_record(held, output, is_cut).await.unwrap_or_else(|error| {
            tracing::error!(%error, tool = ?json::excerpt(&held.step.step_name), "a call that ran could not be recorded");
            let mut unrecorded = held.task.unrecorded.lock();
            if unrecorded.len() < self.settings.limits.task_in_flight {
                let output = failure(json!({"message": "the result could not be recorded, and was withheld"}));
                unrecorded.push(Behavior { output: Some(output), ..held.step.clone() });
            }
            Shown::Withheld(format!("The call was made, but Pathwarden could not record it and withholds its result: {error}"))
        })
    }

    /// Records the calls that could not be when they ran, which lets their task go on.
    async fn catch_up(&self, task: &Task) -> Result<(), Error> {
        let steps = task.unrecorded.lock().clone();
        for step in steps {
            match self.decisions.record(&step, None).await {
                Err(error @ Error::Unavailable(_)) => return Err(error),
                // Any other refusal would come again, and the decider blocks the task for it.
                _ => task.unrecorded.lock().retain(|other| other.action_id != step.action_id),
            }
        }
        Ok(())
    }

    async fn try_record(&self, held: &Held, output: Option<Object>, was_cut: bool) -> Result<Shown, Error> {
        let (limits, mut step) = (&self.settings.limits, held.step.clone());
        let most = limits.request_bytes.saturating_sub(ENVELOPE_BYTES).max(256);
        // Only on a wire does the output share a limit with the arguments.
        let shares_with = step.input.as_ref().filter(|_| !self.decisions.takes_any_size());
        let room = most.saturating_sub(shares_with.map_or(0, cut::size)).max(256);
        let (mut bytes, mut depth) = (room.max(most.min(SMALL_OUTPUT_BYTES)), limits.json_depth);
        let (redacted, is_cut) = loop {
            let fitted = output.as_ref().and_then(|output| cut::to_fit(output, bytes, depth));
            let is_cut = was_cut || fitted.is_some();
            step.meta = is_cut.then(|| Object::from_iter([("output_truncated".into(), true.into())]));
            step.output = fitted.or_else(|| output.clone());
            match self.record_with_retries(&step, held).await {
                // A service may have lower limits than this proxy was told.
                Err(Error::TooLarge { field, .. }) if field.contains("output") && depth > 1 => depth /= 2,
                Err(Error::TooLarge { .. } | Error::Full(_)) if bytes > 0 && output.is_some() => {
                    let sent = bytes.min(step.output.as_ref().map_or(0, cut::size));
                    bytes = if sent > room { room } else { sent / 4 };
                }
                outcome => break (outcome?, is_cut),
            }
        };
        let Some(whole) = output.filter(|_| is_cut && redacted.is_some()) else {
            return Ok(redacted.map_or(Shown::Unchanged, Shown::Redacted));
        };
        if !self.decisions.takes_any_size() || was_cut || json::deeper_than(&whole, depth) {
            return Ok(Shown::Withheld(TOO_LARGE.into()));
        }
        // A cut output counts as matched, and the whole one settles it. A retry is judged, and not stored.
        (step.output, step.meta) = (Some(whole), None);
        Ok(self.record_with_retries(&step, held).await?.map_or(Shown::Unchanged, Shown::Redacted))
    }

    async fn record_with_retries(&self, step: &Behavior, held: &Held) -> Result<Option<Object>, Error> {
        let mut pauses = RETRY_PAUSES.into_iter();
        loop {
            match (self.decisions.record(step, held.traceparent.as_deref()).await, pauses.next()) {
                (Err(Error::Unavailable(_)), Some(pause)) => tokio::time::sleep(pause).await,
                (outcome, _) => return outcome,
            }
        }
    }
}

/// The output of a call that ended in a JSON-RPC error, or in nothing.
pub(super) fn failure(error: Value) -> Object {
    Object::from_iter([("error".into(), error)])
}

/// A tool result that holds `text`.
pub(super) fn as_text(text: &str) -> Object {
    Object::from_iter([("content".into(), json!([{"type": "text", "text": text}]))])
}

/// The message with the obligation's call in it. Arguments that it leaves alone keep their text.
fn rewritten(text: &str, call: &ToolCall, obligation: &Obligation) -> Option<String> {
    let params = Members::of(text)?.get("params")?;
    let changed = if call.reads_resource {
        let uri = obligation.input.get("uri").filter(|_| obligation.step_name == RESOURCES_READ)?;
        raw::with_member(params, "uri", &uri.to_string())?
    } else {
        let written = Members::of(params)?.object("arguments").unwrap_or_default();
        let member = |(key, value): (&String, &Value)| {
            let kept = written.get(key).filter(|_| call.arguments.get(key) == Some(value));
            format!("{}:{}", Value::from(key.as_str()), kept.map_or_else(|| value.to_string(), String::from))
        };
        let arguments = format!("{{{}}}", obligation.input.iter().map(member).collect::<Vec<_>>().join(","));
        let named =
            raw::with_member(params, "name", &Value::from(obligation.step_name.as_str()).to_string())?;
        raw::with_member(&named, "arguments", &arguments)?
    };
    // The client's `Limit` beside a policy's `limit` would undo the change on some servers.
    raw::splice(text, params, &changed).filter(|text| super::message::parse(text.as_bytes()).is_ok())
}
