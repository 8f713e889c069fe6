//! `pathwarden validate`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use serde::Serialize;

use super::exit_code;
use super::options::policies::LoaderArgs;
use crate::actors::policy_files;
use crate::document::{Diagnostic, Position, Problem};
use crate::model::json::printable;
use crate::policy::{LoadError, Policies};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Policy files, or directories of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also exit with 1 on a warning
    #[arg(long)]
    strict: bool,
    /// Print one JSON report a line, for each file
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    loader: LoaderArgs,
}

#[derive(Serialize)]
struct Report {
    file: String,
    valid: bool,
    policy_count: usize,
    errors: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
}

impl Report {
    fn of(file: &std::path::Path, loaded: Result<Policies, LoadError>) -> Self {
        let (file, valid) = (file.display().to_string(), loaded.is_ok());
        match loaded {
            Ok(policies) => Self {
                file,
                valid,
                policy_count: policies.len(),
                errors: Vec::new(),
                warnings: policies.warnings,
            },
            Err(LoadError { errors }) => Self { file, valid, policy_count: 0, errors, warnings: Vec::new() },
        }
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        self.errors.iter().try_for_each(|error| writeln!(out, "error: {error}"))?;
        self.warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))?;
        match (self.valid, self.policy_count) {
            (true, 1) => writeln!(out, "{}: ok, 1 policy", printable(&self.file)),
            (true, count) => writeln!(out, "{}: ok, {count} policies", printable(&self.file)),
            (false, _) => writeln!(out, "{}: does not load", printable(&self.file)),
        }
    }
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let (loader, mut out, mut failed) = (args.loader.loader(), io::stdout().lock(), false);
    for path in &args.paths {
        let nothing = || {
            Problem::new(Position::START, "holds no .yaml, .yml or .json file")
                .in_file(&path.to_string_lossy(), None)
        };
        let reports: Vec<_> = match policy_files::list(path) {
            Ok(files) if files.is_empty() => vec![Report::of(path, Err(nothing().into()))],
            Ok(files) => files
                .iter()
                .map(|f| Report::of(f, policy_files::load_file(&loader, f, &mut Vec::new())))
                .collect(),
            Err(error) => vec![Report::of(path, Err(error.into()))],
        };
        for report in reports {
            failed |= !report.valid || (args.strict && !report.warnings.is_empty());
            if args.json {
                writeln!(out, "{}", serde_json::to_string(&report)?)?
            } else {
                report.print(&mut out)?
            }
        }
    }
    Ok(exit_code(failed))
}
