//! Headers and fields that some servers obey in place of the request's method.

use serde_json::Value;

use super::body::{self, Content};
use super::multipart;
use super::request::Request;
use crate::model::Error;

const HEADERS: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// Refuses a request that a server could run with another method than the one that is judged.
pub(super) fn check(request: &Request<'_>, query: &str, content: &Content) -> Result<(), Error> {
    let method = request.http.method.as_str();
    let overrides = |name: &&str| request.values(name).any(|other| !other.eq_ignore_ascii_case(method));
    if let Some(header) = HEADERS.into_iter().find(overrides) {
        return Err(Error::invalid(header, "contradicts the request's method"));
    }
    let place = if in_form(query.as_bytes(), method) {
        "query"
    } else if in_body(request, content, method).map_err(|reason| Error::invalid("body", reason))? {
        "body"
    } else {
        return Ok(());
    };
    Err(Error::invalid(place, "has a `_method` that contradicts the request's method"))
}

/// The body is read in every way that its content type leaves open.
fn in_body(request: &Request<'_>, content: &Content, method: &str) -> Result<bool, &'static str> {
    let bytes = body::whole_body(request)?;
    let types = || request.values("content-type").map(str::to_ascii_lowercase);
    // Rack takes a body with no type for a form.
    let is_form = !request.has("content-type")
        || types().any(|media| media.is_empty() || media.starts_with(';') || media.starts_with(body::FORM));
    if is_form && in_form(bytes, method) {
        return Ok(true);
    }
    if !bytes.is_empty() && types().any(|media| media.starts_with("multipart/")) {
        let content_type = request.whole_values("content-type").collect::<Vec<_>>().join(",");
        let overrides = |part: &multipart::Part<'_>| {
            part.names.iter().any(|name| is_method_field(name)) && contradicts(part.content, method)
        };
        if multipart::parts(&content_type, bytes)?.iter().any(overrides) {
            return Ok(true);
        }
    }
    // Laravel takes the members of a JSON object for fields.
    let overrides = |value: &Value| {
        let mut members = value.as_object().into_iter().flatten();
        members.any(|(name, value)| is_method_field(name) && json_contradicts(value, method))
    };
    // JSON-RPC needs no check here: its parser already refuses a key that resembles `method`.
    Ok(matches!(content, Content::Other(value) if overrides(value)))
}

/// Older servers also end a field at `;`.
fn in_form(bytes: &[u8], method: &str) -> bool {
    let mut fields = bytes.split(|&byte| byte == b';').flat_map(url::form_urlencoded::parse);
    fields.any(|(name, value)| is_method_field(&name) && contradicts(value.as_bytes(), method))
}

/// PHP drops leading spaces, reads `.` as `_` and stops at a NUL. Rack and Express drop brackets
/// around a name, and Express takes the first item of `_method[]`. Slim spells it in capitals.
fn is_method_field(name: &str) -> bool {
    let name = name.trim_start_matches(|c: char| c.is_whitespace() || "[]?\u{feff}".contains(c));
    let name = name.split(['[', ']', '\0']).next().unwrap_or_default().trim_end();
    name.strip_prefix(['_', '.']).is_some_and(|rest| rest.eq_ignore_ascii_case("method"))
}

/// Servers pass over a blank value, which forms often send.
fn contradicts(value: &[u8], method: &str) -> bool {
    let value = value.trim_ascii();
    !value.is_empty() && !value.eq_ignore_ascii_case(method.as_bytes())
}

fn json_contradicts(value: &Value, method: &str) -> bool {
    match value {
        Value::Null => false,
        Value::String(text) => contradicts(text.as_bytes(), method),
        Value::Array(items) => items.iter().any(|item| json_contradicts(item, method)),
        _ => true,
    }
}
