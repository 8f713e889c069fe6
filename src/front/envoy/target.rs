//! Where a request goes and what it does there, in one spelling.

use std::str::FromStr;

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use url::Url;

use super::body::{self, Content};
use super::overrides;
use super::request::Request;
use crate::model::{Behavior, Error, StepType, Verb};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Endpoint {
    /// In lower case, without a final dot.
    host: String,
    /// `None` for 80 and 443.
    port: Option<u16>,
    /// Decoded, with no two slashes together.
    path: String,
}

impl Endpoint {
    /// Refuses what servers read in different ways.
    fn new(authority: &str, path: &str) -> Result<Self, Error> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte);
        let url = authority.bytes().all(is_plain).then(|| Url::parse(&format!("http://{authority}")).ok());
        let (host, port) = url
            .flatten()
            .and_then(|url| Some((url.host_str()?.trim_end_matches('.').to_owned(), url.port())))
            .ok_or_else(|| Error::invalid("host", "is not a host name or address"))?;

        let decoded = percent_decode_str(path).decode_utf8_lossy();
        let climbs = decoded.split('/').any(|segment| matches!(segment.split(';').next(), Some("." | "..")));
        if !path.starts_with('/') || path.contains('#') {
            return Err(Error::invalid("path", "must start with `/` and have no fragment"));
        }
        if climbs || decoded.contains(|c: char| c == '\\' || c.is_control()) {
            return Err(Error::invalid("path", "has a dot segment, a backslash or a control character"));
        }
        let mut path: Vec<char> = decoded.chars().collect();
        path.dedup_by(|next, last| (*last, *next) == ('/', '/'));
        Ok(Self { host, port: port.filter(|port| *port != 443), path: path.into_iter().collect() })
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let text = text.strip_prefix("http://").or(text.strip_prefix("https://")).unwrap_or(text);
        let parts = text.find('/').filter(|_| !text.contains(['?', '*'])).map(|slash| text.split_at(slash));
        parts
            .and_then(|(authority, path)| Self::new(authority, path).ok())
            .ok_or("write it as HOST[:PORT]/PATH, such as files.internal:3000/mcp")
    }
}

/// The path without what many servers ignore in it: letter case, `;` parameters and a final slash.
fn route_of(path: &str) -> String {
    let segments = path.split('/').filter_map(|segment| segment.split(';').next());
    let segments: Vec<_> = segments.filter(|segment| !segment.is_empty()).collect();
    format!("/{}", segments.join("/")).to_lowercase()
}

pub(super) struct Target<'a> {
    /// In upper case.
    pub method: String,
    pub endpoint: Endpoint,
    scheme: &'a str,
    query: &'a str,
}

impl<'a> Target<'a> {
    pub fn of(request: &Request<'a>, content: &Content) -> Result<Self, Error> {
        let (http, method) = (request.http, request.http.method.to_ascii_uppercase());
        if method.is_empty() {
            return Err(Error::invalid("method", "is required"));
        }
        if method == "CONNECT" || request.has("upgrade") {
            return Err(Error::invalid("request", "opens a tunnel, whose traffic could not be judged"));
        }
        let (path, query) = http.path.split_once('?').unwrap_or((&http.path, &http.query));
        overrides::check(request, query, content)?;
        let scheme = if http.scheme.eq_ignore_ascii_case("https") { "https" } else { "http" };
        Ok(Self { method, endpoint: Endpoint::new(&http.host, path)?, scheme, query })
    }

    fn verb(&self) -> Verb {
        match self.method.as_str() {
            "GET" | "HEAD" | "OPTIONS" => Verb::Get,
            "PUT" | "PATCH" => Verb::Patch,
            "DELETE" => Verb::Delete,
            _ => Verb::Post,
        }
    }

    pub fn resource_step(&self, agent: &str, task: &str, content: &Content) -> Result<Behavior, Error> {
        let Endpoint { host, port, path } = &self.endpoint;
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        let url = format!("{}://{host}{port}{path}", self.scheme);
        let target = json!({"host": host, "path": path, "route": route_of(path), "url": url});
        let mut step =
            Behavior::new(agent, task, StepType::Resource, format!("{} {host}{path}", self.method))
                .with_verb(self.verb())
                .with_property("target", target);
        if !self.query.is_empty() {
            step = step.with_input("query", body::form(self.query.as_bytes()));
        }
        Ok(content.value()?.into_iter().fold(step, |step, body| step.with_input("body", body)))
    }

    /// The `target` of a tool call. `host` and `url` are left to the inventory, for what the tool reaches.
    pub fn as_domain(&self) -> Value {
        json!({"domain": self.endpoint.host})
    }
}
