//! Reads an openagentpolicy event as a step to judge.

use serde_json::Value;

use crate::document::closest;
use crate::model::members::{Members, required};
use crate::model::{Behavior, Error, EvalContext, Event, Object, StepType, Verb};
use crate::policy::Trigger;

const EVENT_KEYS: &[&str] = &[
    "event_type",
    "tool_id",
    "tool_args",
    "tool_result",
    "final_response",
    "agent_id",
    "task_id",
    "metadata",
    "timestamp",
];

pub(crate) struct Question {
    pub step: Behavior,
    pub context: EvalContext,
    /// The step is to be judged as Record judges it.
    pub has_run: bool,
}

/// Fills `step` and `context` in from an openagentpolicy event.
pub(crate) fn read(
    mut members: Members,
    mut step: Behavior,
    mut context: EvalContext,
) -> Result<Question, Error> {
    // Unknown keys are ignored, as a line of a trace has some, unless they look like a misspelt one of ours.
    for key in members.0.keys().filter(|key| !EVENT_KEYS.contains(&key.as_str())) {
        if let Some(meant) = closest(key, EVENT_KEYS)
            .filter(|meant| !members.0.contains_key(*meant) && !meant.ends_with("_id"))
        {
            return Err(Error::invalid(key, format!("is no part of an event; did you mean `{meant}`?")));
        }
    }
    let trigger: Trigger = members.word("event_type")?.ok_or_else(|| required("event_type"))?;
    step.agent_id = members.text("agent_id")?.unwrap_or(step.agent_id);
    step.task_id = members.text("task_id")?.unwrap_or(step.task_id);
    step.timestamp = members.time("timestamp")?;
    context.metadata = members.object("metadata")?.or(context.metadata);
    if trigger == Trigger::FinalResponse {
        let response = members.take("final_response").ok_or_else(|| required("final_response"))?;
        step = Behavior {
            step_type: StepType::Message,
            step_name: "final_response".into(),
            event: Some(Event::FinalResponse),
            ..step
        }
        .with_verb(Verb::Post)
        .with_input("final_response", response);
    } else {
        step.step_name = members.required_text("tool_id")?;
        step.input = members.object("tool_args")?;
        step.output =
            members.take("tool_result").filter(|_| trigger == Trigger::AfterCall).map(
                |result| match result {
                    Value::Object(object) => object,
                    other => Object::from_iter([("result".into(), other)]),
                },
            );
    }
    Ok(Question { step, context, has_run: trigger == Trigger::AfterCall })
}
