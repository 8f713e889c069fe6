//! Puts a running decider together, with its store and its actors.

mod agents;
mod platform;
pub(super) mod shutdown;
mod sweeping;
pub(super) mod unsupported;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::options::{Wiring, approvals, audit, deciding, policies, privacy, sinks, store, telemetry};
use crate::actors::approvals::ApprovalNews;
use crate::actors::{Background, unfinished};
use crate::decider::{Decider, Settings, SharedDecider};
use crate::front::Shared;
use crate::front::auth::Authenticator;
use crate::policy::FailMode;
use crate::policy::guards::Callers;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    #[command(flatten)]
    pub policies: policies::Args,
    #[command(flatten)]
    platform: platform::Args,
    #[command(flatten)]
    agents: agents::Args,
    #[command(flatten)]
    store: store::Args,
    #[command(flatten)]
    sweeping: sweeping::Args,
    #[command(flatten)]
    pub approvals: approvals::Args,
    #[command(flatten)]
    sinks: sinks::Args,
    #[command(flatten)]
    pub audit: audit::Args,
    #[command(flatten)]
    privacy: privacy::Args,
    #[command(flatten)]
    pub telemetry: telemetry::Args,
    #[command(flatten)]
    pub deciding: deciding::Args,
    #[command(flatten)]
    pub shutdown: shutdown::Args,
    #[command(flatten)]
    pub unsupported: unsupported::Args,
}

impl Args {
    /// Whether any source is named, so that the default pack does not stand in.
    pub fn names_a_source(&self) -> bool {
        !self.policies.is_empty() || self.platform.is_used()
    }

    pub fn fail_closed_by_default(&mut self) {
        self.platform.fail_mode.get_or_insert(FailMode::Closed);
    }

    /// The proxy as the only caller, with the context that `--agents` gives its `agent`.
    pub fn proxy_for(&self, agent: String) -> anyhow::Result<Callers> {
        let mut settings = Settings::default();
        self.agents.apply(&mut settings)?;
        Ok(proxy_of(agent, &settings))
    }

    pub fn task_max_age(&self) -> std::time::Duration {
        self.sweeping.task_max_age().to_std().unwrap_or_default()
    }
}

fn proxy_of(agent: String, settings: &Settings) -> Callers {
    let root = settings.agents.get(&agent).and_then(|context| context.project_root.as_deref());
    Callers::Proxy { agent, has_project_root: root.is_some_and(|root| !root.is_empty()) }
}

/// What differs between the commands that run a decider.
pub(super) struct Host {
    pub authenticator: Authenticator,
    pub gates_need_approver: bool,
    /// Reload policy files when they change.
    pub watch: bool,
    /// Standard output carries a protocol, and nothing else may write to it.
    pub stdout_is_taken: bool,
    /// Set if the MCP proxy is the only caller: the agent whose calls it sends.
    pub proxied_agent: Option<String>,
}

/// Returns once every source has been tried. From then on, SIGHUP reloads them.
pub(super) async fn start(args: &Args, host: Host, background: &Background) -> anyhow::Result<Arc<Shared>> {
    // First, since until then a SIGHUP would end the process.
    #[cfg(unix)]
    let mut hangups = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?;
    let configured = args.policies.configured()?;
    let approval_news = Arc::new(ApprovalNews::default());
    let mut wiring = Wiring {
        background: background.clone(),
        observers: vec![approval_news.clone()],
        metrics: Arc::default(),
        scrubber: Arc::new(args.privacy.scrubber(&configured)?),
        outbound: args.platform.outbound()?,
        stdout_is_taken: host.stdout_is_taken,
    };
    let mut settings = args.deciding.settings()?;
    settings.gates_need_approver = host.gates_need_approver;
    settings.redactor = Arc::clone(&wiring.scrubber.redactor);
    args.agents.apply(&mut settings)?;
    let callers = host.proxied_agent.map_or(Callers::Harnesses, |agent| proxy_of(agent, &settings));

    let first_load = args.platform.plan(&args.policies, host.watch, wiring.outbound.clone())?.load().await?;
    let store = args.store.open(&settings.limits, background, args.sweeping.task_max_age()).await?;
    args.telemetry.start(&mut wiring)?;
    args.sinks.start(args.platform.url_in_use()?.as_ref(), &mut settings, &mut wiring)?;
    args.audit.start(&configured, &settings, &mut wiring)?;
    let start_approvals = args.approvals.start(&mut settings, &mut wiring)?;

    let decider =
        SharedDecider::new(Decider::new(first_load.policy_set(), store, settings, wiring.observers));
    background.spawn_early(|stop| unfinished::run(decider.clone(), stop));
    start_approvals(&decider);
    agents::warn_of_misspelt_classifications(&decider);
    let shared = Arc::new(Shared {
        sources: first_load.keep_fresh(Arc::clone(&decider), callers, background),
        loader: args.policies.selection(false)?.loader,
        draining: CancellationToken::new(),
        metrics: wiring.metrics,
        authenticator: host.authenticator,
        decider,
        approval_news,
    });
    args.sweeping.start(&shared, background);
    #[cfg(unix)]
    {
        let sources = shared.sources.clone();
        background.spawn(|stop| async move {
            while let Some(Some(())) = stop.run_until_cancelled(hangups.recv()).await {
                sources.ask_for_reload();
            }
        });
    }
    Ok(shared)
}
