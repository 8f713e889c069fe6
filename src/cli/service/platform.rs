//! The platform: where it is, who this process is to it, and which sets to fetch.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use url::Url;

use crate::actors::outbound::Outbound;
use crate::actors::sources::{AgentKey, Plan, Platform, Signer};
use crate::cli::options::environment::{positive_seconds, seconds};
use crate::cli::options::policies;
use crate::policy::{FailMode, packs};

const DEFAULT_URL: &str = "http://localhost:8000";

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Platform")]
pub(super) struct Args {
    /// The platform's base URL [default: http://localhost:8000]
    #[arg(long, env = "KV_API_URL", value_name = "URL", hide_env_values = true, value_parser = base_url)]
    api_url: Option<Url>,
    /// The platform's bearer key. Other users can see a flag, so prefer the variable
    #[arg(long, env = "KV_API_KEY", value_name = "KEY", hide_env_values = true, value_parser = header_text)]
    api_key: Option<String>,
    /// Fetch this key's policies: KEY for all agents, or AGENT_ID=KEY for one; repeatable
    #[arg(long, env = "KV_AGENT_KEY", value_name = "KEY", hide_env_values = true, value_delimiter = ',', value_parser = agent_key)]
    agent_key: Vec<AgentKey>,
    /// Names this process to the platform; a random suffix is added [default: a random UUID]
    #[arg(long, env = "KV_INSTANCE_ID", value_name = "NAME", value_parser = header_text)]
    instance_id: Option<String>,
    /// How long one request to the platform or a sink may take
    #[arg(long, env = "KV_HTTP_TIMEOUT_SECONDS", value_name = "N", default_value = "10", value_parser = positive_seconds)]
    http_timeout_seconds: Duration,
    /// How often policies are fetched again
    #[arg(long, env = "KV_POLICY_TTL_SECONDS", value_name = "N", default_value = "300", value_parser = seconds)]
    policy_ttl_seconds: Duration,
    /// A step whose policies are not there is allowed if `open`, and blocked if `closed` [default: open, but closed for the proxy and for a step in Kyvvu's current dialect]
    #[arg(long, alias = "policy-fail-mode", env = "KV_POLICY_FAIL_MODE", value_name = "MODE")]
    #[arg(value_parser = |text: &str| text.trim().to_lowercase().parse::<FailMode>())]
    pub fail_mode: Option<FailMode>,
    /// A file that keeps the last fetched set, for a start while the platform is down
    #[arg(long, env = "KV_POLICY_CACHE_PATH", value_name = "FILE")]
    policy_cache_path: Option<PathBuf>,
    /// An older cache is still used, with a warning
    #[arg(long, env = "KV_POLICY_CACHE_MAX_AGE_SECONDS", value_name = "N", default_value = "86400", value_parser = seconds)]
    policy_cache_max_age_seconds: Duration,
    /// Accept only sets, and a cache, that are signed with this secret. Prefer the variable
    #[arg(long, env = "KV_POLICY_HMAC_SECRET", value_name = "SECRET", hide_env_values = true)]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    policy_hmac_secret: Option<String>,
}

fn base_url(text: &str) -> anyhow::Result<Url> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.context("write a URL that starts with http:// or https://")?;
    ensure!(url.username().is_empty() && url.password().is_none(), "give credentials with --api-key");
    ensure!(url.query().is_none() && url.fragment().is_none(), "a base URL has no `?` or `#` part");
    Ok(url)
}

/// A mounted secret often ends in a line break.
fn header_text(text: &str) -> anyhow::Result<String> {
    let text = text.trim();
    ensure!(!text.is_empty(), "it is blank");
    ensure!(text.bytes().all(|byte| (b' '..=b'~').contains(&byte)), "it must be printable ASCII");
    Ok(text.into())
}

fn agent_key(text: &str) -> anyhow::Result<AgentKey> {
    let (agent, key) =
        text.split_once('=').map_or(("*", text.trim()), |(agent, key)| (agent.trim(), key.trim()));
    // Taking a padded key such as `YWJj==` for an agent's would leave every real agent without policies.
    ensure!(
        !agent.is_empty() && !key.trim_matches('=').is_empty(),
        "write KEY or AGENT_ID=KEY, or `*=KEY` for a key that holds `=` and is meant for all agents"
    );
    Ok(AgentKey { agent_id: (agent != "*").then(|| agent.into()), key: key.into() })
}

impl Args {
    pub fn is_used(&self) -> bool {
        !self.agent_key.is_empty()
    }

    /// The platform that policies are fetched from, if any are.
    pub fn url_in_use(&self) -> anyhow::Result<Option<Url>> {
        self.is_used().then(|| self.url()).transpose()
    }

    fn url(&self) -> anyhow::Result<Url> {
        self.api_url.clone().map_or_else(|| base_url(DEFAULT_URL), Ok)
    }

    /// Every source: the `local` ones, the platform's, or else the default pack.
    pub fn plan(&self, local: &policies::Args, watch: bool, outbound: Outbound) -> anyhow::Result<Plan> {
        let mut keys = Vec::new();
        for key in &self.agent_key {
            if !keys.contains(key) {
                keys.push(key.clone());
            }
        }
        if keys.is_empty() && local.is_empty() {
            tracing::warn!("no policy source is set, so the built-in pack `{}` is enforced", packs::DEFAULT);
        }
        if keys.is_empty() && self.api_url.is_some() {
            tracing::warn!("nothing is fetched from the platform without --agent-key (KV_AGENT_KEY)");
        }
        if !keys.is_empty() && self.api_key.is_none() {
            tracing::warn!("the platform is asked without a key, since KV_API_KEY is not set");
        }
        let selection = local.selection(keys.is_empty())?;
        let platform = Platform {
            url: self.url()?,
            keys,
            outbound,
            signer: self.policy_hmac_secret.as_deref().map(Signer::new).transpose()?,
            cache_path: self.policy_cache_path.clone(),
            cache_max_age: self.policy_cache_max_age_seconds,
        };
        Ok(Plan { selection, watch, platform, ttl: self.policy_ttl_seconds, fail_mode: self.fail_mode })
    }

    pub fn outbound(&self) -> anyhow::Result<Outbound> {
        let random = uuid::Uuid::new_v4().to_string();
        // Orchestrators reuse names.
        let instance_id =
            self.instance_id.as_ref().map_or(random.clone(), |name| format!("{name}-{random:.5}"));
        // With no platform in use, the key can only be meant for the sinks.
        let platform = (self.api_url.is_some() || self.is_used()).then(|| self.url()).transpose()?;
        Outbound::new(instance_id, self.api_key.clone(), platform.as_ref(), self.http_timeout_seconds)
            .context("the HTTP client cannot be set up")
    }
}
