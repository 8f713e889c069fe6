//! `pathwarden evaluate`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use super::input::{self, JsonLines};
use super::{exit_code, offline};
use crate::decider::Admission;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A Behavior, or a body for POST /evaluate, as JSON or YAML; `-` is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// An EvalContext, for a step that brings none
    #[arg(long, value_name = "FILE")]
    context: Option<PathBuf>,
    /// Steps to record first, one Behavior a line
    #[arg(long, value_name = "TRACE")]
    history: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    offline: offline::Args,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let mut offline = args.offline.start()?;
    let default_context = input::context(args.context.as_deref())?;
    let (step, context) = input::value(&args.file, input::step_and_context)?;
    if let Some(path) = &args.history {
        let mut trace = JsonLines::open(path, offline.decider.settings().limits)?;
        while let Some((earlier, context)) = trace.next(input::step_and_context)? {
            offline.record(&earlier, &context.unwrap_or_default()).map_err(|error| trace.blame(error))?;
        }
    }
    let evaluated = offline.evaluate(&step, &context.unwrap_or(default_context), Admission::None, true)?;
    let explanation = evaluated.explanation.unwrap_or_default();
    if args.json {
        let mut result = serde_json::to_value(&evaluated.result)?;
        result.as_object_mut().map(|result| result.insert("explanation".into(), explanation.into()));
        writeln!(io::stdout(), "{result:#}")?;
    } else {
        write!(io::stdout(), "{explanation}")?;
    }
    Ok(exit_code(evaluated.result.blocked))
}
