//! What gRPC itself costs: the same messages, with no decision between request and reply.

use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use tonic::{Request, Response, Status, Streaming};

use crate::pb::decision_service_server::{DecisionService, DecisionServiceServer};
use crate::{Fallible, pb};

type Answer<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// Holds the reply that the workload gets from the real service: an allow, with ten policies listed.
struct Null(pb::EvaluateResponse);

pub async fn serve(port: u16) -> Fallible<()> {
    let policy = |id| pb::PolicyResult {
        policy_id: Some(id),
        name: "a policy's own name".into(),
        severity: 4,
        ..Default::default()
    };
    let result = pb::EvalResult {
        action: 1,
        policies: (1..=10).map(policy).collect(),
        policy_set_version: "0".repeat(16),
        ..Default::default()
    };
    let service =
        DecisionServiceServer::new(Null(pb::EvaluateResponse { result: Some(result), ..Default::default() }));
    Ok(tonic::transport::Server::builder().serve(([127, 0, 0, 1], port).into(), service).await?)
}

#[tonic::async_trait]
impl DecisionService for Null {
    async fn evaluate(&self, _: Request<pb::EvaluateRequest>) -> Answer<pb::EvaluateResponse> {
        Ok(Response::new(self.0.clone()))
    }

    async fn record(&self, _: Request<pb::RecordRequest>) -> Answer<pb::RecordResponse> {
        Ok(Response::new(pb::RecordResponse::default()))
    }

    async fn pipeline(
        &self,
        request: Request<Streaming<pb::PipelineRequest>>,
    ) -> Answer<Replies<pb::PipelineResponse>> {
        let outcome = Some(pb::pipeline_response::Outcome::Evaluate(self.0.clone()));
        let reply = move |message: pb::PipelineRequest| pb::PipelineResponse {
            id: message.id,
            outcome: outcome.clone(),
        };
        Ok(Response::new(request.into_inner().map_ok(reply).boxed()))
    }
}
