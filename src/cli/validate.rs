//! `pathwarden validate`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use serde::Serialize;

use super::exit_code;
use super::options::policies::{self, SettingArgs};
use crate::actors::policy_files::{self, Location, diagnostics};
use crate::document::{Diagnostic, Position, Problem};
use crate::model::json::printable;
use crate::policy::guards::{Callers, blind_spots, near_misses};
use crate::policy::{Format, LoadError, Loader, Policies, infer};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Policy files, directories or URLs; an inventory; or an openagentpolicy.yaml, with all that it names
    #[arg(required_unless_present_any = ["policy", "policy_file", "config", "inventory"], value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The same as a PATH
    #[arg(short, long, alias = "policies", value_name = "PATH")]
    policy: Vec<PathBuf>,
    #[command(flatten)]
    manifests: policies::ManifestArgs,
    /// Also exit with 1 on a warning
    #[arg(long)]
    strict: bool,
    /// Take it that the policies will run with --infer-labels
    #[arg(long, env = "PATHWARDEN_INFER_LABELS", value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", value_parser = clap::builder::BoolishValueParser::new())]
    infer_labels: Option<bool>,
    /// Print one JSON report a line, for each file
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    setting: SettingArgs,
}

#[derive(Serialize)]
struct Report {
    file: String,
    valid: bool,
    policy_count: usize,
    /// An inventory or a configuration.
    #[serde(skip)]
    is_setting: bool,
    errors: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
    #[serde(skip)]
    policies: Policies,
}

impl Report {
    fn of(file: &Path, loaded: Result<Policies, LoadError>) -> Self {
        let (file, valid) = (Location::of(file).name(), loaded.is_ok());
        let (mut policies, errors) = match loaded {
            Ok(policies) => (policies, Vec::new()),
            Err(LoadError { errors }) => (Policies::default(), errors),
        };
        let warnings = std::mem::take(&mut policies.warnings);
        Self { file, valid, policy_count: policies.len(), is_setting: false, errors, warnings, policies }
    }

    fn of_setting(file: &Path, loaded: Result<Policies, LoadError>) -> Self {
        Self { is_setting: true, ..Self::of(file, loaded) }
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        write!(out, "{}", diagnostics::render("error: ", &self.errors))?;
        write!(out, "{}", diagnostics::render("warning: ", &self.warnings))?;
        match (self.valid, self.policy_count) {
            (true, _) if self.is_setting => writeln!(out, "{}: ok", printable(&self.file)),
            (true, 1) => writeln!(out, "{}: ok, 1 policy", printable(&self.file)),
            (true, count) => writeln!(out, "{}: ok, {count} policies", printable(&self.file)),
            (false, _) => writeln!(out, "{}: does not load", printable(&self.file)),
        }
    }
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let paths: Vec<_> =
        args.paths.iter().chain(&args.policy).cloned().chain(args.manifests.paths()).collect();
    let (mut out, mut failed) = (io::stdout().lock(), false);
    let reports = check(&args.setting.sources(), &paths)?;
    let guesses = if args.infer_labels == Some(true) { infer::policies(true) } else { Policies::default() };
    let all = reports.iter().map(|report| report.policies.clone()).fold(guesses, Policies::and);
    for mut report in reports {
        report.warnings.extend(near_misses(&report.policies, &all));
        failed |= !report.valid || (args.strict && !report.warnings.is_empty());
        if args.json {
            writeln!(out, "{}", serde_json::to_string(&report)?)?
        } else {
            report.print(&mut out)?
        }
    }
    // A harness may label its steps, so these are no faults of the files.
    for spot in blind_spots(&all, &Callers::Harnesses) {
        writeln!(io::stderr(), "note: {spot}")?;
    }
    Ok(exit_code(failed))
}

/// Checks the setting, then `paths` or else the policies that the configuration names.
fn check(setting: &policies::Args, paths: &[PathBuf]) -> anyhow::Result<Vec<Report>> {
    let config = setting.config.as_ref().map(|path| {
        let warned =
            setting.read_config().map(|it| Policies { warnings: it.warnings, ..Policies::default() });
        Report::of_setting(path, warned.map_err(LoadError::from))
    });
    let mut reports = Vec::from_iter(config);
    if reports.iter().any(|report| !report.valid) {
        return Ok(reports);
    }
    let selection = setting.selection(false)?;
    let (loader, inventory) = selection.loader_with_inventory();
    reports.extend(
        selection
            .inventory
            .iter()
            .zip(inventory)
            .map(|(path, loaded)| Report::of_setting(path, loaded.outcome)),
    );
    if paths.is_empty() {
        reports.extend(selection.paths.iter().flat_map(|path| policy_reports(&loader, path)));
    }
    for path in paths {
        match format_of(&loader, path) {
            Some(Format::Config) => {
                reports.extend(check(&policies::Args { config: Some(path.clone()), ..setting.clone() }, &[])?)
            }
            Some(Format::Inventory) => {
                let inventory = policy_files::load_inventory(&loader, path, &mut Vec::new());
                reports.push(Report::of_setting(path, inventory.map(|it| Arc::new(it).policies())));
            }
            _ => reports.extend(policy_reports(&loader, path)),
        }
    }
    Ok(reports)
}

/// Only of a regular file: a pipe cannot be read twice.
fn format_of(loader: &Loader, path: &Path) -> Option<Format> {
    let bytes = path.is_file().then(|| policy_files::read_bounded(path, loader.limits.bytes))?.ok()?;
    match loader.documents(&path.to_string_lossy(), &bytes).ok()?.as_slice() {
        [only] => Some(Format::of(only)),
        _ => None,
    }
}

fn policy_reports(loader: &Loader, path: &Path) -> Vec<Report> {
    let nothing = || {
        Problem::new(Position::START, "holds no .yaml, .yml or .json file")
            .in_file(&path.to_string_lossy(), None)
    };
    match policy_files::list(path) {
        Ok(files) if files.is_empty() => vec![Report::of(path, Err(nothing().into()))],
        Ok(files) => files
            .iter()
            .map(|file| Report::of(file, policy_files::load_listed(loader, path, file, &mut Vec::new())))
            .collect(),
        Err(error) => vec![Report::of(path, Err(error.into()))],
    }
}
