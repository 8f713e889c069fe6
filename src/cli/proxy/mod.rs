//! `pathwarden proxy`.

mod ignored;
mod kvlar_config;
mod launch;
mod transport;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::builder::BoolishValueParser;
use clap::{Args as _, FromArgMatches};

use self::transport::Transport;
use super::options::deciding::positive;
use super::options::environment::positive_seconds;
use super::remote::Credentials;
use super::service::shutdown::StopSignals;
use super::service::{self, Host};
use crate::actors::Background;
use crate::decider::Limits;
use crate::front::auth::Authenticator;
use crate::front::mcp::remote::Remote;
use crate::front::mcp::tasks::TaskSource;
use crate::front::mcp::{Proxy, Settings, health};
use crate::governed::{Decisions, Governor, InProcess};
use crate::policy::guards::{blind_spots, near_misses};

/// The same for every proxy, because proxies share a task only if they share its agent.
pub(super) const DEFAULT_AGENT: &str = "mcp-client";

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    transport: transport::Args,

    /// The agent whose calls these are [default: mcp-client]
    #[arg(long, env = "PATHWARDEN_AGENT_ID", value_name = "ID", help_heading = "Tasks")]
    agent_id: Option<String>,
    /// Put every call in this task, which other proxies on the same service may share
    #[arg(long, env = "PATHWARDEN_TASK_ID", value_name = "ID", help_heading = "Tasks")]
    task_id: Option<String>,
    /// Share one task with the other proxies that the same client process starts
    #[arg(long, env = "PATHWARDEN_TASK_PER_LAUNCH", value_parser = BoolishValueParser::new(), help_heading = "Tasks")]
    task_per_launch: bool,
    /// Let the client name its task, and so shed its history, in _meta or X-Pathwarden-Task-Id
    #[arg(long, env = "PATHWARDEN_TRUST_TASK_ID", value_parser = BoolishValueParser::new(), help_heading = "Tasks")]
    trust_task_id: bool,
    /// How often to tell the decider that a task is still in use
    #[arg(long, env = "PATHWARDEN_KEEP_ALIVE_SECONDS", value_name = "N", help_heading = "Tasks")]
    #[arg(default_value = "15", value_parser = positive_seconds)]
    keep_alive_seconds: Duration,

    /// Decide through the service at this gRPC address, and not in this process
    #[arg(long, env = "PATHWARDEN_SERVER", value_name = "URL", help_heading = "Connecting to a service")]
    server: Option<String>,
    #[command(flatten)]
    credentials: Credentials,

    /// Reload policy files when they change
    #[arg(long, env = "PATHWARDEN_PROXY_WATCH", value_parser = BoolishValueParser::new(), help_heading = "Policies")]
    watch: bool,
    /// Take no settings from .env, which the agent may be able to write
    #[arg(long, help_heading = "Policies")]
    no_dotenv: bool,
    /// The longest MCP message, in either direction
    #[arg(long, env = "PATHWARDEN_MAX_MESSAGE_BYTES", value_name = "N", help_heading = "Limits")]
    #[arg(default_value_t = 64 << 20, value_parser = positive())]
    max_message_bytes: usize,
    #[command(flatten)]
    service: service::Args,
}

pub(crate) fn run(mut args: Args) -> anyhow::Result<ExitCode> {
    args.service.telemetry.start_logging()?;
    let flags = std::env::args_os().skip_while(|word| word != "proxy").skip(1);
    let given = ignored::Given::by(flags)?;
    args.complete(&given)?;
    service::unsupported::warn_of_unknown_variables();
    if args.server.is_some() {
        ignored::warn_of_variables();
    }
    let runtime = super::service_runtime()?;
    let served = runtime.block_on(serve(args));
    // A read of standard input cannot be interrupted.
    runtime.shutdown_background();
    served.map(|()| ExitCode::SUCCESS)
}

/// Fails unless a proxy with these flags would start with its policies loaded. Returns what it would leave
/// unguarded.
pub(super) fn check(flags: &[String]) -> anyhow::Result<Vec<String>> {
    let command = Args::augment_args(clap::Command::new("pathwarden proxy")).no_binary_name(true);
    // The client will start it, in another environment than this one.
    let matches = command.mut_args(|arg| arg.env(None)).try_get_matches_from(flags)?;
    let mut args = Args::from_arg_matches(&matches)?;
    args.complete(&ignored::Given::by(flags.iter().map(Into::into))?)?;
    if let Some(address) = &args.server {
        super::block_on(async { args.credentials.connect_lazily(address).map(drop) })?;
        return Ok(Vec::new());
    }
    let (policies, callers) = (args.service.policies.load()?, args.service.proxy_for(args.agent()?)?);
    let misses = near_misses(&policies, &policies);
    Ok(misses.iter().map(ToString::to_string).chain(blind_spots(&policies, &callers)).collect())
}

pub(super) fn home() -> anyhow::Result<PathBuf> {
    std::env::home_dir().context("the home directory is not known")
}

/// What `init` writes, if it is there.
pub(super) fn default_policy() -> Option<PathBuf> {
    Some(home().ok()?.join(".kvlar").join("policy.yaml")).filter(|path| path.exists())
}

async fn serve(args: Args) -> anyhow::Result<()> {
    let transport = args.transport.choose(own_variables())?;
    let limits = args.service.deciding.settings()?.limits;
    let settings = args.settings(&limits, matches!(transport, Transport::Stdio(_)))?;
    let (mut signals, background) = (StopSignals::listen()?, Background::default());
    let start = async {
        let decisions = args.decisions(&background).await?;
        let has_approver = args.server.is_some() || args.service.approvals.has_webhook();
        let governor = Governor { decisions, limits, has_approver, work: Default::default() };
        let proxy = Proxy::start(settings, governor);
        let health = args.transport.listen_for_probes().await?;
        let (serving, mut facts) = args.transport.open(transport, &proxy).await?;
        if let Some(listener) = health {
            facts += &format!(" health={}", listener.address()?);
            tokio::spawn(listener.serve(health::router(Arc::clone(&proxy)), proxy.stop.clone()));
        }
        let (agent, task) = proxy.own_task();
        args.service
            .telemetry
            .announce(&format!("the proxy is listening: {facts} agent={agent} task={task}"));
        anyhow::Ok((proxy, serving))
    };
    let started = tokio::select! {
        started = start => Some(started),
        () = signals.next() => None,
    };
    let Some(Ok((proxy, serving))) = started else {
        args.service.shutdown.flush(&background).await;
        return started.transpose().map(drop);
    };
    let serve = async |stop: tokio_util::sync::CancellationToken| {
        let stopping = proxy.stop.clone();
        tokio::spawn(async move {
            stop.cancelled().await;
            stopping.cancel();
        });
        let served = serving.await;
        proxy.finish().await;
        served.map_err(anyhow::Error::msg)
    };
    args.service.shutdown.run(signals, &Default::default(), &background, serve).await.unwrap_or(Ok(()))
}

/// The variables that configure Pathwarden. Some are secrets, and the server has no use for any.
pub(super) fn own_variables() -> Vec<OsString> {
    let command = Args::augment_args(clap::Command::new("proxy"));
    let is_own = |name: &OsString| {
        let text = name.to_string_lossy();
        text.starts_with("PATHWARDEN_")
            || (text.starts_with("OTEL_EXPORTER_") && text.ends_with("_HEADERS"))
            // Other programs have KV_ variables too.
            || (text.starts_with("KV_") && command.get_arguments().any(|arg| arg.get_env() == Some(name)))
    };
    std::env::vars_os().map(|(name, _)| name).filter(is_own).collect()
}

impl Args {
    /// Fills in what Kvlar's config file and defaults say, and refuses what would be ignored.
    fn complete(&mut self, given: &ignored::Given) -> anyhow::Result<()> {
        self.service.unsupported.refuse()?;
        if self.server.is_some() {
            return self.leave_to_the_service(given);
        }
        kvlar_config::apply(self)?;
        self.service.fail_closed_by_default();
        if !self.service.names_a_source() {
            self.service.policies.policies.extend(default_policy());
        }
        Ok(())
    }

    fn agent(&self) -> anyhow::Result<String> {
        let configured = self.service.policies.configured()?.default_agent_id;
        Ok(self.agent_id.clone().or(configured).unwrap_or_else(|| DEFAULT_AGENT.into()))
    }

    fn settings(&self, limits: &Limits, is_stdio: bool) -> anyhow::Result<Settings> {
        for (flag, id) in [("--agent-id", &self.agent_id), ("--task-id", &self.task_id)] {
            if id.as_ref().is_some_and(|id| id.trim().is_empty() || id.len() > limits.id_bytes) {
                bail!("{flag} must have 1 to {} bytes", limits.id_bytes);
            }
        }
        let task_source = match &self.task_id {
            Some(id) => TaskSource::Given(id.clone()),
            None if self.task_per_launch => TaskSource::Given(launch::task_id()?),
            None if is_stdio => TaskSource::Private,
            None => TaskSource::Standing,
        };
        Ok(Settings {
            agent_id: self.agent()?,
            trusts_task_ids: self.trust_task_id,
            keep_alive: self.keep_alive_seconds.min(self.service.task_max_age() / 4),
            message_bytes: self.max_message_bytes,
            task_source,
        })
    }

    async fn decisions(&self, background: &Background) -> anyhow::Result<Box<dyn Decisions>> {
        if let Some(address) = &self.server {
            let connection = self.credentials.connect_lazily(address)?;
            let (channel, client) = (connection.channel.clone(), connection.decisions());
            let new_request = Box::new(move || connection.request(()));
            return Ok(Box::new(Remote { channel, client, new_request }));
        }
        let host = Host {
            authenticator: Authenticator::default(),
            gates_need_approver: false,
            watch: self.watch,
            stdout_is_taken: self.transport.is_stdio(),
            proxied_agent: Some(self.agent()?),
        };
        let shared = service::start(&self.service, host, background).await?;
        let (decider, approval_news) = (shared.decider.clone(), Arc::clone(&shared.approval_news));
        Ok(Box::new(InProcess { front: "mcp", decider, approval_news, sources: shared.sources.clone() }))
    }
}
