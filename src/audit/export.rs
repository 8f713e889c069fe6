//! Writes lines in the formats that SIEMs and spreadsheets read.

use std::io::{self, Write};

use chrono::SecondsFormat;

use super::{Kind, Outcome, Summary, text};
use crate::model::{Named, Unreported, named};

named! {
    pub(crate) enum Format as "format" {
        Jsonl = "jsonl",
        Cef = "cef",
        Csv = "csv",
    }
}

const COLUMNS: [&str; 13] = [
    "id",
    "timestamp",
    "action_type",
    "resource",
    "agent_id",
    "outcome",
    "matched_rule",
    "reason",
    "event",
    "task_id",
    "policy_set_version",
    "trace_id",
    "caller",
];

pub(crate) enum Exporter<W: Write> {
    Jsonl(W),
    Cef(W),
    Csv(Box<csv::Writer<W>>),
}

/// Keeps the kind of an I/O error, by which a closed pipe is known.
fn io_error(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}

impl<W: Write> Exporter<W> {
    pub fn new(format: Format, out: W) -> io::Result<Self> {
        Ok(match format {
            Format::Jsonl => Self::Jsonl(out),
            Format::Cef => Self::Cef(out),
            Format::Csv => {
                let mut table = csv::Writer::from_writer(out);
                table.write_record(COLUMNS).map_err(io_error)?;
                Self::Csv(Box::new(table))
            }
        })
    }

    /// `summary` is what was read from `line`.
    pub fn write(&mut self, summary: &Summary, line: &[u8]) -> io::Result<()> {
        match self {
            Self::Jsonl(out) => writeln!(out, "{}", text::json(&String::from_utf8_lossy(line))),
            Self::Cef(out) => write_cef(out, summary),
            Self::Csv(table) => write_row(table, summary).map_err(io_error),
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Jsonl(out) | Self::Cef(out) => out.flush(),
            Self::Csv(table) => table.flush(),
        }
    }
}

fn id_of(line: &Summary) -> Option<String> {
    line.seq.map(|seq| seq.to_string()).or_else(|| line.id.clone())
}

fn write_row(table: &mut csv::Writer<impl Write>, line: &Summary) -> csv::Result<()> {
    let (id, timestamp) = (id_of(line), line.timestamp.to_rfc3339_opts(SecondsFormat::AutoSi, true));
    let cells: [Option<&str>; COLUMNS.len()] = [
        id.as_deref(),
        Some(&timestamp),
        line.action_type.as_deref(),
        line.resource.as_deref(),
        line.agent_id.as_deref(),
        line.outcome.map(Named::name),
        line.matched_rule.as_deref(),
        line.reason.as_deref(),
        Some(line.event.label(line.unreported)),
        line.task_id.as_deref(),
        line.policy_set_version.as_deref(),
        line.trace_id.as_deref(),
        line.caller.as_deref(),
    ];
    cells
        .into_iter()
        .try_for_each(|cell| table.write_field(text::cell(cell.unwrap_or_default()).as_bytes()))?;
    table.write_record(None::<&[u8]>)
}

fn name_and_severity(line: &Summary) -> (&'static str, u8) {
    match (line.event, line.outcome) {
        (Kind::Decision, Some(Outcome::Allowed)) => ("Action allowed", 1),
        (Kind::Decision, Some(Outcome::Warned)) => ("Action allowed with a warning", 4),
        (Kind::Decision, Some(Outcome::PendingApproval)) => ("Action awaits approval", 5),
        (Kind::Decision, _) => ("Action denied", 8),
        (Kind::Step, _) => match line.unreported {
            Some(Unreported::Blocked) => ("Blocked step recorded as an attempt", 1),
            Some(Unreported::Abandoned) => ("Step abandoned", 3),
            None => ("Step recorded", 1),
        },
        (Kind::Release, _) => ("Step released", 1),
        (Kind::Incomplete, _) => ("Task history incomplete", 6),
        (Kind::TaskEnd, _) => ("Task ended", 1),
        (Kind::Approval, _) => ("Approval changed", 3),
        (Kind::Policies, _) => ("Policies changed", 3),
        (Kind::Refused, _) => ("Call refused", 6),
        (Kind::Start, _) => ("Service started", 2),
        (Kind::Stop, _) => ("Service stopped", 2),
        (Kind::Rotated, _) => ("Audit log rotated", 1),
        (Kind::Recovered, _) => ("Audit log recovered", 6),
        (Kind::OutcomeUnknown, _) => ("Outcome of a call unknown", 7),
        (Kind::Gap, _) => ("Audit records dropped", 9),
    }
}

/// The header holds fixed words only, so nothing in it needs an escape.
fn write_cef(out: &mut impl Write, line: &Summary) -> io::Result<()> {
    let (name, severity) = name_and_severity(line);
    let class = line.outcome.map_or(line.event.label(line.unreported), Named::name);
    let (version, time) = (env!("CARGO_PKG_VERSION"), line.timestamp.timestamp_millis());
    write!(out, "CEF:0|Pathwarden|Pathwarden|{version}|{class}|{name}|{severity}|rt={time}")?;
    let (id, count) = (id_of(line), line.count.map(|count| count.to_string()));
    let fields = [
        ("externalId", None, id.as_deref()),
        ("cat", None, line.action_type.as_deref()),
        ("act", None, line.outcome.map(Named::name)),
        ("suser", None, line.agent_id.as_deref()),
        ("cnt", None, count.as_deref()),
        ("cs1", Some("resource"), line.resource.as_deref()),
        ("cs2", Some("matchedRule"), line.matched_rule.as_deref()),
        ("cs3", Some("taskId"), line.task_id.as_deref()),
        ("cs4", Some("policySetVersion"), line.policy_set_version.as_deref()),
        ("cs5", Some("traceId"), line.trace_id.as_deref()),
        ("cs6", Some("caller"), line.caller.as_deref()),
        ("reason", None, line.reason.as_deref()),
    ];
    for (key, label, value) in fields {
        let Some(value) = value else { continue };
        label.map_or(Ok(()), |label| write!(out, " {key}Label={label}"))?;
        write!(out, " {key}={}", text::cef(value))?;
    }
    writeln!(out)
}
