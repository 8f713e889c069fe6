//! What `evaluate` is asked: a step, an openagentpolicy event, or one tool call given by flags.

use std::path::Path;

use anyhow::{Context, bail};
use serde_json::Value;

use crate::document;
use crate::files::event::{self, Question};
use crate::files::input;
use crate::model::{Behavior, EvalContext, Object, StepType};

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
                    true => event::read(members, step, context),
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
