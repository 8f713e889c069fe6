//! One attempt to deliver, and what its outcome means.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use reqwest::{Method, RequestBuilder, Url};
use tokio::sync::oneshot;

use super::file;
use super::message::Payload;
use crate::actors::outbound::{Outbound, describe};
use crate::actors::telemetry::write_patiently;
use crate::model::Dialect;

/// Reading a reply's body only serves to keep the connection, so it is not waited for long.
const BODY_PATIENCE: Duration = Duration::from_millis(200);

type Line = (Bytes, oneshot::Sender<io::Result<()>>);

pub(crate) enum Target {
    Http {
        outbound: Box<Outbound>,
        url: Url,
        is_platform: bool,
    },
    /// A thread of its own writes the lines: a pipe that nobody reads blocks it for ever, and the
    /// runtime would wait for one of its own threads at exit.
    Lines {
        writer: SyncSender<Line>,
        blame: Blame,
    },
}

pub(super) struct Failure {
    pub blame: Blame,
    pub reason: String,
    pub retry_after: Option<Duration>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Blame {
    /// The endpoint will never accept this message.
    Message,
    /// The endpoint is down or busy.
    Endpoint,
    /// The cause is unclear: a wrong key, a missing route or a crash gives the same answer as a firewall
    /// that rejects this one message.
    Either,
}

fn blame_for(status: u16) -> Blame {
    match status {
        400 | 409 | 413 | 415 | 422 => Blame::Message,
        408 | 429 | 502..=504 => Blame::Endpoint,
        _ => Blame::Either,
    }
}

impl Target {
    /// `is_platform` says that `url` is a route of a platform's API.
    pub fn http(outbound: Outbound, url: Url, is_platform: bool) -> Self {
        Self::Http { outbound: Box::new(outbound), url, is_platform }
    }

    /// `lock` keeps other writers to the same stream out of a line.
    pub fn stream<W: Write + 'static>(lock: fn() -> W) -> io::Result<Self> {
        // A closed pipe stays closed, and half a line cannot be taken back.
        Self::lines(Blame::Message, move |body| write_patiently(&mut lock(), &[body, b"\n"].concat()))
    }

    /// Fails if the file cannot be written now.
    pub fn file(path: PathBuf) -> io::Result<Self> {
        file::open(&path)?;
        Self::lines(Blame::Endpoint, move |body| file::append(&path, body))
    }

    /// `blame` is for a `write` that fails.
    fn lines(blame: Blame, write: impl Fn(&[u8]) -> io::Result<()> + Send + 'static) -> io::Result<Self> {
        let (writer, lines) = sync_channel::<Line>(1);
        std::thread::Builder::new().name("sink".into()).spawn(move || {
            for (body, done) in lines {
                let _ = done.send(write(&body));
            }
        })?;
        Ok(Self::Lines { writer, blame })
    }

    pub(super) async fn send(&self, payload: &Payload) -> Result<(), Failure> {
        match self {
            Self::Http { outbound, url, is_platform } => {
                let request = |url| outbound.request(Method::POST, url, *is_platform);
                let request = match payload.dialect {
                    Dialect::Earlier => request(outbound.with_instance(url)),
                    Dialect::Current => request(url.clone()).header("X-Kyvvu-Wire-Version", "1"),
                };
                post(request, payload).await
            }
            Self::Lines { writer, blame } => {
                let (done, outcome) = oneshot::channel();
                let failure = |blame, reason| Failure { blame, reason, retry_after: None };
                let _ = writer.try_send((payload.body.clone(), done));
                match outcome.await {
                    Ok(written) => written.map_err(|error| failure(*blame, error.to_string())),
                    Err(_) => Err(failure(Blame::Endpoint, "an earlier line is still being written".into())),
                }
            }
        }
    }
}

async fn post(request: RequestBuilder, payload: &Payload) -> Result<(), Failure> {
    let request = request
        .header(CONTENT_TYPE, "application/json")
        .header("Idempotency-Key", &payload.id)
        .body(payload.body.clone());
    let unanswered = |error| Failure { blame: Blame::Endpoint, reason: describe(error), retry_after: None };
    let mut response = request.send().await.map_err(unanswered)?;
    let status = response.status();
    let seconds = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    let _ = tokio::time::timeout(BODY_PATIENCE, async { while let Ok(Some(_)) = response.chunk().await {} })
        .await;
    if status.is_success() {
        return Ok(());
    }
    Err(Failure {
        blame: blame_for(status.as_u16()),
        reason: format!("the endpoint answered {status}"),
        retry_after: seconds.map(Duration::from_secs),
    })
}
