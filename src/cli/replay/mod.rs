//! `pathwarden replay`.

mod row;
mod target;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{bail, ensure};

use self::row::{Row, Subject};
use self::target::Target;
use super::{block_on, exit_code, offline, remote};
use crate::files::input;
use crate::files::trace::{Entry, Trace};
use crate::model::{Action, Behavior, Error, EvalContext};
use crate::offline::registered_agent;

#[derive(clap::Args)]
pub(super) struct Args {
    /// One Behavior, batch of steps or registration a line; `-` is standard input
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
        let mut trace = Trace::open(&args.trace, limits)?;
        while let Some((entry, context)) = trace.next()? {
            let Entry::Step { step, .. } = entry else { continue };
            limits
                .check_step("step", &step, context.as_ref().unwrap_or(&default_context))
                .map_err(|e| trace.lines.error_at_line(e))?;
        }
    }

    let (mut trace, mut out) = (Trace::open(&args.trace, limits)?, io::stdout().lock());
    let mut next = trace.next()?;
    // A check that judged nothing must not pass.
    ensure!(next.is_some(), "{} holds no steps; a trace has one JSON object a line", args.trace.display());
    let [mut allowed, mut warned, mut blocked] = [0_u64; 3];
    if !args.json {
        writeln!(out, "{}", row::HEADER)?;
    }
    while let Some((entry, context)) = next {
        let played = play(&mut target, trace.lines.line, entry, context.as_ref().unwrap_or(&default_context));
        let row = played.await.map_err(|error| trace.lines.error_at_line(error))?;
        *match row.result.action {
            Action::Allow => &mut allowed,
            Action::Warn => &mut warned,
            Action::Block => &mut blocked,
        } += 1;
        if args.json { row.print_json(&mut out) } else { row.print(&mut out) }?;
        next = trace.next()?;
    }
    if !args.json {
        writeln!(out, "\n{allowed} allowed, {warned} warned, {blocked} blocked")?;
    }
    Ok(exit_code(args.fail_on_block && blocked > 0))
}

async fn play(target: &mut Target, line: usize, entry: Entry, context: &EvalContext) -> Result<Row, Error> {
    match entry {
        Entry::Step { step, reuses_task } => {
            if reuses_task {
                target.end_task_of(&step).await?;
            }
            let (result, number) =
                target.play(&step, context).await.map_err(|error| explained(error, &step))?;
            Ok(Row { line, subject: Subject::Step(step, number), result })
        }
        Entry::Registration(agent_data) => {
            let subject = Subject::Registration(registered_agent(&agent_data, context).map(String::from));
            Ok(Row { line, subject, result: target.register(&agent_data, context).await? })
        }
    }
}

/// Says whose rule a conflict breaks, and names the task: a mistyped id looks like a missing start.
fn explained(error: Error, step: &Behavior) -> Error {
    let Error::Conflict(why) = error else { return error };
    let Behavior { agent_id, task_id, .. } = step;
    Error::Conflict(format!("a service refuses this step of agent {agent_id:?} in task {task_id:?}: {why}"))
}
