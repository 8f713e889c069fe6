//! `pathwarden audit export`, `stats` and `report`.

use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::ensure;
use chrono::{NaiveDate, NaiveTime};

use super::LogArgs;
use crate::audit::report::Survey;
use crate::audit::{Exporter, Filter, Format, Kind, Outcome, Stats, Summary};
use crate::model::Time;

fn exit_code(unreadable_lines: u64) -> ExitCode {
    if unreadable_lines > 0 { crate::cli::TROUBLE.into() } else { ExitCode::SUCCESS }
}

/// A bare date stands for its day at `time`, in UTC.
fn time_or_day(text: &str, time: NaiveTime) -> Result<Time, &'static str> {
    let day = |_| text.parse::<NaiveDate>().map(|day| day.and_time(time).and_utc());
    text.parse().or_else(day).map_err(|_| "write it as 2026-03-04T09:00:00Z, or as 2026-03-04")
}

fn since(text: &str) -> Result<Time, &'static str> {
    time_or_day(text, NaiveTime::MIN)
}

fn until(text: &str) -> Result<Time, &'static str> {
    time_or_day(text, NaiveTime::MIN - chrono::TimeDelta::nanoseconds(1))
}

/// The words of a decision's `action` are accepted too.
fn outcome(text: &str) -> Result<Outcome, String> {
    match text {
        "allow" => Ok(Outcome::Allowed),
        "warn" => Ok(Outcome::Warned),
        "block" | "blocked" | "deny" => Ok(Outcome::Denied),
        _ => text.parse(),
    }
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Filters")]
struct FilterArgs {
    /// Only from this time on: RFC 3339, or a date
    #[arg(long, value_name = "TIME", value_parser = since)]
    since: Option<Time>,
    /// Only up to this time, or to the end of this date
    #[arg(long, value_name = "TIME", value_parser = until)]
    until: Option<Time>,
    /// Only decisions that are allowed, warned, denied or pending_approval; repeatable
    #[arg(long, value_delimiter = ',', value_parser = outcome)]
    outcome: Vec<Outcome>,
    /// Only this kind of line, such as decision, step, approval or refused; repeatable
    #[arg(long, value_delimiter = ',')]
    event: Vec<Kind>,
    /// Only tools and steps whose name holds this text
    #[arg(long, value_name = "TEXT")]
    resource: Option<String>,
    /// Only agents whose id holds this text
    #[arg(long, value_name = "TEXT")]
    agent: Option<String>,
    /// Only tasks whose id holds this text
    #[arg(long, value_name = "TEXT")]
    task: Option<String>,
}

impl FilterArgs {
    fn filter(&self) -> anyhow::Result<Filter> {
        let Self { since, until, outcome, event, resource, agent, task } = self;
        ensure!(since.zip(*until).is_none_or(|(since, until)| since <= until), "--since is after --until");
        Ok(Filter {
            since: *since,
            until: *until,
            outcomes: outcome.clone(),
            events: event.clone(),
            resource: resource.clone(),
            agent: agent.clone(),
            task: task.clone(),
        })
    }
}

#[derive(clap::Args)]
pub(super) struct ExportArgs {
    #[command(flatten)]
    log: LogArgs,
    /// The format to write
    #[arg(long, value_name = "jsonl|cef|csv", default_value = "jsonl")]
    format: Format,
    /// Write here, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    filter: FilterArgs,
}

pub(super) fn export(args: &ExportArgs) -> anyhow::Result<ExitCode> {
    let (filter, mut log) = (args.filter.filter()?, args.log.open()?);
    // Lines that scroll by are their own progress.
    if args.output.is_some() || !io::stdout().is_terminal() {
        log = log.with_progress(1)?;
    }
    let mut exporter = Exporter::new(args.format, log.output(args.output.as_deref())?)?;
    let unreadable = log.each_record(|_, summary, line| {
        if filter.picks(summary) {
            exporter.write(summary, line)?;
        }
        Ok(Ok(()))
    })?;
    exporter.flush()?;
    Ok(exit_code(unreadable))
}

#[derive(clap::Args)]
pub(super) struct StatsArgs {
    #[command(flatten)]
    log: LogArgs,
    /// Print the counts as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: FilterArgs,
}

pub(super) fn stats(args: &StatsArgs) -> anyhow::Result<ExitCode> {
    let (filter, log, mut stats) =
        (args.filter.filter()?, args.log.open()?.with_progress(1)?, Stats::default());
    let unreadable = log.each_record(|_, summary, _| {
        if filter.picks(summary) {
            stats.add(summary);
        }
        Ok(Ok(()))
    })?;
    log.clear_progress();
    if args.json { writeln!(io::stdout(), "{}", stats.to_json()) } else { write!(io::stdout(), "{stats}") }?;
    Ok(exit_code(unreadable))
}

#[derive(clap::Args)]
pub(super) struct ReportArgs {
    #[command(flatten)]
    log: LogArgs,
    /// Write here, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// How many blocked tasks get a timeline
    #[arg(long, value_name = "N", default_value_t = 500)]
    max_tasks: usize,
    #[command(flatten)]
    filter: FilterArgs,
}

pub(super) fn report(args: &ReportArgs) -> anyhow::Result<ExitCode> {
    let mut survey = Survey::new(args.filter.filter()?, args.max_tasks);
    let log = args.log.open()?.spooled()?.with_progress(2)?;
    let mut out = log.output(args.output.as_deref())?;
    let mut records = 0_u64;
    let unreadable = log.each_record(|_, summary, _| {
        records += 1;
        survey.add(summary);
        Ok(Ok(()))
    })?;
    let name = log.name();
    let mut report =
        survey.into_report(name.rsplit(std::path::is_separator).next().unwrap_or_default().into());
    // The log may have grown since the first reading.
    log.each_line(|_, line| {
        if let Some(summary) = Summary::read(line.bytes).ok().filter(|_| records > 0) {
            records -= 1;
            report.add(&summary);
        }
        Ok(if records > 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    log.clear_progress();
    write!(out, "{report}")?;
    out.flush()?;
    Ok(exit_code(unreadable))
}
