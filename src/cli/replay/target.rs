//! Where a trace is played: a decider in memory, or a running service.

use crate::decider::{Admission, key_of};
use crate::front::grpc::client::Connection;
use crate::front::grpc::convert::{read_result, write_context, write_part, write_step};
use crate::front::grpc::pb;
use crate::model::{Behavior, Error, EvalContext, EvalResult, Object};
use crate::offline::Offline;

pub(super) enum Target {
    Offline(Box<Offline>),
    Service(Connection),
}

impl Target {
    /// The decision, and the step's number if it was recorded, as run or as blocked.
    pub async fn play(
        &mut self,
        step: &Behavior,
        context: &EvalContext,
    ) -> Result<(EvalResult, Option<u32>), Error> {
        let (result, number) = self.evaluate_and_record(step, context).await?;
        // A harness records these whatever the verdict, and no later step is judged without its task's start.
        if number.is_none() && !step.dialect.is_earlier() && step.step_type.is_task_event() {
            return Ok((result, Some(self.record(step, context).await?)));
        }
        Ok((result, number))
    }

    async fn evaluate_and_record(
        &mut self,
        step: &Behavior,
        context: &EvalContext,
    ) -> Result<(EvalResult, Option<u32>), Error> {
        match self {
            Self::Offline(offline) => {
                let evaluated = offline.evaluate(step, context, Admission::Record, false)?;
                Ok((evaluated.result, evaluated.recorded.map(|recorded| recorded.number)))
            }
            Self::Service(service) => {
                let (step, context) = (Some(write_step(step, true)), Some(write_context(context.clone())));
                let request =
                    service.request(pb::EvaluateAndRecordRequest { step, context, ..Default::default() });
                let reply = reply_of(service, service.decisions().evaluate_and_record(request).await)?;
                Ok((read_result(reply.result)?, (reply.step != 0).then_some(reply.step)))
            }
        }
    }

    async fn record(&mut self, step: &Behavior, context: &EvalContext) -> Result<u32, Error> {
        match self {
            Self::Offline(offline) => Ok(offline.record(step, context)?.number),
            Self::Service(service) => {
                let (step, context) = (Some(write_step(step, true)), Some(write_context(context.clone())));
                let request = service.request(pb::RecordRequest { step, context });
                Ok(reply_of(service, service.decisions().record(request).await)?.step)
            }
        }
    }

    pub async fn register(
        &mut self,
        agent_data: &Object,
        context: &EvalContext,
    ) -> Result<EvalResult, Error> {
        match self {
            Self::Offline(offline) => offline.register(agent_data, context),
            Self::Service(service) => {
                let request = service.request(pb::EvaluateRegistrationRequest {
                    agent_data_json: write_part(Some(agent_data), true).1,
                    context: Some(write_context(context.clone())),
                    ..Default::default()
                });
                read_result(
                    reply_of(service, service.decisions().evaluate_registration(request).await)?.result,
                )
            }
        }
    }

    pub async fn end_task_of(&mut self, step: &Behavior) -> Result<(), Error> {
        match self {
            Self::Offline(offline) => offline.end_task(key_of(step)),
            Self::Service(service) => {
                let (agent_id, task_id) = (step.agent_id.clone(), step.task_id.clone());
                let request = service.request(pb::EndTaskRequest { agent_id, task_id });
                reply_of(service, service.decisions().end_task(request).await).map(drop)
            }
        }
    }
}

fn reply_of<T>(service: &Connection, answer: tonic::Result<tonic::Response<T>>) -> Result<T, Error> {
    answer.map(tonic::Response::into_inner).map_err(|status| service.error_of(&status))
}
