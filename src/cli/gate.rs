//! `pathwarden gate`.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::builder::NonEmptyStringValueParser;
use serde_json::json;

use super::proxy::DEFAULT_AGENT;
use super::{block_on, remote};
use crate::front::grpc::{convert, pb};
use crate::model::json::printable;
use crate::model::{Behavior, StepType};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The agent whose task it is
    #[arg(long, alias = "agent", env = "PATHWARDEN_AGENT_ID", value_name = "ID", default_value = DEFAULT_AGENT)]
    agent_id: String,
    /// The task, as the proxy's log and its incidents name it
    #[arg(long, alias = "task", env = "PATHWARDEN_TASK_ID", value_name = "ID")]
    task_id: String,
    /// The gate's guard.check_type. Its `kind` is human for human_approval, and otherwise guardrail
    #[arg(long, value_name = "TYPE", default_value = "human_approval", value_parser = NonEmptyStringValueParser::new())]
    check_type: String,
    /// The gate's guard.result. Its output's `decision` is pass for pass, and otherwise deny
    #[arg(long, value_name = "WORD", default_value = "pass", value_parser = NonEmptyStringValueParser::new())]
    result: String,
    /// The step's name [default: the check type]
    #[arg(long)]
    name: Option<String>,
    /// Why, for the record
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    remote: remote::Args,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let Args { agent_id, task_id, check_type, result, .. } = args;
    let mut gate = Behavior::new(agent_id, task_id, StepType::Gate, args.name.as_ref().unwrap_or(check_type))
        .with_property("guard", json!({"check_type": check_type, "result": result}))
        .with_property("kind", if check_type == "human_approval" { "human" } else { "guardrail" });
    // Policies of the earlier dialect read `guard`, and current ones `kind` and this.
    let decision = if result == "pass" { "pass" } else { "deny" };
    gate.output.get_or_insert_default().insert("decision".into(), decision.into());
    if let Some(reason) = &args.reason {
        gate = gate.with_input("reason", reason.as_str());
    }
    let number = block_on(async {
        let connection = args.remote.connect().await?;
        let request = pb::RecordRequest { step: Some(convert::write_step(&gate, true)), context: None };
        let recorded = connection.decisions().record(connection.request(request)).await;
        Ok(recorded.map_err(|status| connection.error_of(&status))?.into_inner().step)
    })?;
    let line = format!(
        "recorded the gate {check_type}={result} as step {number} of task {task_id} of agent {agent_id}"
    );
    writeln!(io::stdout(), "{}", printable(&line))?;
    if number == 1 {
        writeln!(
            io::stderr(),
            "warning: the task had no steps; if it is under way, check --agent-id and --task-id"
        )?;
    }
    Ok(ExitCode::SUCCESS)
}
