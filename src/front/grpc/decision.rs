//! DecisionService.

use tonic::{Request, Response, Status, Streaming};

use super::pb::decision_service_server::DecisionService;
use super::streams::Replies;
use super::{Service, pb};

pub(super) type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl DecisionService for Service {
    type StreamEvaluateStream = Replies<pb::StreamEvaluateResponse>;
    type StreamRecordStream = Replies<pb::StreamRecordResponse>;
    type StreamEndTaskStream = Replies<pb::StreamEndTaskResponse>;
    type PipelineStream = Replies<pb::PipelineResponse>;

    async fn evaluate(&self, request: Request<pb::EvaluateRequest>) -> Answer<pb::EvaluateResponse> {
        Ok(Response::new(self.run_evaluate(&self.call("Evaluate", &request)?, request.into_inner()).await?))
    }

    async fn record(&self, request: Request<pb::RecordRequest>) -> Answer<pb::RecordResponse> {
        Ok(Response::new(self.run_record(&self.call("Record", &request)?, request.into_inner()).await?))
    }

    async fn end_task(&self, request: Request<pb::EndTaskRequest>) -> Answer<pb::EndTaskResponse> {
        Ok(Response::new(self.run_end_task(&self.call("EndTask", &request)?, request.into_inner()).await?))
    }

    async fn release(&self, request: Request<pb::ReleaseRequest>) -> Answer<pb::ReleaseResponse> {
        Ok(Response::new(self.run_release(&self.call("Release", &request)?, request.into_inner()).await?))
    }

    async fn evaluate_and_record(
        &self,
        request: Request<pb::EvaluateAndRecordRequest>,
    ) -> Answer<pb::EvaluateAndRecordResponse> {
        Ok(Response::new(
            self.run_evaluate_and_record(&self.call("EvaluateAndRecord", &request)?, request.into_inner())
                .await?,
        ))
    }

    async fn evaluate_registration(
        &self,
        request: Request<pb::EvaluateRegistrationRequest>,
    ) -> Answer<pb::EvaluateRegistrationResponse> {
        Ok(Response::new(
            self.run_registration(&self.call("EvaluateRegistration", &request)?, request.into_inner())
                .await?,
        ))
    }

    async fn await_approval(
        &self,
        request: Request<pb::AwaitApprovalRequest>,
    ) -> Answer<pb::AwaitApprovalResponse> {
        Ok(Response::new(
            self.run_await_approval(&self.call("AwaitApproval", &request)?, request.into_inner()).await?,
        ))
    }

    async fn get_history(&self, request: Request<pb::GetHistoryRequest>) -> Answer<pb::GetHistoryResponse> {
        Ok(Response::new(self.run_history(&self.call("GetHistory", &request)?, request.into_inner()).await?))
    }

    async fn stream_evaluate(
        &self,
        request: Request<Streaming<pb::StreamEvaluateRequest>>,
    ) -> Answer<Self::StreamEvaluateStream> {
        self.stream(request)
    }

    async fn stream_record(
        &self,
        request: Request<Streaming<pb::StreamRecordRequest>>,
    ) -> Answer<Self::StreamRecordStream> {
        self.stream(request)
    }

    async fn stream_end_task(
        &self,
        request: Request<Streaming<pb::StreamEndTaskRequest>>,
    ) -> Answer<Self::StreamEndTaskStream> {
        self.stream(request)
    }

    async fn pipeline(
        &self,
        request: Request<Streaming<pb::PipelineRequest>>,
    ) -> Answer<Self::PipelineStream> {
        self.stream(request)
    }
}
