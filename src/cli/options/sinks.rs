//! Where incidents and step logs go.

use std::io;
use std::path::PathBuf;

use anyhow::{Context, bail};
use clap::ArgAction;
use clap::builder::BoolishValueParser;
use url::Url;

use super::Wiring;
use super::deciding::positive;
use crate::actors::sinks::{Encoder, Payloads, QueueLimits, Sinks, SpoolDirectory, Target};

const STDOUT: &str = "stdout";

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Incidents and step logs")]
pub(crate) struct Args {
    /// Where to send an incident for each warning and block: a URL, or `stdout`
    #[arg(long, env = "KV_INCIDENT_ENDPOINT", value_name = "URL", hide_env_values = true)]
    incident_endpoint: Option<String>,
    /// Where to send the steps of each ended task: a URL, `stdout`, or empty for nowhere [default: stdout]
    #[arg(long, env = "KV_LOG_ENDPOINT", value_name = "URL", hide_env_values = true)]
    log_endpoint: Option<String>,
    /// What the step log shows of inputs and outputs: full or metadata_only
    #[arg(long, env = "KV_LOG_PAYLOADS", default_value = "full", value_name = "MODE")]
    log_payloads: Payloads,
    /// Also log the steps of a task that is swept as abandoned
    #[arg(long, env = "KV_SWEEP_FLUSH_ON_EVICT", value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1)]
    #[arg(default_value = "true", default_missing_value = "true", value_parser = BoolishValueParser::new())]
    sweep_flush_on_evict: bool,
    /// Keep undelivered messages in this directory, so that they outlast an outage or a restart
    #[arg(long, env = "PATHWARDEN_SPOOL_DIR", value_name = "DIR")]
    spool_dir: Option<PathBuf>,
    /// The size of each sink's spool
    #[arg(long, env = "PATHWARDEN_SPOOL_MAX_BYTES", value_name = "N", default_value_t = 1 << 30, value_parser = positive())]
    spool_max_bytes: usize,
    /// How many undelivered messages each sink keeps in memory
    #[arg(long, env = "PATHWARDEN_SINK_QUEUE_SIZE", value_name = "N", default_value_t = 10_000, value_parser = positive())]
    sink_queue_size: usize,
    /// The size of those messages
    #[arg(long, env = "PATHWARDEN_SINK_QUEUE_BYTES", value_name = "N", default_value_t = 64 << 20, value_parser = positive())]
    sink_queue_bytes: usize,
}

impl Args {
    pub fn start(&self, wiring: &mut Wiring) -> anyhow::Result<()> {
        let incidents = target(self.incident_endpoint.as_deref().unwrap_or_default(), wiring)
            .context("--incident-endpoint or KV_INCIDENT_ENDPOINT")?;
        let by_default = if wiring.stdout_is_taken { "" } else { STDOUT };
        let steps = target(self.log_endpoint.as_deref().unwrap_or(by_default), wiring)
            .context("--log-endpoint or KV_LOG_ENDPOINT")?;
        let spool = self.spool_dir.as_ref().map(|path| {
            SpoolDirectory::open(path, self.spool_max_bytes as u64).with_context(|| {
                format!("cannot use {} (--spool-dir or PATHWARDEN_SPOOL_DIR)", path.display())
            })
        });
        let sinks = Sinks {
            background: &wiring.background,
            metrics: &wiring.metrics,
            encoder: Encoder { scrubber: wiring.scrubber.clone(), payloads: self.log_payloads },
            limits: QueueLimits { messages: self.sink_queue_size, bytes: self.sink_queue_bytes },
            spool: spool.transpose()?,
        };
        wiring.observers.extend(incidents.map(|target| sinks.incidents(target)).transpose()?);
        wiring
            .observers
            .extend(steps.map(|target| sinks.steps(target, self.sweep_flush_on_evict)).transpose()?);
        Ok(())
    }
}

/// An error does not quote the endpoint: a webhook's URL is often its secret.
fn target(endpoint: &str, wiring: &Wiring) -> anyhow::Result<Option<Target>> {
    let endpoint = endpoint.trim();
    if endpoint.is_empty() {
        return Ok(None);
    }
    Ok(Some(match (endpoint.eq_ignore_ascii_case(STDOUT), Url::parse(endpoint)) {
        (true, _) if wiring.stdout_is_taken => Target::lines(|| io::stderr().lock())?,
        (true, _) => Target::lines(|| io::stdout().lock())?,
        (_, Ok(url)) if matches!(url.scheme(), "http" | "https") => {
            Target::http(wiring.outbound.clone(), url)
        }
        _ => bail!("give an http:// or https:// URL, `stdout`, or nothing"),
    }))
}
