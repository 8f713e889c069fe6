//! What is redacted.

use super::policies::Configured;
use crate::actors::scrubber::Scrubber;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {}

impl Args {
    pub fn scrubber(&self, _configured: &Configured) -> anyhow::Result<Scrubber> {
        Ok(Scrubber::default())
    }
}
