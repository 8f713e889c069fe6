//! The flags of the commands that run without a service.

use std::io::{self, Write};

use super::options::{deciding, policies, privacy};
use crate::decider::Settings;
use crate::offline::Offline;
use crate::policy::packs;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    #[command(flatten)]
    pub policies: policies::Args,
    #[command(flatten)]
    pub deciding: deciding::Args,
}

impl Args {
    pub fn start(&self) -> anyhow::Result<Offline> {
        let policies = self.policies.load()?;
        if self.policies.is_empty() {
            writeln!(
                io::stderr(),
                "note: no --policies or --pack is given, so the pack `{}` decides",
                packs::DEFAULT
            )?;
        } else if policies.is_empty() {
            writeln!(
                io::stderr(),
                "warning: no policy is loaded, so every step is allowed, unless it is written with `kind`"
            )?;
        }
        let redactor = privacy::Args::default().redactor(&self.policies.configured()?)?;
        Ok(Offline::new(policies, Settings { redactor, ..self.deciding.settings()? }))
    }
}
