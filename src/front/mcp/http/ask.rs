//! Pathwarden's own requests to a server, over Streamable HTTP.

use anyhow::{anyhow, bail, ensure};
use async_trait::async_trait;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};
use url::Url;

use super::exchange::why_failed;
use super::headers::{self, SESSION_ID};
use crate::front::mcp::ask::{Ask, MAX_LIST_BYTES, NO_ANSWER, is_answer_to};
use crate::front::mcp::message::Id;
use crate::front::mcp::raw::Members;
use crate::front::mcp::sse::Events;

pub(in crate::front::mcp) struct Endpoint {
    pub client: reqwest::Client,
    pub url: Url,
    /// With the credentials, the revision and the session.
    pub headers: HeaderMap,
}

impl Endpoint {
    pub async fn post(&self, method: &str, body: String) -> anyhow::Result<reqwest::Response> {
        let mut headers = headers::without_mirrors(&self.headers);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
        headers.insert("mcp-method", method.parse()?);
        let sent = self.client.post(self.url.clone()).headers(headers).body(body).send().await;
        sent.map_err(|error| anyhow!(why_failed(error)))
    }

    /// Ends the session, if there is one. A server that misses this lets it expire.
    pub async fn leave(&self) {
        if self.headers.contains_key(SESSION_ID) {
            let _ = self.client.delete(self.url.clone()).headers(self.headers.clone()).send().await;
        }
    }
}

#[async_trait]
impl Ask for Endpoint {
    async fn ask(&mut self, id: &Id, method: &str, request: String) -> anyhow::Result<String> {
        let mut response = self.post(method, request).await?;
        ensure!(response.status().is_success(), "the server answered {method} with {}", response.status());
        if let Some(session) = response.headers().get(SESSION_ID).filter(|_| method == "initialize") {
            self.headers.insert(SESSION_ID, session.clone());
        }
        let answer_in = |bytes: Vec<u8>| {
            String::from_utf8(bytes)
                .ok()
                .filter(|text| Members::of(text).is_some_and(|one| is_answer_to(id, &one)))
        };
        let is_stream = headers::has_type(response.headers(), "text/event-stream");
        let (mut body, mut events) = (Vec::new(), Events::default());
        while let Some(chunk) = response.chunk().await.map_err(|error| anyhow!(why_failed(error)))? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_LIST_BYTES {
                bail!("the server's answer is past the limit of {MAX_LIST_BYTES} bytes");
            }
            let whole = if is_stream { events.push(&chunk) } else { Vec::new() };
            if let Some(answer) = whole.iter().find_map(|event| answer_in(event.data())) {
                return Ok(answer);
            }
        }
        answer_in(events.finish().map_or(body, |event| event.data())).ok_or_else(|| anyhow!(NO_ANSWER))
    }
}
