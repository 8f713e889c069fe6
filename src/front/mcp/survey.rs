//! Connects to a server only to ask for its tools. It calls none.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use async_trait::async_trait;
use futures_util::StreamExt;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::process::{ChildStdin, ChildStdout};
use tokio_util::codec::FramedRead;
use url::Url;

use super::GRACE;
use super::ask::{self, Ask, MAX_LIST_BYTES, NO_ANSWER, PROTOCOL_META};
use super::child::Program;
use super::definition::Definition;
use super::http::{Endpoint, client_for};
use super::lines::{Line, Lines};
use super::message::{Id, TYPED_RESULTS_SINCE, code, error_reply};
use super::raw::Members;

/// The last revision with a handshake. A server answers with an earlier one if it must.
const REVISION: &str = "2025-11-25";
const INITIALIZED: &str = "notifications/initialized";
/// `npx` may have to install the server first.
const TIMEOUT: Duration = Duration::from_secs(120);

#[async_trait]
trait Connection: Ask {
    fn use_revision(&mut self, _revision: &str) {}

    async fn notify(&mut self, method: &str, message: String) -> anyhow::Result<()>;
}

pub(crate) async fn of_program(program: &Program) -> anyhow::Result<Vec<Definition>> {
    let (child, output, input) =
        program.start().with_context(|| format!("the server {:?} cannot be started", program.name))?;
    let tools =
        survey(&mut Pipes { lines: FramedRead::new(output, Lines::new(MAX_LIST_BYTES)), input }).await;
    child.end().await;
    tools
}

pub(crate) async fn of_url(url: Url, token: Option<&str>) -> anyhow::Result<Vec<Definition>> {
    let mut headers = HeaderMap::new();
    if let Some(token) = token {
        let value =
            HeaderValue::try_from(format!("Bearer {token}")).context("the token cannot go in a header")?;
        headers.insert(AUTHORIZATION, value);
    }
    let mut endpoint = Endpoint { client: client_for(&url)?, url, headers };
    let tools = survey(&mut endpoint).await;
    let _ = tokio::time::timeout(GRACE, endpoint.leave()).await;
    tools
}

async fn survey(server: &mut impl Connection) -> anyhow::Result<Vec<Definition>> {
    let listing = async {
        let hello =
            json!({"protocolVersion": REVISION, "capabilities": {}, "clientInfo": ask::client_info()});
        match ask::result_of(server, "initialize", hello).await {
            Ok(result) => {
                let agreed = Members::of(&result).and_then(|result| result.text("protocolVersion"));
                server.use_revision(agreed.as_deref().unwrap_or(REVISION));
                server
                    .notify(INITIALIZED, json!({"jsonrpc": "2.0", "method": INITIALIZED}).to_string())
                    .await?;
                ask::all_tools(server, &Default::default()).await
            }
            // Later revisions have no handshake.
            Err(refusal) => {
                server.use_revision(TYPED_RESULTS_SINCE);
                let meta = PROTOCOL_META.iter().map(|(key, value)| (key.to_string(), value())).collect();
                ask::all_tools(server, &meta).await.map_err(|error| anyhow!("{refusal:#}; then {error:#}"))
            }
        }
    };
    let late = |_| anyhow!("the server did not list its tools within {TIMEOUT:?}");
    tokio::time::timeout(TIMEOUT, listing).await.map_err(late)?
}

struct Pipes {
    lines: FramedRead<ChildStdout, Lines>,
    input: ChildStdin,
}

impl Pipes {
    async fn send(&mut self, message: String) -> anyhow::Result<()> {
        self.input.write_all((message + "\n").as_bytes()).await.context(NO_ANSWER)
    }
}

#[async_trait]
impl Ask for Pipes {
    async fn ask(&mut self, id: &Id, _method: &str, request: String) -> anyhow::Result<String> {
        self.send(request).await?;
        loop {
            let Line::Whole(line) = self.lines.next().await.context(NO_ANSWER)?? else {
                bail!("the server sent a line past the limit of {MAX_LIST_BYTES} bytes");
            };
            let text = String::from_utf8_lossy(&line).into_owned();
            let Some(message) = Members::of(&text) else { continue };
            if ask::is_answer_to(id, &message) {
                return Ok(text);
            }
            // The server may wait for the answer to a request of its own.
            if let Some(asked) = message.get("id").filter(|_| message.has("method")).and_then(Id::of) {
                self.send(error_reply(Some(&asked), code::METHOD_NOT_FOUND, "Method not found")).await?;
            }
        }
    }
}

#[async_trait]
impl Connection for Pipes {
    async fn notify(&mut self, _method: &str, message: String) -> anyhow::Result<()> {
        self.send(message).await
    }
}

#[async_trait]
impl Connection for Endpoint {
    fn use_revision(&mut self, revision: &str) {
        if let Ok(value) = revision.parse() {
            self.headers.insert("mcp-protocol-version", value);
        }
    }

    async fn notify(&mut self, method: &str, message: String) -> anyhow::Result<()> {
        self.post(method, message).await.map(drop)
    }
}
