//! What the operator knows about each agent.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::Context;

use crate::decider::{Decider, Settings};
use crate::model::classification;
use crate::{document, files};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Agents")]
pub(super) struct Args {
    /// A YAML or JSON file that gives each agent id a context, which overrides the caller's
    #[arg(long, env = "PATHWARDEN_AGENTS", value_name = "FILE")]
    agents: Option<PathBuf>,
    /// The context's `environment` where neither that file nor the caller gives one [default: KV_ENV, or production]
    #[arg(long, env = "KV_ENVIRONMENT", value_name = "NAME")]
    environment: Option<String>,
    /// clap reads one variable for an argument, so the older name has one of its own.
    #[arg(long, env = "KV_ENV", default_value = "production", hide = true)]
    fallback_environment: String,
}

impl Args {
    pub fn apply(&self, settings: &mut Settings) -> anyhow::Result<()> {
        settings.environment = Some(self.environment.as_ref().unwrap_or(&self.fallback_environment).clone());
        if let Some(path) = &self.agents {
            settings.agents = files::agents::load(path).context("--agents")?;
        }
        Ok(())
    }
}

/// An agent classified `hihg` would get none of the policies for `high`.
pub(super) fn warn_of_misspelt_classifications(decider: &Decider) {
    let set = decider.policies();
    let known: BTreeSet<_> =
        set.policies.listings().filter_map(|policy| policy.risk_classification.as_deref()).collect();
    let known = Vec::from_iter(known);
    for (agent, context) in &decider.settings().agents {
        if let Some(given) = context.classification()
            && !known.iter().any(|known| classification::same(known, given))
            && let Some(near) = document::closest(given, &known)
        {
            tracing::warn!(
                agent,
                "--agents: no policy has the risk_classification {given:?}; did you mean {near:?}?"
            );
        }
    }
}
