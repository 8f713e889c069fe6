//! `pathwarden audit`.

pub(super) mod log;
mod query;
mod verify;

use std::process::ExitCode;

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
