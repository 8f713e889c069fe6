//! Where incidents and step logs go.

use std::io;
use std::path::PathBuf;

use anyhow::Context;
use clap::ArgAction;
use clap::builder::BoolishValueParser;
use url::Url;

use super::Wiring;
use super::deciding::positive;
use super::location::{self, Format, INCIDENT_ROUTE, LOG_ROUTE, Location};
use crate::actors::sinks::{Destination, Payloads, QueueLimits, Sinks, SpoolDirectory, Target};
use crate::decider::Settings;
use crate::model::Dialect;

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
    /// In place of --log-endpoint, in Kyvvu's current dialect: a URL, a file, `stdout`, `auto` or `none`
    #[arg(long, env = "KV_LOG_LOCATION", value_name = "PLACE", hide_env_values = true)]
    log_location: Option<String>,
    /// `kv` adds the platform's route to that URL, and any other word leaves it as it is [default: kv]
    #[arg(long, env = "KV_LOG_FORMAT", value_name = "WORD", value_parser = location::format)]
    log_location_format: Option<Format>,
    /// In place of --incident-endpoint, in Kyvvu's current dialect [default: as --log-location]
    #[arg(long, env = "KV_INCIDENT_LOCATION", value_name = "PLACE", hide_env_values = true)]
    incident_location: Option<String>,
    /// The same as --log-location-format, for incidents [default: as that]
    #[arg(long, env = "KV_INCIDENT_FORMAT", value_name = "WORD", value_parser = location::format)]
    incident_location_format: Option<Format>,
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

const LOG_LOCATION: &str = "--log-location or KV_LOG_LOCATION";
const LOG_ENDPOINT: &str = "--log-endpoint or KV_LOG_ENDPOINT";
const INCIDENT_LOCATION: &str = "--incident-location or KV_INCIDENT_LOCATION";
const INCIDENT_ENDPOINT: &str = "--incident-endpoint or KV_INCIDENT_ENDPOINT";

impl Args {
    /// `platform` is the one that policies are fetched from, if any are.
    pub fn start(
        &self,
        platform: Option<&Url>,
        settings: &mut Settings,
        wiring: &mut Wiring,
    ) -> anyhow::Result<()> {
        let (steps, incidents) = (self.steps(platform, wiring)?, self.incidents(platform, wiring)?);
        settings.keeps_verdicts = steps.as_ref().is_some_and(|to| to.dialect == Dialect::Current);
        let spool = self.spool_dir.as_ref().map(|path| {
            SpoolDirectory::open(path, self.spool_max_bytes as u64).with_context(|| {
                format!("cannot use {} (--spool-dir or PATHWARDEN_SPOOL_DIR)", path.display())
            })
        });
        let sinks = Sinks {
            background: &wiring.background,
            metrics: &wiring.metrics,
            scrubber: wiring.scrubber.clone(),
            payloads: self.log_payloads,
            limits: QueueLimits { messages: self.sink_queue_size, bytes: self.sink_queue_bytes },
            spool: spool.transpose()?,
        };
        wiring.observers.extend(incidents.map(|to| sinks.incidents(to)).transpose()?);
        wiring.observers.extend(steps.map(|to| sinks.steps(to, self.sweep_flush_on_evict)).transpose()?);
        Ok(())
    }

    fn steps(&self, platform: Option<&Url>, wiring: &Wiring) -> anyhow::Result<Option<Destination>> {
        let Some(text) = &self.log_location else {
            let by_default = if wiring.stdout_is_taken { "" } else { "stdout" };
            return at_endpoint(self.log_endpoint.as_deref().unwrap_or(by_default), wiring)
                .context(LOG_ENDPOINT);
        };
        warn_if_displaced(self.log_endpoint.as_deref(), LOG_ENDPOINT, LOG_LOCATION);
        Location::parse(text, platform)
            .and_then(|location| at_location(location, self.log_location_format, LOG_ROUTE, wiring))
            .context(LOG_LOCATION)
    }

    fn incidents(&self, platform: Option<&Url>, wiring: &Wiring) -> anyhow::Result<Option<Destination>> {
        let location = match (&self.incident_location, &self.incident_endpoint, &self.log_location) {
            (Some(text), endpoint, _) => {
                warn_if_displaced(endpoint.as_deref(), INCIDENT_ENDPOINT, INCIDENT_LOCATION);
                Location::parse(text, platform)
            }
            (None, Some(endpoint), _) => return at_endpoint(endpoint, wiring).context(INCIDENT_ENDPOINT),
            (None, None, Some(log)) => Location::parse(log, platform).map(|log| log.without_route(LOG_ROUTE)),
            (None, None, None) => return Ok(None),
        };
        let format = self.incident_location_format.or(self.log_location_format);
        location
            .and_then(|location| at_location(location, format, INCIDENT_ROUTE, wiring))
            .context(INCIDENT_LOCATION)
    }
}

fn warn_if_displaced(endpoint: Option<&str>, setting: &str, winner: &str) {
    if endpoint.is_some_and(|endpoint| !endpoint.trim().is_empty()) {
        tracing::warn!("{setting} is ignored, since {winner} is set");
    }
}

/// An error does not quote the endpoint: a webhook's URL is often its secret.
fn at_endpoint(endpoint: &str, wiring: &Wiring) -> anyhow::Result<Option<Destination>> {
    let location = match endpoint.trim() {
        "" => Location::Off,
        text if text.eq_ignore_ascii_case("stdout") => Location::Stdout,
        text => Location::Web(
            location::web_url(text).context("give an http:// or https:// URL, `stdout`, or nothing")?,
        ),
    };
    open(location, Format::Plain, Dialect::Earlier, wiring)
}

fn at_location(
    location: Location,
    format: Option<Format>,
    route: &str,
    wiring: &Wiring,
) -> anyhow::Result<Option<Destination>> {
    let format = format.unwrap_or_default();
    let location = if format == Format::Platform { location.with_route(route) } else { location };
    open(location, format, Dialect::Current, wiring)
}

fn open(
    location: Location,
    format: Format,
    dialect: Dialect,
    wiring: &Wiring,
) -> anyhow::Result<Option<Destination>> {
    let target = match location {
        Location::Off => return Ok(None),
        Location::Stdout if wiring.stdout_is_taken => Target::stream(|| io::stderr().lock())?,
        Location::Stdout => Target::stream(|| io::stdout().lock())?,
        Location::Web(url) => Target::http(wiring.outbound.clone(), url, format == Format::Platform),
        Location::File(path) => Target::file(path).context("the file cannot be written")?,
    };
    Ok(Some(Destination { target, dialect }))
}
