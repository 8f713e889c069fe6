//! `pathwarden replay`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{bail, ensure};
use serde_json::json;

use super::{block_on, exit_code, offline, remote};
use crate::decider::Admission;
use crate::files::input::{self, JsonLines};
use crate::front::grpc::client::Connection;
use crate::front::grpc::convert::{read_result, write_context, write_step};
use crate::front::grpc::pb;
use crate::model::json::{excerpt, printable};
use crate::model::{Action, Behavior, Error, EvalContext, EvalResult};
use crate::offline::Offline;

#[derive(clap::Args)]
pub(super) struct Args {
    /// One Behavior a line; `-` is standard input
    trace: PathBuf,
    /// An EvalContext, for the steps that bring none
    #[arg(long, value_name = "FILE")]
    context: Option<PathBuf>,
    /// Print one JSON result a line
    #[arg(long)]
    json: bool,
    /// Exit with 1 if any step is blocked
    #[arg(long)]
    fail_on_block: bool,
    /// Replay against this running service's gRPC address, by its policies and into its store
    #[arg(long, value_name = "URL")]
    server: Option<String>,
    #[command(flatten)]
    credentials: remote::Credentials,
    #[command(flatten)]
    offline: offline::Args,
}

enum Target {
    Offline(Box<Offline>),
    Service(Connection),
}

impl Target {
    /// The decision, and the step's number if it was recorded.
    async fn play(
        &mut self,
        step: &Behavior,
        context: &EvalContext,
    ) -> Result<(EvalResult, Option<u32>), Error> {
        match self {
            Self::Offline(offline) => {
                let evaluated = offline.evaluate(step, context, Admission::Record, false)?;
                Ok((evaluated.result, evaluated.recorded.map(|recorded| recorded.number)))
            }
            Self::Service(connection) => {
                let (step, context) = (Some(write_step(step, true)), Some(write_context(context.clone())));
                let request =
                    connection.request(pb::EvaluateAndRecordRequest { step, context, ..Default::default() });
                let reply = connection
                    .decisions()
                    .evaluate_and_record(request)
                    .await
                    .map_err(|s| connection.error_of(&s))?
                    .into_inner();
                Ok((read_result(reply.result)?, (reply.step != 0).then_some(reply.step)))
            }
        }
    }
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    block_on(replay(args))
}

async fn replay(args: &Args) -> anyhow::Result<ExitCode> {
    let default_context = input::context(args.context.as_deref())?;
    let limits = args.offline.deciding.settings()?.limits;
    let mut target = match &args.server {
        None => Target::Offline(Box::new(args.offline.start()?)),
        Some(_) if !args.offline.policies.is_empty() => {
            bail!("--server decides by its own policies; drop --policies and --pack")
        }
        Some(address) => Target::Service(args.credentials.connector(address).connect().await?),
    };
    // A bad line is found before anything is recorded, where the trace can be read twice.
    if args.trace.is_file() {
        let mut trace = JsonLines::open(&args.trace, limits)?;
        while let Some((step, context)) = trace.next(input::step_and_context)? {
            limits
                .check_step("step", &step, context.as_ref().unwrap_or(&default_context))
                .map_err(|e| trace.error_at_line(e))?;
        }
    }

    let (mut trace, mut out) = (JsonLines::open(&args.trace, limits)?, io::stdout().lock());
    let mut next = trace.next(input::step_and_context)?;
    // A check that judged nothing must not pass.
    ensure!(next.is_some(), "{} holds no steps; a trace has one JSON object a line", args.trace.display());
    let [mut allowed, mut warned, mut blocked] = [0_u64; 3];
    if !args.json {
        writeln!(out, " LINE  TASK          STEP  TYPE                  NAME                    ACTION")?;
    }
    while let Some((step, context)) = next {
        let (result, number) = target
            .play(&step, context.as_ref().unwrap_or(&default_context))
            .await
            .map_err(|e| trace.error_at_line(e))?;
        *match result.action {
            Action::Allow => &mut allowed,
            Action::Warn => &mut warned,
            Action::Block => &mut blocked,
        } += 1;
        let print = if args.json { print_json } else { print_row };
        print(&mut out, trace.line, &step, number, &result)?;
        next = trace.next(input::step_and_context)?;
    }
    if !args.json {
        writeln!(out, "\n{allowed} allowed, {warned} warned, {blocked} blocked")?;
    }
    Ok(exit_code(args.fail_on_block && blocked > 0))
}

fn print_json(
    out: &mut dyn Write,
    line: usize,
    step: &Behavior,
    number: Option<u32>,
    result: &EvalResult,
) -> io::Result<()> {
    let mut row = json!({
        "line": line, "agent_id": step.agent_id, "task_id": step.task_id, "step": number,
        "step_type": step.step_type, "verb": step.verb, "step_name": step.step_name,
    });
    if let (Some(row), serde_json::Value::Object(result)) =
        (row.as_object_mut(), serde_json::to_value(result)?)
    {
        row.extend(result);
    }
    writeln!(out, "{row}")
}

fn print_row(
    out: &mut dyn Write,
    line: usize,
    step: &Behavior,
    number: Option<u32>,
    result: &EvalResult,
) -> io::Result<()> {
    let (task, name) = (printable(&step.task_id), excerpt(&step.step_name));
    let number = number.map_or("-".into(), |number| number.to_string());
    let (kind, name) = (step.kind().to_string(), printable(&name));
    writeln!(out, "{line:>5}  {task:<12}  {number:>4}  {kind:<20}  {name:<22}  {}", result.action)?;
    for policy in result.policies.iter().filter(|policy| policy.violated) {
        let shadow = if policy.shadow { ", shadow" } else { "" };
        let reason = printable(policy.reason().unwrap_or_default());
        writeln!(out, "{:7}✗ {} ({}{shadow}): {reason}", "", printable(&policy.name), policy.severity)?;
    }
    Ok(())
}
