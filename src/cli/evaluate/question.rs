//! What `evaluate` is asked: a step, an openagentpolicy event, or one tool call given by flags.

use std::path::Path;

use anyhow::{Context, bail};
use serde_json::Value;

use crate::cli::input;
use crate::document::{self, closest};
use crate::model::members::{Members, required};
use crate::model::{Behavior, Error, EvalContext, Event, Object, StepType};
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

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "One tool call, in place of a file")]
pub(super) struct CallArgs {
    /// The tool
    #[arg(long, visible_alias = "resource", value_name = "NAME")]
    tool: Option<String>,
    /// Its arguments, as a JSON object
    #[arg(long, visible_alias = "parameters", aliases = ["params", "arguments"], value_name = "JSON", requires = "tool")]
    args: Option<String>,
    /// One argument, as text; repeatable
    #[arg(long, value_name = "NAME=VALUE", requires = "tool")]
    param: Vec<String>,
    /// The agent that calls it
    #[arg(long, alias = "agent-id", value_name = "ID", requires = "tool")]
    agent: Option<String>,
    /// What Kvlar's `action_types` matches; tool_call by default
    #[arg(long, value_name = "TYPE", requires = "tool")]
    action_type: Option<String>,
    /// What openagentpolicy reads as `metadata.*`, as a JSON object
    #[arg(long, value_name = "JSON", requires = "tool")]
    metadata: Option<String>,
}

pub(super) struct Question {
    pub step: Behavior,
    pub context: EvalContext,
    /// The step is to be judged as Record judges it.
    pub has_run: bool,
}

impl CallArgs {
    /// `agent`, `task` and `context` are for a question that brings none.
    pub fn question(
        &self,
        file: &Path,
        agent: Option<String>,
        task: Option<String>,
        mut context: EvalContext,
    ) -> anyhow::Result<Question> {
        let agent = self.agent.clone().or(agent).unwrap_or_else(|| "test-agent".into());
        let mut step = Behavior::new(agent, task.unwrap_or_else(|| "evaluate".into()), StepType::Unknown, "");
        let Some(tool) = &self.tool else {
            return input::value(file, |members| {
                match members.0.contains_key("event_type") && !members.0.contains_key("step_type") {
                    true => event(members, step, context),
                    false => input::step_and_context(members).map(|(step, own)| Question {
                        step,
                        context: own.unwrap_or(context),
                        has_run: false,
                    }),
                }
            });
        };
        step.step_name.clone_from(tool);
        step.input = object("--args", self.args.as_deref())?;
        for pair in &self.param {
            let (name, value) = pair.split_once('=').context("--param takes NAME=VALUE")?;
            step = step.with_input(name, value);
        }
        step.meta =
            self.action_type.as_deref().map(|own| Object::from_iter([("action_type".into(), own.into())]));
        context.metadata = object("--metadata", self.metadata.as_deref())?.or(context.metadata);
        Ok(Question { step, context, has_run: false })
    }
}

fn object(flag: &str, text: Option<&str>) -> anyhow::Result<Option<Object>> {
    let Some(text) = text else { return Ok(None) };
    match document::parse(".json", text.as_bytes()).map_err(|problem| problem.in_file(flag, None))?.to_json()
    {
        Value::Object(object) => Ok(Some(object)),
        _ => bail!("{flag} must be a JSON object"),
    }
}

/// Fills `step` and `context` in from an openagentpolicy event.
fn event(mut members: Members, mut step: Behavior, mut context: EvalContext) -> Result<Question, Error> {
    // Other keys are let be, as a line of a trace has some. A misspelt one would change the question.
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
        .with_verb(crate::model::Verb::Post)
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
