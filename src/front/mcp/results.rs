//! What becomes of each message that the server sends. An answer passes only as the answer to a
//! known request, because any other may be a call's result that nobody has judged.

use super::deferred::{digest, task_key};
use super::message::{Id, code, error_reply, join};
use super::outline::Outline;
use super::raw::{self, Members};
use super::relay::{Fate, Link};
use super::requests::{Serial, State};

const NOT_JSON: &str = "the server's answer is not valid JSON";
const NOT_AGAIN: &str =
    "Pathwarden: this result was withheld, redacted or not seen by this proxy, and cannot be sent again";

/// Where a frame came from. The serials are the requests whose answers are due there.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    /// A connection that carries every answer.
    Lines,
    /// The body of an HTTP response that is no success.
    Failure(&'a [Serial]),
    /// Any other body, or an event.
    Response(&'a [Serial]),
    /// An event of a resumed stream, on which the server can send an old answer again.
    Resumed(&'a [Serial]),
}

pub(super) enum Passage {
    Unchanged,
    /// The client gets these frames instead, which may be none.
    Replaced(Vec<String>),
}

pub(super) enum Change {
    None,
    To(String),
    /// With the reason.
    Withhold(String),
    Drop,
}

impl Link {
    pub async fn receive(&self, frame: &[u8], source: Source<'_>) -> Passage {
        // A client may be as lenient as this, so what it could read must be read here.
        let text = String::from_utf8_lossy(frame);
        let (text, mut mended) = (text.trim_start_matches('\u{FEFF}'), None);
        let items = match raw::items(text) {
            Err(_) => raw::items(mended.insert(raw::with_quoted_nan(text))),
            strict => strict,
        };
        let Ok((batch, items)) = items else { return self.receive_unreadable(text, source).await };
        let (mut changes, mut failures) = (Vec::new(), Vec::new());
        for item in &items {
            changes.push(match Members::of(item) {
                Some(members) => self.receive_one(item, &members, source).await,
                None => match self.receive_unreadable(item, source).await {
                    Passage::Unchanged => Change::None,
                    Passage::Replaced(replies) => {
                        failures.extend(replies);
                        Change::Drop
                    }
                },
            });
        }
        if changes.iter().all(|change| matches!(change, Change::None)) {
            return Passage::Unchanged;
        }
        let shown = items.into_iter().zip(changes).filter_map(|(item, change)| match change {
            Change::None => Some(item.into()),
            Change::To(text) => Some(text),
            Change::Withhold(_) | Change::Drop => None,
        });
        Passage::Replaced(join(batch, shown.collect()).into_iter().chain(failures).collect())
    }

    /// A connection that has never carried a call has no result to hide.
    fn is_harmless(&self, source: Source<'_>) -> bool {
        matches!(source, Source::Lines) && !self.requests.lock().has_called
    }

    async fn receive_unreadable(&self, text: &str, source: Source<'_>) -> Passage {
        if !resembles_answer(text) {
            return Passage::Unchanged;
        }
        let outline = Outline::of(text.as_bytes());
        if self.is_harmless(source) && !text.contains("taskId") {
            for id in outline.answered().unwrap_or_default() {
                self.requests.lock().answer(&id, None, false);
            }
            return Passage::Unchanged;
        }
        if outline.begins_as_message() {
            return Passage::Replaced(self.lose(&outline, source, NOT_JSON).await);
        }
        tracing::warn!("the server sent text that is no message but may hold a result; it is dropped");
        Passage::Replaced(Vec::new())
    }

    /// For a frame that cannot be passed on: an error reply for each request that may be waiting on it.
    pub async fn lose(&self, outline: &Outline, source: Source<'_>, why: &str) -> Vec<String> {
        tracing::warn!("{why}");
        let serials = {
            let requests = self.requests.lock();
            match (outline.answered(), source) {
                (Some(ids), _) => ids.iter().filter_map(|id| requests.find(id, source.only())).collect(),
                (None, Source::Lines) => requests.sent(),
                (None, Source::Failure(due) | Source::Response(due) | Source::Resumed(due)) => due.to_vec(),
            }
        };
        self.fail(&serials, why, Fate::Unknown).await
    }

    async fn receive_one(&self, text: &str, members: &Members<'_>, source: Source<'_>) -> Change {
        let has_result = members.has("result");
        let is_answer = has_result
            || members.has("error")
            || !members.has("method") && members.get("result").or(members.get("error")).is_some();
        if !is_answer {
            let is_news =
                members.text("method").is_some_and(|method| method.starts_with("notifications/tasks"));
            let Some(task) = members.get("params").filter(|_| is_news) else { return Change::None };
            let id = Members::of(task).and_then(|task| task.text("taskId"));
            return self.task_news(text, task, &task_key(&self.scope, id.as_deref())).await;
        }
        let id = members.get("id").and_then(Id::of);
        let may_be_complaint = !has_result && !matches!(source, Source::Failure(_));
        let request =
            id.as_ref().and_then(|id| self.requests.lock().answer(id, source.only(), may_be_complaint));
        let Some((asked_id, state)) = request else { return self.unmatched(text, id, has_result, source) };
        let change = match state {
            State::Running { held, may_become_task } => {
                self.call_answered(*held, text, members, may_become_task).await
            }
            State::AboutTask { key, is_result: true } => self.finish_task(&key, text, members).await,
            State::AboutTask { key, is_result: false } => {
                self.task_news(text, members.get("result").unwrap_or_default(), &key).await
            }
            State::Abandoned => Change::Drop,
            State::Judging(_) | State::Other => Change::None,
        };
        match change {
            Change::Withhold(why) => Change::To(error_reply(Some(&asked_id), code::INTERNAL_ERROR, &why)),
            Change::None if !matches!(source, Source::Lines) && !self.scope.is_empty() => {
                let digest = digest(text.as_bytes());
                self.requests.lock().allow_replay(digest);
                Change::None
            }
            change => change,
        }
    }

    fn unmatched(&self, text: &str, id: Option<Id>, has_result: bool, source: Source<'_>) -> Change {
        // A server that refuses a message may not know its id, and some make one up.
        let is_refusal = !has_result && (id.is_none() || matches!(source, Source::Failure(_)));
        if is_refusal || self.is_harmless(source) {
            return Change::None;
        }
        if let (Source::Resumed(_), Some(id)) = (source, id) {
            let digest = digest(text.as_bytes());
            return match self.requests.lock().may_replay(&digest) {
                true => Change::None,
                false => Change::To(error_reply(Some(&id), code::INTERNAL_ERROR, NOT_AGAIN)),
            };
        }
        tracing::warn!("the server sent an answer to no open request; it is dropped");
        Change::Drop
    }
}

impl<'a> Source<'a> {
    /// The only requests that it can answer, if it cannot answer them all.
    fn only(self) -> Option<&'a [Serial]> {
        match self {
            Self::Failure(due) | Self::Resumed(due) => Some(due),
            Self::Lines | Self::Response(_) => None,
        }
    }
}

/// Whether text that is no message may be an answer, or one line of an answer.
fn resembles_answer(text: &str) -> bool {
    let has_key = |key: &&str| text.split(*key).skip(1).any(|rest| rest.trim_start().starts_with(':'));
    ["\"result\"", "\"error\""].iter().any(has_key) || text.trim_start().starts_with('"') && has_key(&"\"")
}
