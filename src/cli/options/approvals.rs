//! How approvals are settled.

use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;

use super::Wiring;
use crate::actors::approvals::Webhook;
use crate::actors::endpoint::Endpoint;
use crate::decider::{Decider, Settings};

/// A week.
const MAX_SECONDS: i64 = 604_800;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Approvals")]
pub(crate) struct Args {
    /// A URL that is asked to settle each approval. If it holds a secret, prefer the variable
    #[arg(long = "approval-webhook", id = "approval_webhook", value_name = "URL")]
    #[arg(env = "PATHWARDEN_APPROVAL_WEBHOOK", hide_env_values = true)]
    pub webhook: Option<String>,
    /// How long the webhook has to answer before the approval is denied
    #[arg(
        long,
        env = "PATHWARDEN_APPROVAL_WEBHOOK_TIMEOUT_SECONDS",
        value_name = "N",
        default_value_t = 300
    )]
    #[arg(alias = "approval-timeout", value_parser = clap::value_parser!(u32).range(1..=MAX_SECONDS))]
    approval_webhook_timeout_seconds: u32,
    /// How long an approval, or its denial, stands from when the agent first asked
    #[arg(long, env = "PATHWARDEN_APPROVAL_LIFETIME_SECONDS", value_name = "N", default_value_t = 300)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MAX_SECONDS))]
    approval_lifetime_seconds: u32,
}

impl Args {
    pub fn has_webhook(&self) -> bool {
        self.webhook.as_ref().is_some_and(|url| !url.is_empty())
    }

    /// Returns what is left to do once the decider exists.
    pub fn start(
        &self,
        settings: &mut Settings,
        wiring: &mut Wiring,
    ) -> anyhow::Result<impl FnOnce(&Arc<Decider>) + use<>> {
        settings.approval_lifetime = TimeDelta::seconds(self.approval_lifetime_seconds.into());
        let url = self.webhook.as_deref().filter(|_| self.has_webhook());
        let endpoint = url.map(|url| Endpoint::new("--approval-webhook", url)).transpose()?;
        let timeout = Duration::from_secs(self.approval_webhook_timeout_seconds.into());
        let webhook = endpoint.map(|endpoint| Webhook::new(endpoint, timeout, wiring.background.clone()));
        if let Some(webhook) = &webhook {
            wiring.observers.push(Arc::new(webhook.clone()));
        }
        Ok(move |decider: &Arc<Decider>| webhook.iter().for_each(|webhook| webhook.answer_to(decider)))
    }
}
