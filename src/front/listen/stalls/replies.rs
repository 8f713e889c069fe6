//! An HTTP/2 stream whose client gives its replies no flow-control window.
//!
//! hyper takes one piece of a body and does not poll the body again until that piece has a window,
//! so a body cannot end itself. The stream's whole task is dropped instead. h2 then discards both of
//! its buffers and resets it with CANCEL, and the connection's other streams go on.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::Patience;

/// Replies are sent in pieces of this size. h2 accepts a whole piece once it has one byte of window, and a
/// stall in the last piece cannot be detected, so this bounds the memory that such a stall holds.
const PIECE_BYTES: usize = 16 << 10;

/// Some gRPC libraries buffer megabytes, and give no window until the program has read much of that.
/// So a slow reader looks stalled for far longer than it is.
const STALL_LIMITS_PER_WINDOW: u32 = 10;

tokio::task_local! {
    static PROGRESS: Arc<Progress>;
}

/// How far one stream's response has come.
#[derive(Default)]
pub(crate) struct Progress {
    begun: AtomicBool,
    /// The number, from 1, of the piece that waits for a window; 0 if none does.
    waiting: AtomicU64,
}

impl Progress {
    /// The progress of the HTTP/2 stream that the current Tokio task serves; `None` under HTTP/1.
    pub fn current() -> Option<Arc<Self>> {
        PROGRESS.try_with(Arc::clone).ok()
    }

    pub(super) fn has_begun(&self) -> bool {
        self.begun.load(Relaxed)
    }
}

/// Runs each stream's task until it ends, or until one piece has waited several times this long.
#[derive(Clone)]
pub(crate) struct WatchingExecutor(pub Duration);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for WatchingExecutor {
    fn execute(&self, stream: F) {
        let mut patience = Patience::new(self.0.saturating_mul(STALL_LIMITS_PER_WINDOW));
        tokio::spawn(async move {
            let (progress, mut timed) = (Arc::<Progress>::default(), 0);
            let mut stream = pin!(PROGRESS.scope(Arc::clone(&progress), stream));
            poll_fn(|context| {
                if stream.as_mut().poll(context).is_ready() {
                    return Poll::Ready(());
                }
                let waiting = progress.waiting.load(Relaxed);
                if std::mem::replace(&mut timed, waiting) != waiting {
                    patience.renew();
                }
                match waiting {
                    0 => Poll::Pending,
                    _ => patience.poll_run_out(context, "its replies to be read"),
                }
            })
            .await;
        });
    }
}

/// A response body that tells its stream's task when a piece of it is waiting.
pub(crate) struct WatchedReplies {
    body: axum::body::Body,
    /// What is left of a frame that was longer than a piece.
    rest: Bytes,
    pieces: u64,
    progress: Option<Arc<Progress>>,
}

impl WatchedReplies {
    pub fn new(body: axum::body::Body, progress: Option<Arc<Progress>>) -> Self {
        progress.iter().for_each(|progress| progress.begun.store(true, Relaxed));
        Self { body, rest: Bytes::new(), pieces: 0, progress }
    }

    fn set_waiting(&self, piece: u64) {
        self.progress.iter().for_each(|progress| progress.waiting.store(piece, Relaxed));
    }

    fn cut_piece(&mut self) -> Bytes {
        match self.rest.len() > PIECE_BYTES {
            true => self.rest.split_to(PIECE_BYTES),
            // A slice would keep the whole frame in memory.
            false => Bytes::copy_from_slice(&std::mem::take(&mut self.rest)),
        }
    }
}

impl Body for WatchedReplies {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        self.set_waiting(0);
        let piece = if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context)?).map(Frame::into_data) {
                Some(Ok(data)) if data.len() > PIECE_BYTES && self.progress.is_some() => {
                    self.rest = data;
                    self.cut_piece()
                }
                Some(Ok(data)) => data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        } else {
            self.cut_piece()
        };
        self.pieces += 1;
        self.set_waiting(self.pieces);
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact();
        exact.map_or_else(SizeHint::new, |length| SizeHint::with_exact(length + self.rest.len() as u64))
    }
}
