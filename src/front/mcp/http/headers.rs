//! Which headers are checked, passed on or changed. Nothing is decided on a header.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::Refusal;
use crate::front::mcp::message::{Frame, Malformed, Message, ToolCall, code};
use crate::model::json;

pub(super) const SESSION_ID: &str = "mcp-session-id";
pub(super) const TASK_ID: &str = "x-pathwarden-task-id";
const NAME: &str = "mcp-name";

/// These describe one connection, or a body that may be changed.
const HOP_BY_HOP: &[&str] = &[
    "connection",
    "content-length",
    "expect",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// A header that the proxy and the server must not read differently.
pub(super) fn only<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>, Refusal> {
    let mut values = headers.get_all(name).iter().map(HeaderValue::to_str);
    match (values.next(), values.next()) {
        (None, _) => Ok(None),
        (Some(Ok(value)), None) => Ok(Some(value)),
        _ => Err(Refusal::new(StatusCode::BAD_REQUEST, format!("the header {name} must be one ASCII value"))),
    }
}

/// The event after which the client wants a stream again. Several headers name no one event.
pub(super) fn last_event_id(headers: &HeaderMap) -> Option<Vec<u8>> {
    let given = Vec::from_iter(headers.get_all("last-event-id").iter().map(HeaderValue::as_bytes));
    (!given.is_empty()).then(|| given.join(&b'\n'))
}

pub(super) fn has_type(headers: &HeaderMap, wanted: &str) -> bool {
    let given = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    given.is_some_and(|given| given.trim().eq_ignore_ascii_case(wanted))
}

pub(super) fn is_encoded(headers: &HeaderMap) -> bool {
    let codings = headers.get_all(CONTENT_ENCODING);
    codings.iter().any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity"))
}

/// A server that unpacked the body, or read it in another character set, could find another call in it.
pub(super) fn check_body_form(headers: &HeaderMap) -> Result<(), Refusal> {
    let given = only(headers, CONTENT_TYPE.as_str())?.unwrap_or_default();
    let given = given.to_ascii_lowercase().replace([' ', '"'], "");
    let is_utf8 = given.split(';').skip(1).all(|parameter| matches!(parameter, "" | "charset=utf-8"));
    if has_type(headers, "application/json") && is_utf8 && !is_encoded(headers) {
        return Ok(());
    }
    let reason = "the body must be application/json in UTF-8, not compressed";
    Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, reason))
}

fn target(call: &ToolCall) -> &str {
    let uri = call.arguments.get("uri").and_then(|uri| uri.as_str());
    uri.filter(|_| call.reads_resource).unwrap_or(&call.name)
}

fn mirrors(value: &[u8], text: &str) -> bool {
    match value.strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?=")) {
        Some(encoded) => BASE64_STANDARD.decode(encoded).is_ok_and(|decoded| decoded == text.as_bytes()),
        None => value == text.as_bytes(),
    }
}

fn mirror(text: &str) -> Option<HeaderValue> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_graphic()) && !text.starts_with("=?");
    if is_plain { text.into() } else { format!("=?base64?{}?=", BASE64_STANDARD.encode(text)) }.parse().ok()
}

/// Whatever routes by `Mcp-Method` or `Mcp-Name` behind the proxy must arrive at the call that was judged.
pub(super) fn check_mirrors(headers: &HeaderMap, frame: &Frame) -> Result<(), Refusal> {
    let (method, name) = (only(headers, "mcp-method")?, only(headers, NAME)?);
    let disagrees = |message: &&Message| {
        let named = name.zip(message.call.as_ref());
        method.is_some_and(|method| message.method.as_deref() != Some(method))
            || named.is_some_and(|(name, call)| !mirrors(name.as_bytes(), target(call)))
    };
    frame.messages.iter().find(disagrees).map_or(Ok(()), |message| {
        let malformed =
            Malformed::new(code::HEADER_MISMATCH, "Mcp-Method or Mcp-Name does not match the body");
        Err(Refusal(StatusCode::BAD_REQUEST, Malformed { id: message.request_id().cloned(), ..malformed }))
    })
}

/// Makes the mirrored headers follow a call that a policy has changed.
pub(super) fn follow_change(headers: &mut HeaderMap, old: &ToolCall, new: &ToolCall) {
    for (name, value) in headers.iter_mut() {
        let text = if name == NAME {
            Some(target(new).into())
        } else if let Some(label) = name.as_str().strip_prefix("mcp-param-") {
            // Only the tool's schema says which argument this is, so go by its value and then its name.
            let alike = old.arguments.iter().filter(|(_, old)| mirrors(value.as_bytes(), &json::text(old)));
            let key = alike.max_by_key(|(key, _)| key.eq_ignore_ascii_case(label)).map(|(key, _)| key);
            key.and_then(|key| new.arguments.get(key)).map(json::text)
        } else {
            None
        };
        if let Some(changed) = text.and_then(|text| mirror(&text)) {
            *value = changed;
        }
    }
}

fn without(headers: &HeaderMap, unwanted: &[&str]) -> HeaderMap {
    let mut kept = headers.clone();
    let listed =
        headers.get_all(CONNECTION).iter().flat_map(HeaderValue::to_str).flat_map(|list| list.split(','));
    // `Connection` must not take away a header that the proxy has acted on.
    let listed = listed.map(str::trim).filter(|name| !name.to_ascii_lowercase().starts_with("mcp-"));
    for name in listed.chain(HOP_BY_HOP.iter().chain(unwanted).copied()) {
        kept.remove(name);
    }
    kept
}

/// The headers of a call, for a request that is about no tool.
pub(super) fn without_mirrors(headers: &HeaderMap) -> HeaderMap {
    let names = headers.keys().map(|name| name.as_str());
    without(headers, &Vec::from_iter(names.filter(|name| *name == NAME || name.starts_with("mcp-param-"))))
}

pub(super) fn for_server(headers: &HeaderMap) -> HeaderMap {
    let mut kept = without(headers, &["host", "origin", TASK_ID]);
    kept.insert(http::header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    kept
}

pub(super) fn for_client(headers: &HeaderMap) -> HeaderMap {
    // `Alt-Svc` would lead the client past the proxy, and the server's CORS answer is not the proxy's.
    without(headers, &["alt-svc", "access-control-allow-origin"])
}
