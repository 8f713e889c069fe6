//! What an answer means for its call: an output, which is recorded before the client sees it, or
//! word that the call goes on.

use serde_json::{Value, json};

use super::deferred::{Key, Lookup, digest, task_key};
use super::held::{Held, Shown, as_text, failure};
use super::raw::{self, Members};
use super::relay::Link;
use super::results::Change;
use crate::model::wire;

/// A result with more values is recorded as text: each takes up to a few hundred bytes once parsed.
const MAX_VALUES: usize = 1_000_000;
/// What a result that only says that its call goes on can hold. Anything else is output.
const INTERIM_MEMBERS: [&str; 14] = [
    "_meta",
    "createdAt",
    "inputRequests",
    "lastUpdatedAt",
    "pollInterval",
    "pollIntervalMs",
    "requestState",
    "resultType",
    "status",
    "statusMessage",
    "task",
    "taskId",
    "ttl",
    "ttlMs",
];
const UNKNOWN_TASK: &str = "Pathwarden does not know the call behind this task, and withholds its outcome.";
const CANCELLED_TASK: &str = "Pathwarden has recorded this task as cancelled, and withholds its outcome.";

/// A client of an older revision would show it, whatever else the result says.
fn has_output(result: &Members<'_>) -> bool {
    let is_empty = |key| matches!(result.get(key), Some("null" | "[]" | "{}" | "false"));
    result.keys().any(|key| !INTERIM_MEMBERS.contains(&key.as_str()) && !is_empty(key))
}

/// The text of the `result`, or else of the `error`, and whether it is the former.
fn written<'a>(outcome: &Members<'a>) -> (&'a str, bool) {
    let is_result = outcome.has("result");
    (outcome.get(if is_result { "result" } else { "error" }).unwrap_or("null"), is_result)
}

impl Link {
    /// Records the call, or keeps it held if it is not over. `answer` is the message `text`.
    pub async fn call_answered(
        &self,
        held: Held,
        text: &str,
        answer: &Members<'_>,
        may_become_task: bool,
    ) -> Change {
        let (parked, result) = (&self.proxy.parked, answer.object("result").unwrap_or_default());
        let task = result.object("task").unwrap_or_default();
        let is_interim = !has_output(&result) && !has_output(&task);
        let task_id = match result.text("resultType").as_deref() {
            Some("input_required") if is_interim => {
                let displaced = parked.await_input(held, result.text("requestState").as_deref());
                self.proxy.record_unfinished(displaced, "the call waited for input for too long").await;
                return Change::None;
            }
            Some("task") => result.text("taskId").or_else(|| task.text("taskId")),
            _ => task.text("taskId").filter(|_| may_become_task),
        };
        let Some(task_id) = task_id else { return self.record(&held, text, answer).await };
        let key = task_key(&self.scope, Some(&task_id));
        let displaced = parked.run_as_task(key, held);
        self.proxy.record_unfinished(displaced, "the call's result was never fetched").await;
        if is_interim { Change::None } else { self.finish_task(&key, text, answer).await }
    }

    /// `task` is an MCP task's state, within the message `text`.
    pub async fn task_news(&self, text: &str, task: &str, key: &Key) -> Change {
        let task = match Members::of(task) {
            Some(task) => task,
            None if ["", "null"].contains(&task) => return Change::None,
            None => return Change::Withhold("Pathwarden cannot read the state of this task.".into()),
        };
        if task.has("result") || task.has("error") {
            return self.finish_task(key, text, &task).await;
        }
        // A failed task of 2025-11-25 still has a result to fetch.
        if task.text("status").as_deref() == Some("cancelled") {
            self.proxy.record_unfinished(self.proxy.parked.cancel_task(key), "the call was cancelled").await;
        }
        Change::None
    }

    pub async fn finish_task(&self, key: &Key, text: &str, outcome: &Members<'_>) -> Change {
        match self.proxy.parked.finish_task(key, digest(written(outcome).0.as_bytes())) {
            Lookup::Found(held) => self.record(&held, text, outcome).await,
            Lookup::Cancelled => Change::Withhold(CANCELLED_TASK.into()),
            Lookup::Unknown => Change::Withhold(UNKNOWN_TASK.into()),
        }
    }

    /// `outcome` has the call's `result` or `error`, and lies within the message `text`.
    async fn record(&self, held: &Held, text: &str, outcome: &Members<'_>) -> Change {
        let (written, is_result) = written(outcome);
        let parsed = (raw::count_values(written) <= MAX_VALUES).then(|| wire::parse(written.as_bytes()).ok());
        let (output, wrapper, is_cut) = match (parsed.flatten(), is_result) {
            (Some(Value::Object(output)), true) => (output, None, false),
            (Some(other), true) => ([("result".into(), other)].into_iter().collect(), Some("result"), false),
            (Some(error), false) => (failure(error), Some("error"), false),
            (None, _) => (as_text(written), None, true),
        };
        match self.proxy.record(held, Some(output), is_cut).await {
            Shown::Unchanged => Change::None,
            Shown::Withheld(why) => Change::Withhold(why),
            // Nothing was written, so there is nothing to replace.
            Shown::Redacted(_) if written == "null" => Change::None,
            Shown::Redacted(redacted) => {
                let shown = wrapper.map_or_else(|| json!(redacted), |key| json!(redacted.get(key)));
                raw::splice(text, written, &shown.to_string()).map_or(Change::Drop, Change::To)
            }
        }
    }
}
