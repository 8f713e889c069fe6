//! The streaming calls.
//!
//! A stream takes its next message only when the last reply has been handed to the transport. So
//! calls take effect in the order sent, nothing queues here, and HTTP/2 flow control holds back a
//! sender that is faster than the service or that does not read its replies.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Instant;

use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::{Code, Request, Response, Status, Streaming};

use super::convert::given;
use super::gaps::Gaps;
use super::pb::{pipeline_request, pipeline_response};
use super::{Service, pb};
use crate::decider::Call;
use crate::model::Error;
use crate::model::members::required;

pub(super) type Replies<R> = BoxStream<'static, Result<R, Status>>;

/// One message of a stream.
pub(super) trait Streamed: Send + 'static {
    type Reply: Send + 'static;
    const METHOD: &'static str;

    fn answer(
        self,
        service: &Service,
        call: Call,
        gaps: &mut Gaps,
    ) -> impl Future<Output = Self::Reply> + Send;
}

impl Service {
    pub(super) fn stream<M: Streamed>(
        &self,
        request: Request<Streaming<M>>,
    ) -> Result<Response<Replies<M::Reply>>, Status> {
        let opening = self.call(M::METHOD, &request)?;
        let answering = Arc::<AtomicBool>::default();
        // Boxed, because it is moved twice for each message.
        let state =
            Box::new((self.clone(), opening, request.into_inner(), Gaps::default(), Arc::clone(&answering)));
        let replies = stream::unfold(Some(state), |state| async move {
            let mut state = state?;
            let (service, opening, messages, gaps, answering) = &mut *state;
            // Messages that have arrived are still answered; only a wait for more is cut short.
            let message = tokio::select! {
                biased;
                message = messages.next() => message?,
                () = service.0.draining.cancelled() => Err(Status::unavailable("the service is shutting down")),
            };
            match message {
                Ok(message) => {
                    answering.store(true, Relaxed);
                    let reply = message.answer(service, opening.again(), gaps).await;
                    answering.store(false, Relaxed);
                    Some((Ok(reply), Some(state)))
                }
                Err(status) if status.code() == Code::OutOfRange => {
                    Some((Err(service.0.decider.settings().limits.request_too_large().into()), None))
                }
                Err(status) => Some((Err(status), None)),
            }
        });
        Ok(Response::new(seen_through(replies.boxed(), answering)))
    }

    fn missing(&self, call: &Call, field: &str) -> Error {
        self.0.decider.refuse(call, None, required(field))
    }
}

/// Finishes in a task of its own any answer that has to wait, as for a disk.
///
/// The transport stops polling a stream whose client does not read, and may then drop it. A call
/// left halfway would keep its task locked, and a step could be stored without being announced.
fn seen_through<R: Send + 'static>(replies: Replies<R>, answering: Arc<AtomicBool>) -> Replies<R> {
    stream::unfold((replies, answering), |(mut replies, answering)| async move {
        let at_once = poll_fn(|context| match replies.poll_next_unpin(context) {
            Poll::Pending if answering.load(Relaxed) => Poll::Ready(None),
            polled => polled.map(Some),
        });
        let (reply, replies) = match at_once.await {
            Some(reply) => (reply, replies),
            None => tokio::spawn(replies.into_future()).await.unwrap_or_else(|_| {
                (Some(Err(Status::unavailable("the call was not finished"))), stream::empty().boxed())
            }),
        };
        Some((reply?, (replies, answering)))
    })
    .boxed()
}

/// A message's own trace context goes before that of its stream.
fn traced(call: Call, traceparent: String) -> Call {
    Call { traceparent: given(traceparent).or(call.traceparent), ..call }
}

macro_rules! streamed {
    ($method:literal, $message:ident, $reply:ident, $outcomes:ident, $run:ident) => {
        impl Streamed for pb::$message {
            type Reply = pb::$reply;
            const METHOD: &'static str = $method;

            async fn answer(self, service: &Service, call: Call, _: &mut Gaps) -> Self::Reply {
                use pb::$outcomes::Outcome;
                let call = traced(call, self.traceparent);
                let outcome = match self.request {
                    Some(request) => service.$run(&call, request).await,
                    None => Err(service.missing(&call, "request")),
                };
                let outcome = outcome.map_or_else(|error| Outcome::Error(error.into()), Outcome::Response);
                pb::$reply { id: self.id, outcome: Some(outcome) }
            }
        }
    };
}

streamed!(
    "StreamEvaluate",
    StreamEvaluateRequest,
    StreamEvaluateResponse,
    stream_evaluate_response,
    run_evaluate
);
streamed!("StreamRecord", StreamRecordRequest, StreamRecordResponse, stream_record_response, run_record);
streamed!(
    "StreamEndTask",
    StreamEndTaskRequest,
    StreamEndTaskResponse,
    stream_end_task_response,
    run_end_task
);

impl Streamed for pb::PipelineRequest {
    type Reply = pb::PipelineResponse;
    const METHOD: &'static str = "Pipeline";

    async fn answer(self, service: &Service, call: Call, gaps: &mut Gaps) -> Self::Reply {
        use pipeline_request::Call as Asked;
        use pipeline_response::Outcome;
        let call = traced(call, self.traceparent);
        let outcome = match self.call {
            Some(Asked::Evaluate(request)) => match gaps.check(request.intended.as_ref(), call.started) {
                Ok(()) => service.run_evaluate(&call, request).await.map(Outcome::Evaluate),
                Err(error) => Err(service.0.decider.refuse(&call, None, error)),
            },
            Some(Asked::Record(request)) => {
                let task = gaps.task_of(request.step.as_ref());
                let recorded = service.run_record(&call, request).await;
                gaps.note(task, recorded.as_ref().err(), Instant::now());
                recorded.map(Outcome::Record)
            }
            Some(Asked::Release(request)) => service.run_release(&call, request).await.map(Outcome::Release),
            Some(Asked::EndTask(request)) => service.run_end_task(&call, request).await.map(Outcome::EndTask),
            None => Err(service.missing(&call, "call")),
        };
        pb::PipelineResponse {
            id: self.id,
            outcome: Some(outcome.unwrap_or_else(|error| Outcome::Error(error.into()))),
        }
    }
}
