//! Logs, traces and metrics.

use super::Wiring;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {}

impl Args {
    /// Call it first, and once.
    pub fn start_logging(&self) -> anyhow::Result<()> {
        tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(tracing::Level::WARN).init();
        Ok(())
    }

    /// Writes a line that is wanted at every log level, in the log's format.
    pub fn announce(&self, line: &str) {
        eprintln!("{line}");
    }

    pub fn start(&self, wiring: &mut Wiring) -> anyhow::Result<()> {
        wiring.observers.push(wiring.metrics.clone());
        Ok(())
    }
}
