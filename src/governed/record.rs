//! After a call is held: it is recorded with its output or as unfinished, or withdrawn.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Governor, Task, cut};
use crate::model::{Behavior, Error, Object, json};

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
pub(crate) struct Held {
    pub(super) task: Arc<Task>,
    /// The call as the tool receives it, after any rewrite, with its action id.
    pub(super) step: Behavior,
    pub(super) traceparent: Option<String>,
    /// An earlier attempt reached the tool, so the step counts even if this one does not.
    pub(super) has_run: bool,
}

impl Held {
    /// The call that is held under `step`'s action id, by this process or another.
    pub fn new(task: Arc<Task>, step: Behavior, traceparent: Option<&str>) -> Self {
        let traceparent = traceparent.filter(|text| text.len() <= 512).map(String::from);
        Self { task, step, traceparent, has_run: false }
    }

    /// Gives the call a new action id, so that completing it again records a new step instead of a retry.
    pub fn renew_action_id(&mut self) {
        self.step.action_id = Some(uuid::Uuid::new_v4().to_string());
    }
}

/// What the agent may see of a call's output.
pub(crate) enum Output {
    Unchanged,
    Redacted(Object),
    /// Holds the reason, which is shown to the model instead.
    Withheld(String),
}

impl Governor {
    /// Releases a call that certainly did not reach the tool. If an earlier round did, records it instead.
    pub async fn withdraw(&self, held: Held) {
        if held.has_run {
            return self.record_unfinished([held], "the call's next round was not made").await;
        }
        let action_id = held.step.action_id.as_deref().unwrap_or_default();
        if let Err(error) = self.decisions.release(held.task.key(), action_id).await {
            tracing::debug!(%error, "a hold could not be released");
        }
    }

    /// Records calls that may have run, and whose results will never be seen.
    pub async fn record_unfinished(&self, calls: impl IntoIterator<Item: Borrow<Held>>, why: &str) {
        for held in calls {
            self.complete(held.borrow(), Some(error_output(json!({"message": why}))), false).await;
        }
    }

    /// Records the step; a repeat adds nothing to the history. `is_cut` means that `output` is already
    /// truncated. If recording fails, the hold stays, so the step still counts against later calls.
    pub async fn complete(&self, held: &Held, output: Option<Object>, is_cut: bool) -> Output {
        self.try_record(held, output, is_cut).await.unwrap_or_else(|error| {
            tracing::error!(%error, tool = ?json::excerpt(&held.step.step_name), "a call that ran could not be recorded");
            let mut unrecorded = held.task.unrecorded.lock();
            if unrecorded.len() < self.limits.task_in_flight {
                let output = error_output(json!({"message": "the result could not be recorded, and was withheld"}));
                unrecorded.push(Behavior { output: Some(output), ..held.step.clone() });
            }
            Output::Withheld(format!("The call was made, but Pathwarden could not record it and withholds its result: {error}"))
        })
    }

    /// Records the step, truncating the output further each time that the decider refuses it for its size.
    async fn try_record(&self, held: &Held, output: Option<Object>, was_cut: bool) -> Result<Output, Error> {
        let (limits, mut step) = (&self.limits, held.step.clone());
        let most = limits.request_bytes.saturating_sub(ENVELOPE_BYTES).max(256);
        // The arguments reduce the room for the output only when the request crosses a network.
        let shares_with = step.input.as_ref().filter(|_| !self.decisions.takes_any_size());
        let room = most.saturating_sub(shares_with.map_or(0, cut::size)).max(256);
        let (mut bytes, mut depth) = (room.max(most.min(SMALL_OUTPUT_BYTES)), limits.json_depth);
        let (redacted, is_cut) = loop {
            let fitted = output.as_ref().and_then(|output| cut::to_fit(output, bytes, depth));
            let is_cut = was_cut || fitted.is_some();
            step.meta = is_cut.then(|| Object::from_iter([("output_truncated".into(), true.into())]));
            step.output = fitted.or_else(|| output.clone());
            step.mark_done();
            match self.record_with_retries(&step, held).await {
                // A service may have lower limits than this process was told.
                Err(Error::TooLarge { field, .. }) if field.contains("output") && depth > 1 => depth /= 2,
                Err(Error::TooLarge { .. } | Error::Full(_)) if bytes > 0 && output.is_some() => {
                    let sent = bytes.min(step.output.as_ref().map_or(0, cut::size));
                    bytes = if sent > room { room } else { sent / 4 };
                }
                outcome => break (outcome?, is_cut),
            }
        };
        let Some(whole) = output.filter(|_| is_cut && redacted.is_some()) else {
            return Ok(redacted.map_or(Output::Unchanged, Output::Redacted));
        };
        if !self.decisions.takes_any_size() || was_cut || json::deeper_than(&whole, depth) {
            return Ok(Output::Withheld(TOO_LARGE.into()));
        }
        // Redaction rules match any truncated output, so retry with all of it. A retry is judged, not stored.
        (step.output, step.meta) = (Some(whole), None);
        Ok(self.record_with_retries(&step, held).await?.map_or(Output::Unchanged, Output::Redacted))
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

/// The output of a call that ended in an error, or in nothing.
pub(crate) fn error_output(error: Value) -> Object {
    Object::from_iter([("error".into(), error)])
}
