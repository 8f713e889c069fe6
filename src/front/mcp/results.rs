//! What becomes of each message that the server sends: a call's result is recorded before the
//! client sees it, and all else passes as it is.

use serde_json::{Value, json};

use super::held::{Held, Shown, as_text, failure};
use super::link::Link;
use super::message::{Id, code, error_reply, join};
use super::parked::{Key, Lookup, task_key};
use super::raw::{self, Members};
use super::requests::State;
use crate::model::wire;

pub(super) enum Passage {
    Unchanged,
    /// The client gets these frames instead, which may be none.
    Replaced(Vec<String>),
}

enum Change {
    None,
    To(String),
    /// With the reason.
    Withhold(String),
    Drop,
}

impl Link {
    /// `may_be_replay` is for a stream on which the server can send an old answer again.
    pub async fn receive(&self, frame: &[u8], may_be_replay: bool) -> Passage {
        // A client may be as lenient as this, so what it could read must be read here.
        let text = String::from_utf8_lossy(frame);
        let text = text.trim_start_matches('\u{FEFF}');
        let Ok((batch, items)) = raw::items(text) else {
            if text.contains("\"result\"") && text.contains("\"id\"") && self.requests.lock().has_running() {
                return Passage::Replaced(self.lose_answer("the server's answer is not valid JSON").await);
            }
            return Passage::Unchanged;
        };
        let mut changes = Vec::new();
        for item in &items {
            changes.push(self.receive_one(item, may_be_replay).await);
        }
        if changes.iter().all(|change| matches!(change, Change::None)) {
            return Passage::Unchanged;
        }
        let shown = items.into_iter().zip(changes).filter_map(|(item, change)| match change {
            Change::None => Some(item.into()),
            Change::To(text) => Some(text),
            Change::Withhold(_) | Change::Drop => None,
        });
        Passage::Replaced(Vec::from_iter(join(batch, shown.collect())))
    }

    /// For a frame that cannot be read, and may be the answer to any call: fails them all.
    pub async fn lose_answer(&self, why: &str) -> Vec<String> {
        tracing::warn!("{why}");
        let (ids, calls): (Vec<_>, Vec<_>) = self.requests.lock().abandon_running().into_iter().unzip();
        self.proxy.record_unfinished(calls, why).await;
        ids.iter()
            .map(|id| error_reply(Some(id), code::INTERNAL_ERROR, &format!("Pathwarden: {why}")))
            .collect()
    }

    async fn receive_one(&self, text: &str, may_be_replay: bool) -> Change {
        let Some(members) = Members::of(text) else { return Change::None };
        if members.get("result").or(members.get("error")).is_none() {
            let is_news =
                members.text("method").is_some_and(|method| method.starts_with("notifications/tasks"));
            let Some(task) = members.object("params").filter(|_| is_news) else { return Change::None };
            let Some(id) = task.text("taskId") else { return Change::None };
            return self.task_news(text, &task, &task_key(&self.scope, &id)).await;
        }
        let Some(id) = members.get("id").and_then(Id::of) else { return Change::None };
        let request = {
            let mut requests = self.requests.lock();
            if may_be_replay && !requests.may_replay(&id) {
                let why = "Pathwarden: this result was withheld or redacted, and cannot be sent again";
                return Change::To(error_reply(Some(&id), code::INTERNAL_ERROR, why));
            }
            match requests.answer(&id) {
                Some(request) => request,
                None => return if requests.has_forgotten { Change::Drop } else { Change::None },
            }
        };
        let result = || members.object("result").unwrap_or_default();
        let change = match request.state {
            State::Running { held, may_become_task } => {
                match self.park(*held, &result(), may_become_task).await {
                    Some(held) => self.record(&held, text, &members).await,
                    None => Change::None,
                }
            }
            State::AboutTask { key, is_result: true } => self.finish_task(&key, text, &members).await,
            State::AboutTask { key, is_result: false } => self.task_news(text, &result(), &key).await,
            State::Abandoned => Change::Drop,
            State::Judging(_) | State::Other => Change::None,
        };
        if !matches!(change, Change::None) && !self.scope.is_empty() {
            self.requests.lock().forbid_replay(&id);
        }
        match change {
            Change::Withhold(why) => Change::To(error_reply(Some(&request.id), code::INTERNAL_ERROR, &why)),
            change => change,
        }
    }

    /// Keeps a call that is not over held. Gives back one that is.
    async fn park(&self, held: Held, result: &Members<'_>, may_become_task: bool) -> Option<Held> {
        let parked = &self.proxy.parked;
        // A client of an older revision would show this, whatever else the result says.
        if result.get("content").or(result.get("contents")).is_some_and(|content| content != "[]") {
            return Some(held);
        }
        let task_id = match result.text("resultType").as_deref() {
            Some("input_required") => {
                let displaced = parked.await_input(held, result.text("requestState").as_deref());
                self.proxy.record_unfinished(displaced, "the call waited for input for too long").await;
                return None;
            }
            Some("task") => result.text("taskId").or_else(|| result.object("task")?.text("taskId")),
            _ => result.object("task").filter(|_| may_become_task).and_then(|task| task.text("taskId")),
        };
        let Some(task_id) = task_id else { return Some(held) };
        let displaced = parked.run_as_task(task_key(&self.scope, &task_id), held);
        self.proxy.record_unfinished(displaced, "the call's result was never fetched").await;
        None
    }

    /// `task` is an MCP task's state, within the message `text`.
    async fn task_news(&self, text: &str, task: &Members<'_>, key: &Key) -> Change {
        let has_outcome = task.get("result").or(task.get("error")).is_some_and(|outcome| outcome != "null");
        if has_outcome {
            return self.finish_task(key, text, task).await;
        }
        // A failed task of 2025-11-25 still has a result to fetch.
        if task.text("status").as_deref() == Some("cancelled")
            && let Lookup::Found(held) = self.proxy.parked.finish_task(key)
        {
            self.proxy.record_unfinished([held], "the call was cancelled").await;
        }
        Change::None
    }

    async fn finish_task(&self, key: &Key, text: &str, outcome: &Members<'_>) -> Change {
        match self.proxy.parked.finish_task(key) {
            Lookup::Found(held) => self.record(&held, text, outcome).await,
            Lookup::Unknown => Change::None,
            Lookup::MaybeForgotten => {
                Change::Withhold("Pathwarden no longer knows the call behind this task.".into())
            }
        }
    }

    /// `outcome` has the call's `result` or `error`, and lies within the message `text`.
    async fn record(&self, held: &Held, text: &str, outcome: &Members<'_>) -> Change {
        let result = outcome.get("result").filter(|result| *result != "null");
        let written = result.or(outcome.get("error")).unwrap_or("null");
        let (output, wrapper, is_cut) = match (wire::parse(written.as_bytes()), result) {
            (Ok(Value::Object(output)), Some(_)) => (output, None, false),
            (Ok(other), Some(_)) => ([("result".into(), other)].into_iter().collect(), Some("result"), false),
            (Ok(error), None) => (failure(error), Some("error"), false),
            (Err(_), _) => (as_text(written), None, true),
        };
        match self.proxy.record(held, Some(output), is_cut).await {
            Shown::Unchanged => Change::None,
            Shown::Withheld(why) => Change::Withhold(why),
            Shown::Redacted(redacted) => {
                let shown = wrapper.map_or_else(|| json!(redacted), |key| json!(redacted.get(key)));
                raw::splice(text, written, &shown.to_string()).map_or(Change::None, Change::To)
            }
        }
    }
}
