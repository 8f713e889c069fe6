//! How approvals are settled.

use std::sync::Arc;

use super::Wiring;
use crate::decider::{Decider, Settings};

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {}

impl Args {
    /// Returns what is left to do once the decider exists.
    pub fn start(
        &self,
        _settings: &mut Settings,
        _wiring: &mut Wiring,
    ) -> anyhow::Result<impl FnOnce(&Arc<Decider>) + use<>> {
        Ok(|_: &Arc<Decider>| ())
    }
}
