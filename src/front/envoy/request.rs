//! The request that Envoy asks about: its headers, and whose it is.

use std::borrow::Cow;

use http::HeaderName;
use percent_encoding::percent_decode_str;

use super::Settings;
use super::messages::{CheckRequest, HttpRequest};
use crate::model::Error;
use crate::model::members::required;

/// The task of an agent whose requests name none that is trusted.
const STANDING_TASK: &str = "standing";

pub(super) struct Request<'a> {
    pub http: &'a HttpRequest,
    principal: &'a str,
    /// From either of the two forms that Envoy sends them in.
    headers: Vec<(&'a str, Cow<'a, str>)>,
}

impl<'a> Request<'a> {
    pub fn of(check: &'a CheckRequest) -> Result<Self, Error> {
        let attributes = check.attributes.as_ref();
        let http = attributes.and_then(|attributes| attributes.request.as_ref()?.http.as_ref());
        let http = http.ok_or_else(|| required("attributes.request.http"))?;
        let merged = http.headers.iter().map(|(name, value)| (name.as_str(), Cow::from(value)));
        let raw = http.header_map.iter().flat_map(|map| &map.headers).map(|header| {
            let value = if header.raw_value.is_empty() { header.value.as_bytes() } else { &header.raw_value };
            (header.key.as_str(), String::from_utf8_lossy(value))
        });
        let source = attributes.and_then(|attributes| attributes.source.as_ref());
        Ok(Self {
            http,
            principal: source.map_or("", |peer| &peer.principal),
            headers: merged.chain(raw).collect(),
        })
    }

    /// Each comma-separated value of a header. Envoy may join repeated headers with commas, so
    /// the two cannot be told apart.
    pub fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        self.whole_values(name).flat_map(|value| value.split(',')).map(str::trim)
    }

    /// Each value of a header as Envoy sent it, commas and all.
    pub fn whole_values(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| &**value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.values(name).next().is_some()
    }

    fn id_in(&self, header: Option<&HeaderName>) -> Result<Option<&str>, Error> {
        header.map_or(Ok(None), |name| only(name.as_str(), self.values(name.as_str())))
    }

    pub fn agent(&self, settings: &Settings) -> Result<&str, Error> {
        let named = self.id_in(settings.agent_header.as_ref())?;
        named.or(Some(self.principal)).filter(|agent| !agent.is_empty()).ok_or_else(|| {
            Error::Unauthenticated(match &settings.agent_header {
                Some(header) => format!("the request names no agent in the header {header}"),
                None => "the request's peer has no principal, and --envoy-agent-header is not set".into(),
            })
        })
    }

    pub fn task(&self, settings: &Settings) -> Result<Cow<'_, str>, Error> {
        if let Some(task) = self.id_in(settings.task_header.as_ref())? {
            return Ok(task.into());
        }
        let entries = self.values("baggage").filter_map(|entry| entry.split(';').next()?.split_once('='));
        let wanted = entries.filter(|(key, _)| Some(key.trim()) == settings.task_baggage.as_deref());
        only("baggage", wanted.map(|(_, value)| value.trim()))?.map_or(Ok(STANDING_TASK.into()), |task| {
            percent_decode_str(task).decode_utf8().map_err(|_| Error::invalid("baggage", "is not UTF-8"))
        })
    }
}

fn only<'a>(header: &str, mut ids: impl Iterator<Item = &'a str>) -> Result<Option<&'a str>, Error> {
    match (ids.next(), ids.next()) {
        (Some(id), None) if id.contains(char::REPLACEMENT_CHARACTER) => {
            Err(Error::invalid(header, "is not UTF-8"))
        }
        (id, None) => Ok(id),
        _ => Err(Error::invalid(header, "gives more than one id")),
    }
}
