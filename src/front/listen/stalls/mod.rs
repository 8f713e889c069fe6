//! Ends what a client has left stuck: a request half sent, or replies that it does not take.
//!
//! Either would hold its buffers for as long as the peer stays up. A client with no request or reply
//! in progress is idle, not stalled, and is left alone.

mod replies;
mod request;
mod socket;

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

pub(super) use replies::{Progress, WatchedReplies, WatchingExecutor};
pub(super) use request::WatchedRequest;
pub(super) use socket::WatchedSocket;
use tokio::time::Sleep;

/// A time limit on one wait. It costs nothing until there is something to wait for.
struct Patience {
    limit: Duration,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Patience {
    fn new(limit: Duration) -> Self {
        Self { limit, timer: None }
    }

    fn renew(&mut self) {
        self.timer = None;
    }

    /// Ready once the limit has passed since the first call after `renew`.
    fn poll_run_out(&mut self, context: &mut Context<'_>, waiting_for: &'static str) -> Poll<()> {
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.limit)));
        // Anyone can cause this, so it is no warning.
        timer.as_mut().poll(context).map(|()| tracing::info!(waiting_for, "a stalled client is cut off"))
    }
}
