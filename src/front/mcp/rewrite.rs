//! Writes a policy's change to a call into the client's message. No I/O.

use serde_json::Value;

use super::message::{self, RESOURCES_READ, ToolCall};
use super::raw::{self, Members};
use crate::model::Obligation;

/// The message with the obligation's call in it. Arguments that it leaves alone keep their text.
pub(super) fn rewritten(text: &str, call: &ToolCall, obligation: &Obligation) -> Option<String> {
    let params = Members::of(text)?.get("params")?;
    let changed = if call.reads_resource {
        let uri = obligation.input.get("uri").filter(|_| obligation.step_name == RESOURCES_READ)?;
        raw::with_member(params, "uri", &uri.to_string())?
    } else {
        let written = Members::of(params)?.object("arguments").unwrap_or_default();
        let member = |(key, value): (&String, &Value)| {
            let kept = written.get(key).filter(|_| call.arguments.get(key) == Some(value));
            format!("{}:{}", Value::from(key.as_str()), kept.map_or_else(|| value.to_string(), String::from))
        };
        let arguments = format!("{{{}}}", obligation.input.iter().map(member).collect::<Vec<_>>().join(","));
        let named =
            raw::with_member(params, "name", &Value::from(obligation.step_name.as_str()).to_string())?;
        raw::with_member(&named, "arguments", &arguments)?
    };
    // The client's `Limit` beside a policy's `limit` would undo the change on some servers.
    raw::splice(text, params, &changed).filter(|text| message::parse(text.as_bytes()).is_ok())
}
