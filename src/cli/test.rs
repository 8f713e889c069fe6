//! `pathwarden test`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail};

use super::exit_code;
use super::options::{deciding, policies, privacy};
use crate::actors::policy_files::diagnostics;
use crate::decider::Settings;
use crate::files::input;
use crate::offline::Offline;
use crate::suite::report::{Report, SuiteReport};
use crate::suite::{Suite, junit, runner};

/// A variable that is meant for the service must not replace the policies that a suite names.
fn without_policy_variables(arg: clap::Arg) -> clap::Arg {
    let names_policies =
        ["policies", "policy_file", "pack", "shadow", "inventory", "config"].contains(&arg.get_id().as_str());
    if names_policies { arg.env(None) } else { arg }
}

#[derive(clap::Args)]
#[command(mut_args(without_policy_variables))]
pub(crate) struct Args {
    /// A test suite, in YAML or JSON; repeatable
    #[arg(short, long, value_name = "FILE", required = true, num_args = 1..)]
    file: Vec<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// List the cases that pass too
    #[arg(short, long)]
    verbose: bool,
    /// Also write the results to this file, as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Exit with 1 if there is a policy that no case triggers
    #[arg(long)]
    fail_on_untriggered: bool,
    #[command(flatten)]
    policies: policies::Args,
    #[command(flatten)]
    privacy: privacy::Args,
    #[command(flatten)]
    deciding: deciding::Args,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let mut report = Report::default();
    for path in &args.file {
        run_suite(args, path, &mut report)?;
    }
    if let Some(path) = &args.junit {
        std::fs::write(path, junit::render(&report))
            .with_context(|| format!("{} cannot be written", path.display()))?;
    }
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{:#}", report.to_json())?;
    } else {
        report.print(&mut out, args.verbose)?;
    }
    let lacks_cases = args.fail_on_untriggered && report.coverage.untriggered().next().is_some();
    Ok(exit_code(report.failed() > 0 || lacks_cases))
}

fn run_suite(args: &Args, path: &Path, report: &mut Report) -> anyhow::Result<()> {
    let file = path.display().to_string();
    let suite = Suite::read(&input::document(path)?, path.parent().unwrap_or(path))
        .map_err(|problem| problem.in_file(&file, None))?;
    let sources = sources(&args.policies, &suite);
    if sources.is_empty() {
        bail!("{file} names no policies; give it a `policy` or a `pack`, or use --policy");
    }
    let policies = sources.load().with_context(|| format!("the policies of {file}"))?;
    write!(io::stderr(), "{}", diagnostics::render("warning: ", policies.warnings()))?;
    let redactor = args.privacy.redactor(&sources.configured()?)?;
    let mut cases = Vec::new();
    for case in &suite.cases {
        let settings = Settings { redactor: redactor.clone(), ..args.deciding.settings()? };
        cases.push(runner::run(case, Offline::new(policies.clone(), settings)));
    }
    report.coverage.add(&policies, &cases);
    report.suites.push(SuiteReport { name: suite.name.unwrap_or_else(|| file.clone()), file, cases });
    Ok(())
}

/// The policies that the flags name, or else those that the suite does.
fn sources(flags: &policies::Args, suite: &Suite) -> policies::Args {
    let mut sources = flags.clone();
    if flags.is_empty() {
        (sources.policies, sources.pack) = (suite.policies.clone(), suite.packs.clone());
        sources.config = sources.config.or_else(|| suite.config.clone());
    }
    sources.inventory = sources.inventory.or_else(|| suite.inventory.clone());
    sources
}
