//! `pathwarden inventory`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use super::exit_code;
use super::options::policies::LoaderArgs;
use crate::actors::policy_files::{Location, diagnostics, load_inventory};
use crate::authoring::inventory::Draft;
use crate::decider::Limits;
use crate::files::input::JsonLines;
use crate::files::output;
use crate::model::json::printable;
use crate::policy::guards::near_misses;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Draft an inventory from the tool calls in traces
    Generate(GenerateArgs),
    /// Check an inventory; exits with 1 if it does not load
    Validate {
        /// A file, a directory or a URL
        #[arg(value_name = "PATH")]
        path: PathBuf,
        #[command(flatten)]
        loader: LoaderArgs,
    },
}

#[derive(clap::Args)]
struct GenerateArgs {
    /// Traces, step logs or audit logs, ours, openagentpolicy's or Kvlar's; `-` is standard input
    #[arg(value_name = "TRACE", required_unless_present = "traces")]
    paths: Vec<PathBuf>,
    /// The same as a TRACE
    #[arg(long, alias = "trace", value_name = "TRACE")]
    traces: Vec<PathBuf>,
    /// Write the inventory here
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace that file if it exists
    #[arg(long, requires = "output")]
    force: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let (path, loader) = match &args.command {
        Command::Generate(args) => return generate(args),
        Command::Validate { path, loader } => (path, loader.loader()),
    };
    let (name, mut out) = (printable(&Location::of(path).name()).into_owned(), io::stdout().lock());
    let loaded = load_inventory(&loader, path, &mut Vec::new()).map(Arc::new);
    match &loaded {
        Ok(inventory) => {
            let alone = Arc::clone(inventory).policies();
            let warnings = [alone.warnings(), &near_misses(&alone, &alone)].concat();
            write!(out, "{}", diagnostics::render("warning: ", &warnings))?;
            let classified = inventory.tools.values().filter(|tool| tool.kind.is_some()).count();
            let (agents, tools) = (inventory.agents.len(), inventory.tools.len());
            writeln!(out, "{name}: ok; agents: {agents}, tools: {tools}, with a step type: {classified}")?;
        }
        Err(failure) => {
            write!(out, "{}", diagnostics::render("error: ", &failure.errors))?;
            writeln!(out, "{name}: does not load")?;
        }
    }
    Ok(exit_code(loaded.is_err()))
}

fn generate(args: &GenerateArgs) -> anyhow::Result<ExitCode> {
    let mut draft = Draft::default();
    for path in args.paths.iter().chain(&args.traces) {
        let mut trace = JsonLines::open(path, Limits::DEFAULT)?;
        while let Some(line) = trace.next(|members| Ok(members.0))? {
            draft.add(&line).map_err(|error| trace.error_at_line(error))?;
        }
    }
    let text = output::text_for(args.output.as_deref(), &draft.finish()?);
    match &args.output {
        Some(path) => output::save(path, &text, args.force)?,
        None => write!(io::stdout(), "{text}")?,
    }
    Ok(ExitCode::SUCCESS)
}
