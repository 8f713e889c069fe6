//! Turns `tracing` events into lines of text or JSON. One event is always one line.

use std::fmt::{Debug, Write};
use std::sync::Arc;

use chrono::{SecondsFormat, Utc};
use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};

use super::stderr::Stderr;
use crate::model::json::printable;
use crate::model::{Object, named};

const OWN_TARGET: &str = env!("CARGO_CRATE_NAME");

named! {
    pub(crate) enum LogFormat as "log format" {
        Text = "text",
        Json = "json",
    }
}

/// The process's log. Dropping it waits a moment for lines not yet written.
pub(crate) struct Logs(Lines);

#[derive(Clone)]
struct Lines {
    format: LogFormat,
    stderr: Arc<Stderr>,
}

impl Logs {
    pub fn start(level: LevelFilter, format: LogFormat) -> anyhow::Result<Self> {
        let lines = Lines { format, stderr: Stderr::start()? };
        // The libraries' debug lines would drown ours, and show headers.
        let filter = Targets::new().with_default(level.min(LevelFilter::WARN)).with_target(OWN_TARGET, level);
        tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(lines.clone()).with(filter),
        )?;
        Ok(Self(lines))
    }

    /// Writes a line whatever the level.
    pub fn announce(&self, line: &str) {
        self.0.stderr.write_line(match self.0.format {
            LogFormat::Text => printable(line).into(),
            LogFormat::Json => {
                as_json(Level::INFO, OWN_TARGET, Fields { message: line.into(), ..Fields::default() })
            }
        });
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        self.0.stderr.flush();
    }
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let (mut fields, about) = (Fields::default(), event.metadata());
        event.record(&mut fields);
        self.stderr.write_line(match self.format {
            LogFormat::Text => as_text(*about.level(), &fields),
            LogFormat::Json => as_json(*about.level(), about.target(), fields),
        });
    }
}

fn now() -> String {
    Utc::now().to_rfc3339_opts(SecondsFormat::Micros, true)
}

/// The names that KV_LOG_LEVEL takes.
fn name_of(level: Level) -> &'static str {
    if level == Level::WARN { "WARNING" } else { level.as_str() }
}

fn as_text(level: Level, fields: &Fields) -> String {
    let mut line = format!("{} {} {}", now(), name_of(level), fields.message);
    let is_word =
        |text: &str| !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || "\"=\\".contains(c));
    for (key, value) in &fields.others {
        let _ = match value {
            Value::String(text) if is_word(text) => write!(line, " {key}={text}"),
            quoted => write!(line, " {key}={quoted}"),
        };
    }
    printable(&line).into()
}

fn as_json(level: Level, target: &str, fields: Fields) -> String {
    let own = [
        ("timestamp", now()),
        ("level", name_of(level).into()),
        ("target", target.into()),
        ("message", fields.message),
    ];
    let mut line: Object = own.into_iter().map(|(key, text)| (key.into(), text.into())).collect();
    for (key, value) in fields.others {
        line.entry(key).or_insert(value);
    }
    // JSON allows these as they are, but some readers end a line at them.
    let breaks = ['\u{85}', '\u{2028}', '\u{2029}'];
    breaks.into_iter().fold(Value::Object(line).to_string(), |line, c| match line.contains(c) {
        true => line.replace(c, &format!("\\u{:04x}", u32::from(c))),
        false => line,
    })
}

#[derive(Default)]
struct Fields {
    message: String,
    others: Vec<(&'static str, Value)>,
}

impl Fields {
    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        match (field.name(), value.into()) {
            ("message", Value::String(text)) => self.message = text,
            other => self.others.push(other),
        }
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.add(field, format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field, value);
    }
}
