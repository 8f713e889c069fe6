//! `pathwarden audit`.

mod query;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;

use crate::files::audit_log::Log;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct LogArgs {
    /// The log, which is read with the files it was rotated into; repeatable; `-` is standard input
    #[arg(short, long, env = "PATHWARDEN_AUDIT_LOG", value_name = "FILE", required = true)]
    file: Vec<PathBuf>,
    /// Read only the files that are named
    #[arg(long)]
    no_rotated: bool,
}

impl LogArgs {
    pub fn open(&self) -> anyhow::Result<Log> {
        Log::open(&self.file, !self.no_rotated)
    }
}

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check the chain and print its head; exits with 1 at an edited, removed or reordered line
    Verify(verify::Args),
    /// Write the lines as JSON Lines, CEF or CSV
    Export(query::ExportArgs),
    /// Count outcomes, resources, agents and policies
    Stats(query::StatsArgs),
    /// Write one HTML page: decisions over time, the policies that fire most, and each blocked task
    Report(query::ReportArgs),
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    match &args.command {
        Command::Verify(args) => verify::run(args),
        Command::Export(args) => query::export(args),
        Command::Stats(args) => query::stats(args),
        Command::Report(args) => query::report(args),
    }
}
