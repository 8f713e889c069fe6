//! One attempt to deliver, and what its outcome means.

use std::io::{self, Write};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use reqwest::{Method, Url};
use tokio::sync::oneshot;

use super::message::Payload;
use crate::actors::outbound::{Outbound, describe};
use crate::actors::telemetry::write_patiently;

/// Reading a reply's body only serves to keep the connection, so it is not waited for long.
const BODY_PATIENCE: Duration = Duration::from_millis(200);

type Line = (Bytes, oneshot::Sender<io::Result<()>>);

pub(crate) enum Target {
    Http(Box<Outbound>, Url),
    /// A thread of its own writes the lines: a pipe that nobody reads blocks it for ever, and the
    /// runtime would wait for one of its own threads at exit.
    Lines(SyncSender<Line>),
}

pub(super) struct Failure {
    pub blame: Blame,
    pub reason: String,
    pub retry_after: Option<Duration>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Blame {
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
    pub fn http(outbound: Outbound, url: Url) -> Self {
        Self::Http(Box::new(outbound), url)
    }

    /// `lock` keeps other writers to the same stream out of a line.
    pub fn lines<W: Write + 'static>(lock: fn() -> W) -> io::Result<Self> {
        let (sender, lines) = sync_channel::<Line>(1);
        std::thread::Builder::new().name("sink".into()).spawn(move || {
            for (body, done) in lines {
                let _ = done.send(write_patiently(&mut lock(), &[&body[..], b"\n"].concat()));
            }
        })?;
        Ok(Self::Lines(sender))
    }

    pub(super) async fn send(&self, payload: &Payload) -> Result<(), Failure> {
        match self {
            Self::Http(outbound, url) => post(outbound, url, payload).await,
            Self::Lines(writer) => {
                let (done, outcome) = oneshot::channel();
                let failure = |blame, reason| Failure { blame, reason, retry_after: None };
                let _ = writer.try_send((payload.body.clone(), done));
                match outcome.await {
                    // A closed pipe stays closed, and half a line cannot be taken back.
                    Ok(written) => written.map_err(|error| failure(Blame::Message, error.to_string())),
                    Err(_) => Err(failure(Blame::Endpoint, "an earlier line is still being written".into())),
                }
            }
        }
    }
}

async fn post(outbound: &Outbound, url: &Url, payload: &Payload) -> Result<(), Failure> {
    let request = outbound
        .request(Method::POST, url)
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
