//! What an answer means for its call: an output, which is recorded before the client sees it, or
//! word that the call goes on.

use serde_json::{Value, json};

use super::Proxy;
use super::deferred::{Key, Round, digest, task_key};
use super::raw::{self, Members};
use super::relay::Relay;
use super::results::Edit;
use crate::governed::{Held, Output, error_output};
use crate::model::{Object, wire};

/// A result with more values is recorded as text: each takes up to a few hundred bytes once parsed.
const MAX_VALUES: usize = 1_000_000;
/// The members of an interim result, which only says that the call goes on. Any other is output.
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

/// Whether an interim result also carries output, which a client of an older revision would show.
fn has_output(result: &Members<'_>) -> bool {
    let is_empty = |key| matches!(result.get(key), Some("null" | "[]" | "{}" | "false"));
    result.keys().any(|key| !INTERIM_MEMBERS.contains(&key.as_str()) && !is_empty(key))
}

/// The text of the `result`, or else of the `error`, and whether it is the former.
fn written<'a>(outcome: &Members<'a>) -> (&'a str, bool) {
    let is_result = outcome.has("result");
    (outcome.get(if is_result { "result" } else { "error" }).unwrap_or("null"), is_result)
}

impl Relay {
    /// Records the call, or keeps it held if it is not over. `answer` is the message `text`.
    pub async fn call_answered(&self, held: Held, round: Round, text: &str, answer: &Members<'_>) -> Edit {
        let Proxy { deferred, governor, .. } = &*self.proxy;
        let result = answer.object("result").unwrap_or_default();
        let task = result.object("task").unwrap_or_default();
        let is_interim = !has_output(&result) && !has_output(&task);
        let task_id = match result.text("resultType").as_deref() {
            Some("input_required") if is_interim => {
                let displaced = deferred.await_input(held, round, result.text("requestState").as_deref());
                governor.record_unfinished(displaced, "the call waited for input for too long").await;
                return Edit::Unchanged;
            }
            Some("task") => result.text("taskId").or_else(|| task.text("taskId")),
            _ => task.text("taskId").filter(|_| round.may_become_task),
        };
        let Some(task_id) = task_id else { return self.record(&held, text, answer).await };
        let key = task_key(&self.scope, Some(&task_id));
        let displaced = deferred.run_as_task(key, held);
        governor.record_unfinished(displaced, "the call's result was never fetched").await;
        if is_interim { Edit::Unchanged } else { self.finish_task(&key, text, answer).await }
    }

    /// `task` is an MCP task's state, within the message `text`.
    pub async fn task_status(&self, text: &str, task: &str, key: &Key) -> Edit {
        let task = match Members::of(task) {
            Some(task) => task,
            None if ["", "null"].contains(&task) => return Edit::Unchanged,
            None => return Edit::Withhold("Pathwarden cannot read the state of this task.".into()),
        };
        if task.has("result") || task.has("error") {
            return self.finish_task(key, text, &task).await;
        }
        // A failed task of 2025-11-25 still has a result to fetch.
        if task.text("status").as_deref() == Some("cancelled") {
            let call = self.proxy.deferred.cancel_task(key);
            self.proxy.governor.record_unfinished(call, "the call was cancelled").await;
        }
        Edit::Unchanged
    }

    pub async fn finish_task(&self, key: &Key, text: &str, outcome: &Members<'_>) -> Edit {
        match self.proxy.deferred.finish_task(key, digest(written(outcome).0.as_bytes())) {
            Ok(held) => self.record(&held, text, outcome).await,
            Err(why) => Edit::Withhold(why.into()),
        }
    }

    /// `outcome` has the call's `result` or `error`, and lies within the message `text`.
    async fn record(&self, held: &Held, text: &str, outcome: &Members<'_>) -> Edit {
        let (written, is_result) = written(outcome);
        let parsed = (raw::count_values(written) <= MAX_VALUES).then(|| wire::parse(written.as_bytes()).ok());
        let as_text = || Object::from_iter([("content".into(), json!([{"type": "text", "text": written}]))]);
        let (output, wrapper, is_cut) = match (parsed.flatten(), is_result) {
            (Some(Value::Object(output)), true) => (output, None, false),
            (Some(other), true) => ([("result".into(), other)].into_iter().collect(), Some("result"), false),
            (Some(error), false) => (error_output(error), Some("error"), false),
            (None, _) => (as_text(), None, true),
        };
        match self.proxy.governor.complete(held, Some(output), is_cut).await {
            Output::Unchanged => Edit::Unchanged,
            Output::Withheld(why) => Edit::Withhold(why),
            // Nothing was written, so there is nothing to replace.
            Output::Redacted(_) if written == "null" => Edit::Unchanged,
            Output::Redacted(redacted) => {
                let shown = wrapper.map_or_else(|| json!(redacted), |key| json!(redacted.get(key)));
                raw::splice(text, written, &shown.to_string()).map_or(Edit::Drop, Edit::Replaced)
            }
        }
    }
}
