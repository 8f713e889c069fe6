//! Pathwarden's own requests to a server, over any transport.

use anyhow::{Context, bail, ensure};
use async_trait::async_trait;
use serde_json::{Value, json};

use super::definition::{Definition, MAX_TOOLS, Page, TOOLS_LIST};
use super::message::{Id, TYPED_RESULTS_SINCE};
use super::raw::Members;
use crate::model::Object;
use crate::model::json::{excerpt, printable};

pub(super) const NO_ANSWER: &str = "the server closed the connection without an answer";
const MAX_PAGES: usize = 1_000;
/// Of all pages together.
pub(super) const MAX_LIST_BYTES: usize = 16 << 20;

type MakeValue = fn() -> Value;

/// The members of `_meta` that stand in for the handshake, and Pathwarden's own values for them.
pub(super) const PROTOCOL_META: [(&str, MakeValue); 3] = [
    ("io.modelcontextprotocol/protocolVersion", || TYPED_RESULTS_SINCE.into()),
    ("io.modelcontextprotocol/clientInfo", client_info),
    ("io.modelcontextprotocol/clientCapabilities", || json!({})),
];

pub(super) fn client_info() -> Value {
    json!({"name": "pathwarden", "version": env!("CARGO_PKG_VERSION")})
}

#[async_trait]
pub(super) trait Ask: Send {
    /// Sends `request`, and returns the message that answers it.
    async fn ask(&mut self, id: &Id, method: &str, request: String) -> anyhow::Result<String>;
}

pub(super) fn is_answer_to(id: &Id, message: &Members<'_>) -> bool {
    !message.has("method") && message.get("id").and_then(Id::of).is_some_and(|own| own.exact() == id.exact())
}

/// The text of the request's `result`.
pub(super) async fn result_of(server: &mut dyn Ask, method: &str, params: Value) -> anyhow::Result<String> {
    // No client can have chosen the same.
    let id = Value::from(format!("pathwarden-{}", uuid::Uuid::new_v4()));
    let request = json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params}).to_string();
    let answer = server.ask(&Id::of(&id.to_string()).context("no id")?, method, request).await?;
    let members = Members::of(&answer).unwrap_or_default();
    members.get("result").filter(|_| !members.has("error")).map(String::from).with_context(|| {
        let why = members.object("error").and_then(|error| error.text("message")).unwrap_or_default();
        format!("the server refused {method}: {}", printable(&excerpt(&why)))
    })
}

/// Every page of `tools/list`.
pub(super) async fn all_tools(server: &mut dyn Ask, meta: &Object) -> anyhow::Result<Vec<Definition>> {
    let (mut tools, mut params, mut bytes) = (Vec::new(), Object::new(), 0);
    if !meta.is_empty() {
        params.insert("_meta".into(), meta.clone().into());
    }
    for _ in 0..MAX_PAGES {
        let result = result_of(server, TOOLS_LIST, params.clone().into()).await?;
        bytes += result.len();
        ensure!(bytes <= MAX_LIST_BYTES, "the server's list is past the limit of {MAX_LIST_BYTES} bytes");
        let page = Page::read(&result).context("the server's answer to tools/list holds no list of tools")?;
        tools.extend(page.tools);
        ensure!(tools.len() <= MAX_TOOLS, "the server lists more than {MAX_TOOLS} tools");
        let Some(cursor) = page.next_cursor else { return Ok(tools) };
        params.insert("cursor".into(), cursor.into());
    }
    bail!("the server's list does not end after {MAX_PAGES} pages")
}
