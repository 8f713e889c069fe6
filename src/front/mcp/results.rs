//! What becomes of each message that the server sends. An answer passes only as the answer to a
//! known request, because any other may be a call's result that nobody has judged.

use super::deferred::{digest, task_key};
use super::envelope::Envelope;
use super::message::{Id, code, error_reply, join};
use super::raw::{self, Members};
use super::relay::{Delivery, Relay};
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

/// What the client gets in place of a frame from the server.
pub(super) enum FrameEdit {
    Unchanged,
    /// These frames, which may be none.
    Replaced(Vec<String>),
}

/// What the client gets in place of one message of that frame.
pub(super) enum Edit {
    Unchanged,
    Replaced(String),
    /// An error reply with this reason.
    Withhold(String),
    Drop,
}

impl Relay {
    pub async fn receive(&self, frame: &[u8], source: Source<'_>) -> FrameEdit {
        // Some clients accept bad UTF-8, a byte order mark or NaN, so such frames must be judged too.
        let text = String::from_utf8_lossy(frame);
        let (text, mut mended) = (text.trim_start_matches('\u{FEFF}'), None);
        let items = match raw::items(text) {
            Err(_) => raw::items(mended.insert(raw::with_quoted_nan(text))),
            strict => strict,
        };
        let Ok((batch, items)) = items else { return self.receive_unreadable(text, source).await };
        let (mut edits, mut failures) = (Vec::new(), Vec::new());
        for item in &items {
            edits.push(match Members::of(item) {
                Some(members) => self.receive_one(item, &members, source).await,
                None => match self.receive_unreadable(item, source).await {
                    FrameEdit::Unchanged => Edit::Unchanged,
                    FrameEdit::Replaced(replies) => {
                        failures.extend(replies);
                        Edit::Drop
                    }
                },
            });
        }
        if edits.iter().all(|edit| matches!(edit, Edit::Unchanged)) {
            return FrameEdit::Unchanged;
        }
        let shown = items.into_iter().zip(edits).filter_map(|(item, edit)| match edit {
            Edit::Unchanged => Some(item.into()),
            Edit::Replaced(text) => Some(text),
            Edit::Withhold(_) | Edit::Drop => None,
        });
        FrameEdit::Replaced(join(batch, shown.collect()).into_iter().chain(failures).collect())
    }

    /// A connection that has never carried a call has no result to hide.
    fn is_harmless(&self, source: Source<'_>) -> bool {
        matches!(source, Source::Lines) && !self.requests.lock().has_called
    }

    async fn receive_unreadable(&self, text: &str, source: Source<'_>) -> FrameEdit {
        if !resembles_answer(text) {
            return FrameEdit::Unchanged;
        }
        let envelope = Envelope::of(text.as_bytes());
        if self.is_harmless(source) && !text.contains("taskId") {
            for id in envelope.answered().unwrap_or_default() {
                self.requests.lock().answer(&id, None, false);
            }
            return FrameEdit::Unchanged;
        }
        if envelope.begins_as_message() {
            return FrameEdit::Replaced(self.drop_frame(&envelope, source, NOT_JSON).await);
        }
        tracing::warn!("the server sent text that is no message but may hold a result; it is dropped");
        FrameEdit::Replaced(Vec::new())
    }

    /// For a frame that cannot be passed on: an error reply for each request that may be waiting on it.
    pub async fn drop_frame(&self, envelope: &Envelope, source: Source<'_>, why: &str) -> Vec<String> {
        tracing::warn!("{why}");
        let serials = {
            let requests = self.requests.lock();
            match (envelope.answered(), source) {
                (Some(ids), _) => ids.iter().filter_map(|id| requests.find(id, source.only())).collect(),
                (None, Source::Lines) => requests.sent(),
                (None, Source::Failure(due) | Source::Response(due) | Source::Resumed(due)) => due.to_vec(),
            }
        };
        self.fail(&serials, why, Delivery::Unknown).await
    }

    async fn receive_one(&self, text: &str, members: &Members<'_>, source: Source<'_>) -> Edit {
        let has_result = members.has("result");
        let is_answer = has_result
            || members.has("error")
            || !members.has("method") && members.get("result").or(members.get("error")).is_some();
        if !is_answer {
            let method = members.text("method").unwrap_or_default();
            if method == "notifications/tools/list_changed" {
                self.catalog.lock().outdate();
            }
            let is_status = method.starts_with("notifications/tasks");
            let Some(task) = members.get("params").filter(|_| is_status) else { return Edit::Unchanged };
            let id = Members::of(task).and_then(|task| task.text("taskId"));
            return self.task_status(text, task, &task_key(&self.scope, id.as_deref())).await;
        }
        let id = members.get("id").and_then(Id::of);
        let ambiguous = !has_result && !matches!(source, Source::Failure(_));
        let request = id.as_ref().and_then(|id| self.requests.lock().answer(id, source.only(), ambiguous));
        let Some((asked_id, state)) = request else { return self.unmatched(text, id, has_result, source) };
        let edit = match state {
            State::Running(held, round) => self.call_answered(*held, round, text, members).await,
            State::AboutTask { key, is_result: true } => self.finish_task(&key, text, members).await,
            State::AboutTask { key, is_result: false } => {
                self.task_status(text, members.get("result").unwrap_or_default(), &key).await
            }
            State::Abandoned => Edit::Drop,
            State::Listing { is_first } => {
                self.note_page(members.get("result"), is_first);
                Edit::Unchanged
            }
            State::Own(asker) => {
                // It may have stopped waiting.
                let _ = asker.send(text.into());
                Edit::Drop
            }
            State::Judging(_) | State::Other => Edit::Unchanged,
        };
        match edit {
            Edit::Withhold(why) => Edit::Replaced(error_reply(Some(&asked_id), code::INTERNAL_ERROR, &why)),
            Edit::Unchanged if !matches!(source, Source::Lines) && !self.scope.is_empty() => {
                let digest = digest(text.as_bytes());
                self.requests.lock().allow_replay(digest);
                Edit::Unchanged
            }
            edit => edit,
        }
    }

    fn unmatched(&self, text: &str, id: Option<Id>, has_result: bool, source: Source<'_>) -> Edit {
        // A server that refuses a message may not know its id, and some make one up.
        let is_refusal = !has_result && (id.is_none() || matches!(source, Source::Failure(_)));
        if is_refusal || self.is_harmless(source) {
            return Edit::Unchanged;
        }
        if let (Source::Resumed(_), Some(id)) = (source, id) {
            let digest = digest(text.as_bytes());
            let refusal = || Edit::Replaced(error_reply(Some(&id), code::INTERNAL_ERROR, NOT_AGAIN));
            return if self.requests.lock().may_replay(&digest) { Edit::Unchanged } else { refusal() };
        }
        tracing::warn!("the server sent an answer to no open request; it is dropped");
        Edit::Drop
    }
}

impl<'a> Source<'a> {
    /// The requests that a frame from this source may answer; `None` means any.
    fn only(self) -> Option<&'a [Serial]> {
        match self {
            Self::Failure(due) | Self::Resumed(due) => Some(due),
            Self::Lines | Self::Response(_) => None,
        }
    }
}

pub(super) fn too_long(limit: usize) -> String {
    format!("the server sent a message past the limit of {limit} bytes (--max-message-bytes)")
}

/// Whether text that is no message may be an answer, or one line of an answer.
fn resembles_answer(text: &str) -> bool {
    let has_key = |key: &&str| text.split(*key).skip(1).any(|rest| rest.trim_start().starts_with(':'));
    ["\"result\"", "\"error\""].iter().any(has_key) || text.trim_start().starts_with('"') && has_key(&"\"")
}
