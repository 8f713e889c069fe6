//! Reads what an MCP client sends, and writes the replies that refuse it. No I/O.
//!
//! The server gets the client's own bytes, so a frame that another parser could read differently
//! is refused: what was judged must be what runs.

#[cfg(test)]
mod tests;

use std::collections::HashSet;

use serde_json::{Value, json};
use unicode_normalization::UnicodeNormalization;

use super::raw::{self, Members};
use crate::model::json::excerpt;
use crate::model::wire::{self, Unparsed};
use crate::model::{ApprovalState, Behavior, Error, EvalResult, Event, Object, StepType};

pub(crate) const TOOLS_CALL: &str = "tools/call";
pub(crate) const RESOURCES_READ: &str = "resources/read";
pub(super) const TASKS_RESULT: &str = "tasks/result";
const TASK_METHODS: [&str; 3] = ["tasks/get", TASKS_RESULT, "tasks/cancel"];
/// From this revision on, every result says what kind it is.
pub(super) const TYPED_RESULTS_SINCE: &str = "2026-07-28";
const MAX_BATCH: usize = 1_000;
const MAX_ID_BYTES: usize = 1_024;
/// For all the calls of a frame. Each value takes up to a few hundred bytes once parsed.
const MAX_ARGUMENT_VALUES: usize = 250_000;

/// JSON-RPC error codes.
pub(crate) mod code {
    pub const PARSE_ERROR: i32 = -32700;
    pub const INVALID_REQUEST: i32 = -32600;
    pub const METHOD_NOT_FOUND: i32 = -32601;
    pub const INVALID_PARAMS: i32 = -32602;
    pub const INTERNAL_ERROR: i32 = -32603;
    pub const HEADER_MISMATCH: i32 = -32020;
    /// Ours, outside the range that JSON-RPC and MCP reserve.
    pub const BLOCKED: i32 = -31403;
}

/// One line or HTTP body.
#[derive(Debug)]
pub(crate) struct Frame {
    /// It was written as a list, so its replies are one too.
    pub batch: bool,
    /// Never empty.
    pub messages: Vec<Message>,
}

/// A request, a notification, or the client's response to a request of the server.
#[derive(Debug)]
pub(crate) struct Message {
    /// As it was written.
    pub text: String,
    pub id: Option<Id>,
    /// `None` in a response.
    pub method: Option<String>,
    /// Its scalars, and those of `_meta`. Lists and objects are null: only what is judged is parsed whole.
    pub params: Object,
    /// Set if the message must be judged, whether or not it has an id.
    pub call: Option<ToolCall>,
    has_null_id: bool,
    has_outcome: bool,
}

/// A request id, as the JSON text that it was written in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Id(String);

/// A `tools/call`, or a `resources/read`, which counts as a tool of that name with the argument `uri`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ToolCall {
    pub name: String,
    pub arguments: Object,
    pub reads_resource: bool,
}

/// Why a frame was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub(crate) struct Malformed {
    pub code: i32,
    pub reason: String,
    /// The request's id, if it can be told.
    pub id: Option<Id>,
}

impl Malformed {
    pub fn new(code: i32, reason: impl Into<String>) -> Self {
        Self { code, reason: reason.into(), id: None }
    }

    pub fn too_long(limit: usize) -> Self {
        invalid(format!("it is past the limit of {limit} bytes (--max-message-bytes)"))
    }

    /// The JSON-RPC error to answer with.
    pub fn reply(&self) -> String {
        error_reply(self.id.as_ref(), self.code, &format!("Pathwarden refused this message: {}", self.reason))
    }
}

/// Reads one line of a stream, with or without its line ending.
pub(crate) fn parse_line(line: &[u8]) -> Result<Frame, Malformed> {
    let line = line.trim_ascii_end();
    let frame = parse(line)?;
    // To JSON it is white space, but some servers end a line there and would find another message.
    if line.contains(&b'\r') {
        let id = frame.messages.first().filter(|_| !frame.batch).and_then(Message::request_id).cloned();
        return Err(Malformed { id, ..invalid("it has a carriage return inside the line") });
    }
    Ok(frame)
}

/// Reads an HTTP body.
pub(crate) fn parse(bytes: &[u8]) -> Result<Frame, Malformed> {
    let text = str::from_utf8(bytes).map_err(|_| Malformed::new(code::PARSE_ERROR, "it is not UTF-8"))?;
    let (batch, items) = raw::items(text).map_err(not_json)?;
    if !(1..=MAX_BATCH).contains(&items.len()) {
        return Err(invalid(format!("a batch must have 1 to {MAX_BATCH} messages")));
    }
    let mut room = MAX_ARGUMENT_VALUES;
    let read = |text| {
        let members = Members::of(text).ok_or_else(|| invalid("a message must be a JSON object"))?;
        Message::read(text, &members, &mut room).map_err(|malformed| {
            let is_request = !batch && members.get("result").or(members.get("error")).is_none();
            Malformed { id: members.get("id").filter(|_| is_request).and_then(Id::of_request), ..malformed }
        })
    };
    Ok(Frame { batch, messages: items.into_iter().map(read).collect::<Result<_, _>>()? })
}

/// Any JSON value in which no object has a key twice.
pub(crate) fn strict_value(text: &str) -> Result<Value, Malformed> {
    let value = wire::parse(text.as_bytes()).map_err(|unparsed| match unparsed {
        Unparsed::TooDeep => invalid("it nests too deeply"),
        Unparsed::Malformed(error) => not_json(error),
    })?;
    raw::check_structure(text).map_err(invalid)?;
    Ok(value)
}

impl Frame {
    /// Refuses a frame whose answers could not be told from those to other requests.
    pub(super) fn answerable(self) -> Result<Self, Malformed> {
        for message in &self.messages {
            match &message.method {
                None if !message.has_outcome => {
                    return Err(invalid("a message must have `method`, `result` or `error`"));
                }
                Some(method) if message.has_null_id && !method.starts_with("notifications/") => {
                    return Err(invalid("the `id` of a request must not be null"));
                }
                _ => {}
            }
        }
        Ok(self)
    }
}

impl Message {
    /// `room` is how many values its arguments may have. Those that they do have are subtracted.
    fn read(text: &str, members: &Members<'_>, room: &mut usize) -> Result<Self, Malformed> {
        raw::check_structure(text).map_err(invalid)?;
        refuse_lookalikes(members.keys(), &["jsonrpc", "id", "method", "params"])?;
        let method = match members.get("method").map(scalar) {
            Some(Value::String(method)) => Some(method),
            Some(_) => return Err(invalid("`method` must be text")),
            None => None,
        };
        refuse_lookalikes(method.iter(), &[TOOLS_CALL, RESOURCES_READ])?;
        refuse_lookalikes(method.iter(), &TASK_METHODS)?;
        let id = members.get("id").and_then(Id::of_request);
        if method.is_some() && id.is_none() && members.has("id") {
            return Err(invalid(format!("`id` must be a number, or text of at most {MAX_ID_BYTES} bytes")));
        }
        let written = members.object("params").unwrap_or_default();
        let mut params = scalars(&written);
        if let Some(meta) = written.object("_meta") {
            params.insert("_meta".into(), scalars(&meta).into());
        }
        let call = match method.as_deref() {
            Some(method @ (TOOLS_CALL | RESOURCES_READ)) => Some(ToolCall::read(method, &written, room)?),
            _ => None,
        };
        let has_null_id = members.get("id") == Some("null");
        let has_outcome = members.get("result").or(members.get("error")).is_some();
        let message = Self { text: text.into(), id, method, params, call, has_null_id, has_outcome };
        if message.is_about_task() {
            refuse_lookalikes(written.keys(), &["taskId"])?;
        }
        Ok(message)
    }

    /// Whether its answer may hold the outcome of an MCP task.
    pub(super) fn is_about_task(&self) -> bool {
        self.method.as_deref().is_some_and(|method| TASK_METHODS.contains(&method))
    }

    /// The id that a reply must carry, if the message wants one.
    pub fn request_id(&self) -> Option<&Id> {
        self.id.as_ref().filter(|_| self.method.is_some())
    }

    /// A text member of `params._meta`, such as `traceparent`.
    pub fn meta(&self, key: &str) -> Option<&str> {
        self.params.get("_meta")?.get(key)?.as_str()
    }

    /// The reply to a message that is not forwarded; a notification gets none. A tool call gets a
    /// failed result, which clients show to the model. `revision` is the `MCP-Protocol-Version` header.
    pub fn denial(&self, why: &str, revision: Option<&str>) -> Option<String> {
        let id = self.request_id()?;
        if self.method.as_deref() != Some(TOOLS_CALL) {
            return Some(error_reply(Some(id), code::BLOCKED, why));
        }
        let revision = self.meta("io.modelcontextprotocol/protocolVersion").or(revision);
        let content = json!([{"type": "text", "text": why}]);
        let result = match revision {
            Some(revision) if revision >= TYPED_RESULTS_SINCE => {
                json!({"resultType": "complete", "content": content, "isError": true})
            }
            _ => json!({"content": content, "isError": true}),
        };
        Some(format!(r#"{{"jsonrpc":"2.0","id":{},"result":{result}}}"#, id.0))
    }
}

impl ToolCall {
    fn read(method: &str, params: &Members<'_>, room: &mut usize) -> Result<Self, Malformed> {
        let bad = |reason: String| Malformed::new(code::INVALID_PARAMS, reason);
        refuse_lookalikes(params.keys(), &["name", "arguments", "uri"])?;
        let reads_resource = method == RESOURCES_READ;
        let key = if reads_resource { "uri" } else { "name" };
        // Parsers drop or stop at such characters, and would arrive at another name.
        let is_plain = |text: &String| {
            !text.is_empty()
                && text.trim() == text.as_str()
                && !text.contains(|c: char| c.is_control() || c == '\u{FFFD}')
        };
        let target = params.get(key).map(scalar).and_then(|target| target.as_str().map(String::from));
        let Some(target) = target.filter(is_plain) else {
            let reason = format!("`params.{key}` must be text, without control characters or outer spaces");
            return Err(bad(reason));
        };
        if reads_resource {
            let arguments = Object::from_iter([("uri".into(), target.into())]);
            return Ok(Self { name: RESOURCES_READ.into(), arguments, reads_resource });
        }
        let written = params.get("arguments").unwrap_or("null");
        let too_many = || bad(format!("its arguments are past the limit of {MAX_ARGUMENT_VALUES} values"));
        *room = room.checked_sub(raw::count_values(written)).ok_or_else(too_many)?;
        let arguments = match wire::parse(written.as_bytes()) {
            Ok(Value::Object(arguments)) => arguments,
            Ok(Value::Null) => Object::new(),
            _ => return Err(bad("`params.arguments` must be an object".into())),
        };
        let mut seen = HashSet::new();
        if let Some(twin) = arguments.keys().find(|key| !seen.insert(folded(key).collect::<String>())) {
            return Err(bad(format!("the argument {:?} differs from another only in case", excerpt(twin))));
        }
        Ok(Self { name: target, arguments, reads_resource })
    }

    /// The call as a `step.unknown`, which the decider classifies by the inventory.
    pub fn behavior(&self, agent_id: &str, task_id: &str) -> Behavior {
        let mut step = Behavior::new(agent_id, task_id, StepType::Unknown, &self.name);
        step.input = Some(self.arguments.clone());
        step.event = Some(Event::ToolCall);
        step
    }
}

impl Id {
    /// `None` unless the JSON text is a string or a number.
    pub fn of(text: &str) -> Option<Self> {
        let is_scalar = text.starts_with(|c: char| c == '"' || c == '-' || c.is_ascii_digit());
        is_scalar.then(|| Self(text.into()))
    }

    /// Only a request's id has a limit: a server may echo it with escapes, at several times the length.
    pub(super) fn of_request(text: &str) -> Option<Self> {
        Self::of(text).filter(|_| text.len() <= MAX_ID_BYTES)
    }

    /// Equal for equal ids, however a string is escaped.
    pub fn exact(&self) -> String {
        match wire::parse(self.0.as_bytes()) {
            Ok(text @ Value::String(_)) => text.to_string(),
            _ => self.0.clone(),
        }
    }

    /// Equal for ids that a server may turn into each other: `7`, `7.0` and `"7"`, or two
    /// integers that round to one double.
    pub fn loose(&self) -> String {
        let exact = self.exact();
        exact.trim_matches('"').parse::<f64>().map_or(exact, |number| format!("{:e}", number + 0.0))
    }

    /// As `loose`, after a server has made an integer of it: `7` for `7.5`.
    pub(super) fn truncated(&self) -> String {
        self.0.parse::<f64>().map_or_else(|_| self.loose(), |number| format!("{:e}", number.trunc() + 0.0))
    }
}

pub(crate) fn error_reply(id: Option<&Id>, code: i32, message: &str) -> String {
    let (id, error) = (id.map_or("null", |id| &id.0), json!({"code": code, "message": message}));
    format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{error}}}"#)
}

/// Messages as the text of one frame; `None` if there are none.
pub(crate) fn join(batch: bool, mut messages: Vec<String>) -> Option<String> {
    if batch && !messages.is_empty() { Some(format!("[{}]", messages.join(","))) } else { messages.pop() }
}

/// Tells the model why its call was blocked.
pub(crate) fn why_blocked(result: &EvalResult) -> String {
    let mut text = String::from("Blocked by Pathwarden. The call was not made.");
    for policy in result.violations() {
        text.push_str(&format!("\n- {}: {}", policy.name, policy.reason().unwrap_or("violated")));
    }
    if let Some(approval) = &result.approval {
        text.push_str(&match approval.state {
            ApprovalState::Pending => {
                format!("\nIt requires approval, and {} is still pending.", approval.id)
            }
            ApprovalState::Denied => match &approval.resolution {
                Some(resolution) => format!("\nIt requires approval, which was denied: {resolution}"),
                None => "\nIt requires approval, which was denied.".into(),
            },
            _ => "\nIt requires approval, which was not given in time.".into(),
        });
    }
    text
}

/// Tells the model that its call was blocked for want of a decision.
pub(crate) fn why_undecided(error: &Error) -> String {
    format!("Blocked by Pathwarden. The call was not made, because it could not be judged: {error}")
}

fn invalid(reason: impl Into<String>) -> Malformed {
    Malformed::new(code::INVALID_REQUEST, reason)
}

fn not_json(error: serde_json::Error) -> Malformed {
    Malformed::new(code::PARSE_ERROR, format!("it is not one JSON value: {error}"))
}

/// The value of valid JSON `text`, or null if it is a list or an object.
fn scalar(text: &str) -> Value {
    if text.starts_with(['{', '[']) { Value::Null } else { wire::parse(text.as_bytes()).unwrap_or_default() }
}

fn scalars(members: &Members<'_>) -> Object {
    members.keys().filter_map(|key| Some((key.clone(), scalar(members.get(key)?)))).collect()
}

/// What a lenient parser may make of a key: Go's ignores case (and takes `ſ` for `s`), C's stop at a NUL.
fn folded(text: &str) -> impl Iterator<Item = char> {
    text.nfkc().take_while(|&c| c != '\0').flat_map(char::to_uppercase).flat_map(char::to_lowercase)
}

/// Whether a lenient server could take `word` for `known`.
pub(crate) fn is_alike(word: &str, known: &str) -> bool {
    folded(word).filter(|c| c.is_alphanumeric()).eq(folded(known).filter(|c| c.is_alphanumeric()))
}

fn refuse_lookalikes<'a>(words: impl Iterator<Item = &'a String>, known: &[&str]) -> Result<(), Malformed> {
    for word in words.filter(|word| !known.contains(&word.as_str())) {
        if let Some(known) = known.iter().find(|known| is_alike(word, known)) {
            return Err(invalid(format!("a server could take {:?} for `{known}`", excerpt(word))));
        }
    }
    Ok(())
}
