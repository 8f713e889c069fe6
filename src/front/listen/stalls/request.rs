//! A request whose client stops sending in the middle of it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::BoxError;
use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::{Patience, Progress};
use crate::front::listen::is_grpc;

const STALLED: &str = "the rest of the request did not arrive in time";

/// A request body that fails when more of it is due and none comes.
pub(crate) struct WatchedRequest {
    body: Incoming,
    /// Only for gRPC.
    messages: Option<Messages>,
    response: Option<Arc<Progress>>,
    patience: Patience,
}

impl WatchedRequest {
    pub fn wrap(
        request: http::Request<Incoming>,
        response: Option<Arc<Progress>>,
        limit: Duration,
    ) -> http::Request<Self> {
        let messages = is_grpc(request.headers()).then(Messages::default);
        request.map(|body| Self { body, messages, response, patience: Patience::new(limit) })
    }

    /// A call that takes a stream begins its response at once. Any other reads its request first.
    fn is_idle_stream(&self) -> bool {
        self.messages.as_ref().is_some_and(Messages::are_whole)
            && self.response.as_ref().is_some_and(|response| response.has_begun())
    }
}

impl Body for WatchedRequest {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match Pin::new(&mut self.body).poll_frame(context)? {
            Poll::Ready(frame) => {
                self.patience.renew();
                if let (Some(messages), Some(data)) =
                    (&mut self.messages, frame.as_ref().and_then(Frame::data_ref))
                {
                    messages.pass(data);
                }
                Poll::Ready(frame.map(Ok))
            }
            Poll::Pending if self.is_idle_stream() => Poll::Pending,
            Poll::Pending => self.patience.poll_run_out(context, "the rest of its request").map(|()| {
                Some(Err(match self.messages {
                    Some(_) => tonic::Status::deadline_exceeded(STALLED).into(),
                    None => STALLED.into(),
                }))
            }),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Follows gRPC's framing: a flag byte, a length in four bytes, and that many bytes.
#[derive(Default)]
struct Messages {
    prefix_bytes: u8,
    /// The last four bytes of prefix.
    length: u32,
    missing: usize,
}

impl Messages {
    fn pass(&mut self, mut data: &[u8]) {
        loop {
            let skipped = self.missing.min(data.len());
            self.missing -= skipped;
            let Some([byte, rest @ ..]) = data.get(skipped..) else { return };
            (data, self.length) = (rest, self.length << 8 | u32::from(*byte));
            self.prefix_bytes = (self.prefix_bytes + 1) % 5;
            if self.prefix_bytes == 0 {
                self.missing = self.length as usize;
            }
        }
    }

    fn are_whole(&self) -> bool {
        self.prefix_bytes == 0 && self.missing == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ends_of_messages_are_found_however_the_bytes_are_cut() {
        let bytes = [&[0, 0, 0, 0, 2, 7, 7][..], &[0; 5], &[1, 0, 0, 1, 0], &[9; 256]].concat();
        for size in 1..=bytes.len() {
            let (mut messages, mut passed) = (Messages::default(), 0);
            for chunk in bytes.chunks(size) {
                messages.pass(chunk);
                passed += chunk.len();
                assert_eq!(messages.are_whole(), [7, 12, 273].contains(&passed), "{passed} by {size}");
            }
        }
    }
}
