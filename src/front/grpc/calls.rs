//! Each DecisionService call as a function of its request, shared by the unary RPCs and the streams.

use std::borrow::Cow;

use prost::Message;

use super::convert::{
    encode_result, given, read_context, read_part, read_step, write_part, write_result, write_step,
};
use super::{Service, pb};
use crate::decider::{Admission, Call, Evaluation, Limits, RefusedRecord};
use crate::engine::Detail;
use crate::model::members::required;
use crate::model::{Error, TextForms};
use crate::store::TaskKey;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1_000;

/// What a Record says of its step, whether or not the rest of it can be read.
fn named_in(request: &pb::RecordRequest) -> RefusedRecord {
    let (step, context) = (request.step.as_ref(), request.context.as_ref());
    let text = |text: Option<&String>| text.cloned().and_then(given);
    RefusedRecord {
        agent_id: text(step.map(|step| &step.agent_id)).or_else(|| text(context.map(|it| &it.agent_id))),
        task_id: text(step.map(|step| &step.task_id)).or_else(|| text(context.map(|it| &it.task_id))),
        action_id: text(step.map(|step| &step.action_id)),
        step_name: text(step.map(|step| &step.step_name)),
        is_gate: step.is_some_and(|step| step.step_type() == pb::StepType::Gate),
        input: None,
    }
}

impl Service {
    /// Turns a request into the decider's terms with `read`, within the size limit.
    fn accept<M: Message, T>(
        &self,
        call: &Call,
        request: M,
        read: impl FnOnce(M, &Limits) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.read(request, read).map_err(|error| self.0.decider.refuse(call, None, error))
    }

    fn read<M: Message, T>(
        &self,
        request: M,
        read: impl FnOnce(M, &Limits) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let limits = &self.0.decider.settings().limits;
        if request.encoded_len() <= limits.request_bytes {
            read(request, limits)
        } else {
            Err(limits.request_too_large())
        }
    }

    pub(super) async fn run_evaluate(
        &self,
        call: &Call,
        request: pb::EvaluateRequest,
    ) -> Result<pb::EvaluateResponse, Error> {
        let evaluation = self.accept(call, request, |request, limits| {
            Ok(Evaluation {
                step: Cow::Owned(read_step("intended", request.intended, limits)?),
                context: Cow::Owned(read_context(request.context, limits)?),
                admission: if request.hold { Admission::Hold } else { Admission::None },
                detail: Detail { violations_only: request.violations_only, explain: request.explain },
                accepts_obligations: request.accepts_obligations,
            })
        })?;
        let input_as_text = evaluation.step.text_forms.has(TextForms::INPUT);
        let evaluated = self.0.decider.evaluate(call, evaluation).await?;
        Ok(pb::EvaluateResponse {
            result: encode_result(evaluated.result, input_as_text),
            action_id: evaluated.action_id.unwrap_or_default(),
            recorded_step: evaluated.recorded.map_or(0, |recorded| recorded.number),
            explanation: evaluated.explanation.unwrap_or_default(),
        })
    }

    pub(super) async fn run_record(
        &self,
        call: &Call,
        request: pb::RecordRequest,
    ) -> Result<pb::RecordResponse, Error> {
        let named = named_in(&request);
        let read = self.read(request, |request, limits| {
            Ok((read_step("step", request.step, limits)?, read_context(request.context, limits)?))
        });
        let (step, context) = match read {
            Ok(read) => read,
            Err(error) => return Err(self.0.decider.refuse_record(call, named, error).await),
        };
        let (task_id, output_as_text) =
            (named.task_id.unwrap_or_default(), step.text_forms.has(TextForms::OUTPUT));
        let recorded = self.0.decider.record(call, step, context).await?;
        let (output, output_json) = write_part(recorded.output.as_ref(), output_as_text);
        let result = recorded.result.map(|result| write_result(result, false));
        Ok(pb::RecordResponse { step: recorded.number, task_id, result, output, output_json })
    }

    pub(super) async fn run_evaluate_and_record(
        &self,
        call: &Call,
        request: pb::EvaluateAndRecordRequest,
    ) -> Result<pb::EvaluateAndRecordResponse, Error> {
        let evaluation = self.accept(call, request, |request, limits| {
            let (step, context) =
                (read_step("step", request.step, limits)?, read_context(request.context, limits)?);
            let detail = Detail { violations_only: request.violations_only, explain: request.explain };
            Ok(Evaluation {
                admission: Admission::Record,
                detail,
                ..Evaluation::of(Cow::Owned(step), Cow::Owned(context))
            })
        })?;
        let output_as_text = evaluation.step.text_forms.has(TextForms::OUTPUT);
        let evaluated = self.0.decider.evaluate(call, evaluation).await?;
        let recorded = evaluated.recorded.as_deref();
        let (output, output_json) =
            write_part(recorded.and_then(|recorded| recorded.output.as_ref()), output_as_text);
        Ok(pb::EvaluateAndRecordResponse {
            step: recorded.map_or(0, |recorded| recorded.number),
            result: Some(write_result(evaluated.result, false)),
            explanation: evaluated.explanation.unwrap_or_default(),
            output,
            output_json,
        })
    }

    pub(super) async fn run_registration(
        &self,
        call: &Call,
        request: pb::EvaluateRegistrationRequest,
    ) -> Result<pb::EvaluateRegistrationResponse, Error> {
        let detail = Detail { violations_only: request.violations_only, explain: request.explain };
        let (agent_data, context) = self.accept(call, request, |request, limits| {
            let agent_data =
                read_part("agent_data", request.agent_data.as_ref(), &request.agent_data_json, limits)?;
            Ok((agent_data.ok_or_else(|| required("agent_data"))?, read_context(request.context, limits)?))
        })?;
        let evaluated = self.0.decider.evaluate_registration(call, agent_data, context, detail).await?;
        Ok(pb::EvaluateRegistrationResponse {
            result: Some(write_result(evaluated.result, false)),
            explanation: evaluated.explanation.unwrap_or_default(),
        })
    }

    pub(super) async fn run_release(
        &self,
        call: &Call,
        request: pb::ReleaseRequest,
    ) -> Result<pb::ReleaseResponse, Error> {
        let key = TaskKey { agent: &request.agent_id, task: &request.task_id };
        self.0.decider.release(call, key, &request.action_id).await.map(|()| pb::ReleaseResponse {})
    }

    pub(super) async fn run_end_task(
        &self,
        call: &Call,
        request: pb::EndTaskRequest,
    ) -> Result<pb::EndTaskResponse, Error> {
        self.0.decider.end_task(call, TaskKey { agent: &request.agent_id, task: &request.task_id }).await?;
        Ok(pb::EndTaskResponse { task_id: request.task_id })
    }

    pub(super) async fn run_history(
        &self,
        call: &Call,
        request: pb::GetHistoryRequest,
    ) -> Result<pb::GetHistoryResponse, Error> {
        let (skip, request) = self.accept(call, request, |request, _| match request.page_token.as_str() {
            "" => Ok((0, request)),
            token => match token.parse::<u32>() {
                Ok(skip) => Ok((skip as usize, request)),
                Err(_) => Err(Error::invalid("page_token", "is not a token that GetHistory gave")),
            },
        })?;
        let most =
            if request.page_size == 0 { DEFAULT_PAGE } else { MAX_PAGE.min(request.page_size as usize) };
        let key = TaskKey { agent: &request.agent_id, task: &request.task_id };
        let (steps, more) = self.0.decider.history(call, key, skip, most).await?;
        Ok(pb::GetHistoryResponse {
            next_page_token: if more { (skip + steps.len()).to_string() } else { String::new() },
            steps: steps.iter().map(|step| write_step(step, false)).collect(),
        })
    }
}
