//! What a request's body is. One that could hide something from the policies is refused.

use serde_json::Value;

use super::request::Request;
use crate::front::mcp::message::{self, Frame, Malformed, RESOURCES_READ, TOOLS_CALL};
use crate::model::{Error, Object, json};

pub(super) const FORM: &str = "application/x-www-form-urlencoded";
/// Envoy sets it on every body that it sends.
const PARTIAL: &str = "x-envoy-auth-partial-body";
/// These agree with UTF-8 on a body that is all ASCII.
const ASCII_CHARSETS: [&str; 3] = ["us-ascii", "iso-8859-1", "windows-1252"];

pub(super) enum Content {
    Empty,
    /// JSON that reads as JSON-RPC, with or without a call in it.
    Messages(Frame),
    Other(Value),
}

pub(super) enum Unreadable {
    Refused(Error),
    /// JSON that parsers could read in different ways.
    Malformed(Malformed),
}

impl Content {
    pub fn of(request: &Request<'_>) -> Result<Self, Unreadable> {
        let refused = |reason| Unreadable::Refused(Error::invalid("body", reason));
        let bytes = whole_body(request).map_err(refused)?;
        if bytes.is_empty() {
            return Ok(Self::Empty);
        }
        let media: Vec<_> = request.values("content-type").flat_map(|value| value.split(';')).collect();
        let media: Vec<_> = media.iter().map(|part| part.trim().to_ascii_lowercase()).collect();
        check_encoding(request, &media, bytes).map_err(refused)?;

        // Servers parse JSON whatever the content type says.
        let is_declared = media.iter().any(|part| part.ends_with("/json") || part.ends_with("+json"));
        // Envoy does not mark a body that it cut exactly between two chunks.
        let may_go_on = !request.has("content-length");
        let is_form = media.iter().any(|part| part == FORM);
        if !is_declared && !resembles_json(bytes, may_go_on) {
            return Ok(Self::Other(if is_form {
                form(bytes)
            } else {
                String::from_utf8_lossy(bytes).into()
            }));
        }
        // `curl -d` labels JSON as a form. That is safe only if the body has no form fields.
        if is_form && bytes.iter().any(|byte| b"=&".contains(byte)) {
            return Err(refused("reads both as JSON and as a form; give JSON its own content type"));
        }
        match message::parse(bytes) {
            Ok(frame) => Ok(Self::Messages(frame)),
            Err(malformed) => match str::from_utf8(bytes).map(message::strict_value) {
                Ok(Ok(value)) if !resembles_call(&value) => Ok(Self::Other(value)),
                Ok(Err(worse)) if malformed.id.is_none() => Err(Unreadable::Malformed(worse)),
                _ => Err(Unreadable::Malformed(malformed)),
            },
        }
    }

    pub fn frame(&self) -> Option<&Frame> {
        match self {
            Self::Messages(frame) => Some(frame),
            _ => None,
        }
    }

    /// The body as policies see it.
    pub fn value(&self) -> Result<Option<Value>, Error> {
        match self {
            Self::Empty => Ok(None),
            Self::Other(value) => Ok(Some(value.clone())),
            Self::Messages(frame) => {
                let values = frame.messages.iter().map(|one| message::strict_value(&one.text));
                let mut values: Vec<_> =
                    values.collect::<Result<_, _>>().map_err(|error| Error::invalid("body", error.reason))?;
                Ok(if frame.batch { Some(values.into()) } else { values.pop() })
            }
        }
    }
}

/// The body, unless there is a sign that the server will get more.
pub(super) fn whole_body<'a>(request: &Request<'a>) -> Result<&'a [u8], &'static str> {
    let http = request.http;
    let bytes = match (http.body.as_bytes(), http.raw_body.as_slice()) {
        ([], only) | (only, []) => only,
        _ => return Err("is given both as text and as bytes"),
    };
    if request.values(PARTIAL).any(|partial| partial != "false") {
        return Err("is larger than the max_request_bytes that Envoy sends");
    }
    // Without a length, only these tell a body that is yet to come from none at all.
    let is_expected = !request.has(PARTIAL)
        && !request.has("content-length")
        && (request.has("transfer-encoding")
            || request.has("content-type")
                && !["GET", "HEAD", "OPTIONS", "DELETE"].contains(&http.method.as_str()));
    let is_short = request.values("content-length").any(|length| length.parse() != Ok(bytes.len()))
        || usize::try_from(http.size).is_ok_and(|size| size > bytes.len());
    match bytes {
        [] if is_short || is_expected => Err("was not sent; Envoy needs with_request_body"),
        _ if is_short => Err("was not sent whole"),
        _ => Ok(bytes),
    }
}

fn check_encoding(request: &Request<'_>, media: &[String], bytes: &[u8]) -> Result<(), &'static str> {
    let mut codings = request.values("content-encoding").chain(request.values("grpc-encoding"));
    let is_plain =
        |coding: &str| ["", "identity", "chunked"].iter().any(|plain| coding.eq_ignore_ascii_case(plain));
    if !(codings.all(is_plain) && request.values("transfer-encoding").all(is_plain)) {
        return Err("is compressed");
    }
    let parameters = media.iter().filter_map(|part| part.split_once('='));
    let mut charsets = parameters
        .filter(|(key, _)| key.starts_with("charset"))
        .map(|(_, name)| name.trim_matches([' ', '"']));
    let is_utf8 =
        |name| matches!(name, "utf-8" | "utf8") || ASCII_CHARSETS.contains(&name) && bytes.is_ascii();
    if charsets.all(is_utf8) { Ok(()) } else { Err("is in a charset other than UTF-8") }
}

/// Whether some parser could find a JSON object here, in UTF-16 or UTF-32 as well.
fn resembles_json(bytes: &[u8], may_go_on: bool) -> bool {
    let marks = || bytes.iter().copied().filter(u8::is_ascii_graphic);
    // A gRPC message that is short starts with four zeros, and its length may happen to be a bracket.
    let is_text = !bytes.starts_with(&[0; 4]);
    is_text
        && matches!(marks().next(), None | Some(b'{' | b'['))
        && (may_go_on || marks().zip(marks().skip(1)).any(|pair| pair == (b'{', b'"')))
}

/// Whether a lenient server could find an MCP call in JSON that is no sound JSON-RPC.
fn resembles_call(value: &Value) -> bool {
    let is_call = |method: &Value| {
        [TOOLS_CALL, RESOURCES_READ].iter().any(|known| message::is_alike(&json::text(method), known))
    };
    match value {
        Value::Array(items) => items.iter().any(resembles_call),
        Value::Object(object) => {
            object.iter().any(|(key, value)| message::is_alike(key, "method") && is_call(value))
        }
        _ => false,
    }
}

/// A query or a form as an object. A repeated name has the list of its values.
pub(super) fn form(bytes: &[u8]) -> Value {
    let mut fields = Object::new();
    for (name, value) in url::form_urlencoded::parse(bytes) {
        match fields.entry(name).or_insert(Value::Null) {
            slot @ Value::Null => *slot = value.into(),
            Value::Array(values) => values.push(value.into()),
            slot => *slot = Value::Array(vec![slot.take(), value.into()]),
        }
    }
    fields.into()
}
