//! The streaming calls.
//!
//! A stream takes its next message only when the last reply has been handed to the transport. So
//! calls take effect in the order sent, nothing queues here, and HTTP/2 flow control holds back a
//! sender that is faster than the service or that does not read its replies.

use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::{Code, Request, Response, Status, Streaming};

use super::convert::given;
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

    fn answer(self, service: &Service, call: Call) -> impl Future<Output = Self::Reply> + Send;
}

impl Service {
    pub(super) fn stream<M: Streamed>(
        &self,
        request: Request<Streaming<M>>,
    ) -> Result<Response<Replies<M::Reply>>, Status> {
        let opening = self.call(M::METHOD, &request)?;
        // Boxed, because it is moved twice for each message.
        let state = Box::new((self.clone(), opening, request.into_inner()));
        let replies = stream::unfold(Some(state), |state| async move {
            let mut state = state?;
            let (service, opening, messages) = &mut *state;
            // Messages that have arrived are still answered; only a wait for more is cut short.
            let message = tokio::select! {
                biased;
                message = messages.next() => message?,
                () = service.0.draining.cancelled() => Err(Status::unavailable("the service is shutting down")),
            };
            match message {
                Ok(message) => Some((Ok(message.answer(service, opening.again()).await), Some(state))),
                Err(status) if status.code() == Code::OutOfRange => {
                    Some((Err(service.0.decider.settings().limits.request_too_large().into()), None))
                }
                Err(status) => Some((Err(status), None)),
            }
        });
        Ok(Response::new(replies.boxed()))
    }

    fn missing(&self, call: &Call, field: &str) -> Error {
        self.0.decider.refuse(call, None, required(field))
    }
}

/// A message's own trace context takes precedence over that of its stream.
fn traced(call: Call, traceparent: String) -> Call {
    Call { traceparent: given(traceparent).or(call.traceparent), ..call }
}

macro_rules! streamed {
    ($method:literal, $message:ident, $reply:ident, $outcomes:ident, $run:ident) => {
        impl Streamed for pb::$message {
            type Reply = pb::$reply;
            const METHOD: &'static str = $method;

            async fn answer(self, service: &Service, call: Call) -> Self::Reply {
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

    async fn answer(self, service: &Service, call: Call) -> Self::Reply {
        use pipeline_request::Call as Asked;
        use pipeline_response::Outcome;
        let call = traced(call, self.traceparent);
        let outcome = match self.call {
            Some(Asked::Evaluate(request)) => {
                service.run_evaluate(&call, request).await.map(Outcome::Evaluate)
            }
            Some(Asked::Record(request)) => service.run_record(&call, request).await.map(Outcome::Record),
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
