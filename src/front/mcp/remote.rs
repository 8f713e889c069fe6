//! A decider in a running service, reached over gRPC.

use async_trait::async_trait;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::front::grpc::convert::{self, REPLY_LIMITS};
use crate::front::grpc::pb::decision_service_client::DecisionServiceClient;
use crate::front::grpc::{error_of, pb};
use crate::governed::{Decisions, Pins};
use crate::model::{Approval, Behavior, Error, EvalResult, Object};
use crate::store::TaskKey;

pub(crate) struct Remote {
    pub channel: Channel,
    pub client: DecisionServiceClient<Channel>,
    /// Makes an empty request with the credentials and the deadline.
    pub new_request: Box<dyn Fn() -> Request<()> + Send + Sync>,
}

impl Remote {
    fn request<T>(&self, message: T, traceparent: Option<&str>) -> Request<T> {
        let mut request = (self.new_request)().map(|()| message);
        if let Some(value) = traceparent.and_then(|text| text.parse().ok()) {
            request.metadata_mut().insert("traceparent", value);
        }
        request
    }
}

fn reply<T>(outcome: Result<Response<T>, Status>) -> Result<T, Error> {
    outcome.map(Response::into_inner).map_err(|status| match error_of(&status) {
        Error::Unavailable(cause) => {
            Error::Unavailable(format!("the decision service is unavailable: {cause}"))
        }
        error => error,
    })
}

#[async_trait]
impl Decisions for Remote {
    async fn hold(&self, step: &Behavior, traceparent: Option<&str>) -> Result<EvalResult, Error> {
        let message = pb::EvaluateRequest {
            intended: Some(convert::write_step(step, true)),
            hold: true,
            accepts_obligations: true,
            violations_only: true,
            ..Default::default()
        };
        let evaluated = reply(self.client.clone().evaluate(self.request(message, traceparent)).await)?;
        convert::read_encoded_result(&evaluated.result)
    }

    async fn record(&self, step: &Behavior, traceparent: Option<&str>) -> Result<Option<Object>, Error> {
        let message = pb::RecordRequest { step: Some(convert::write_step(step, true)), context: None };
        let recorded = reply(self.client.clone().record(self.request(message, traceparent)).await)?;
        convert::read_part("output", recorded.output.as_ref(), &recorded.output_json, &REPLY_LIMITS)
    }

    async fn release(&self, key: TaskKey<'_>, action_id: &str) -> Result<(), Error> {
        let (agent_id, task_id) = (key.agent.into(), key.task.into());
        let message = pb::ReleaseRequest { agent_id, task_id, action_id: action_id.into() };
        reply(self.client.clone().release(self.request(message, None)).await).map(drop)
    }

    async fn settled(&self, agent: &str, approval_id: &str) -> Result<Approval, Error> {
        let message = pb::AwaitApprovalRequest { agent_id: agent.into(), approval_id: approval_id.into() };
        let mut request = self.request(message, None);
        request.metadata_mut().remove("grpc-timeout");
        convert::read_approval(reply(self.client.clone().await_approval(request).await)?.approval)
    }

    async fn first_step(&self, key: TaskKey<'_>) -> Result<Option<Behavior>, Error> {
        let (agent_id, task_id) = (key.agent.into(), key.task.into());
        let message = pb::GetHistoryRequest { agent_id, task_id, page_size: 1, ..Default::default() };
        let mut page = reply(self.client.clone().get_history(self.request(message, None)).await)?;
        page.steps.pop().map(|step| convert::read_step("steps", Some(step), &REPLY_LIMITS)).transpose()
    }

    async fn end_task(&self, key: TaskKey<'_>) -> Result<(), Error> {
        let message = pb::EndTaskRequest { agent_id: key.agent.into(), task_id: key.task.into() };
        reply(self.client.clone().end_task(self.request(message, None)).await).map(drop)
    }

    async fn is_ready(&self) -> bool {
        let request = self.request(HealthCheckRequest::default(), None);
        let checked = reply(HealthClient::new(self.channel.clone()).check(request).await);
        checked.is_ok_and(|health| health.status() == ServingStatus::Serving)
    }

    fn policy_count(&self) -> Option<usize> {
        None
    }

    fn pins(&self) -> Pins {
        Pins::Elsewhere
    }

    fn takes_any_size(&self) -> bool {
        false
    }
}
