//! Logs, traces and metrics.

use std::sync::{Arc, OnceLock};

use tracing::level_filters::LevelFilter;

use super::Wiring;
use crate::actors::telemetry::{DecisionLog, LogFormat, Logs, Spans};

/// The names are Python's. Nothing here is logged as critical.
fn level(name: &str) -> Result<LevelFilter, &'static str> {
    match name.trim().to_uppercase().as_str() {
        "DEBUG" | "NOTSET" => Ok(LevelFilter::DEBUG),
        "INFO" => Ok(LevelFilter::INFO),
        "WARNING" | "WARN" => Ok(LevelFilter::WARN),
        "ERROR" => Ok(LevelFilter::ERROR),
        "CRITICAL" | "FATAL" => Ok(LevelFilter::OFF),
        _ => Err("use one of DEBUG, INFO, WARNING, ERROR, CRITICAL"),
    }
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Logs (the OTEL_* variables set tracing)")]
pub(crate) struct Args {
    /// DEBUG (each policy's outcome), INFO (each warning, block and refusal), WARNING, ERROR or CRITICAL
    #[arg(long, env = "KV_LOG_LEVEL", default_value = "WARNING", value_name = "LEVEL", value_parser = level)]
    log_level: LevelFilter,
    /// How log lines are written to standard error: text or json
    #[arg(long, env = "PATHWARDEN_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    log_format: LogFormat,
    /// Flushed when the command ends and drops its arguments.
    #[arg(skip)]
    logs: OnceLock<Logs>,
}

impl Args {
    /// Call it first, and once.
    pub fn start_logging(&self) -> anyhow::Result<()> {
        let _ = self.logs.set(Logs::start(self.log_level, self.log_format)?);
        Ok(())
    }

    /// Writes a line that is wanted at every log level, in the log's format.
    pub fn announce(&self, line: &str) {
        if let Some(logs) = self.logs.get() {
            logs.announce(line);
        }
    }

    /// What is off is no observer, and so costs a call nothing.
    pub fn start(&self, wiring: &mut Wiring) -> anyhow::Result<()> {
        wiring.observers.push(wiring.metrics.clone());
        if let Some(spans) = Spans::start(&wiring.outbound.instance_id, &wiring.metrics, &wiring.background)?
        {
            wiring.observers.push(Arc::new(spans));
        }
        if DecisionLog::is_wanted() {
            wiring.observers.push(Arc::new(DecisionLog(Arc::clone(&wiring.scrubber.redactor))));
        }
        Ok(())
    }
}
