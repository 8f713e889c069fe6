//! The audit log.

use super::Wiring;
use super::policies::Configured;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {}

impl Args {
    pub fn start(
        &self,
        _configured: &Configured,
        _settings: &crate::decider::Settings,
        _wiring: &mut Wiring,
    ) -> anyhow::Result<()> {
        Ok(())
    }
}
