//! Where incidents and step logs go.

use super::Wiring;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {}

impl Args {
    pub fn start(&self, _wiring: &mut Wiring) -> anyhow::Result<()> {
        Ok(())
    }
}
