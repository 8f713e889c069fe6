//! The platform: where it is, who this process is to it, and which sets to fetch.

use std::time::Duration;

use anyhow::{Context, ensure};
use url::Url;

use crate::actors::outbound::Outbound;
use crate::cli::options::environment::positive_seconds;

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
    /// Names this process to the platform; a random suffix is added [default: a random UUID]
    #[arg(long, env = "KV_INSTANCE_ID", value_name = "NAME", value_parser = header_text)]
    instance_id: Option<String>,
    /// How long one request to the platform or a sink may take
    #[arg(long, env = "KV_HTTP_TIMEOUT_SECONDS", value_name = "N", default_value = "10", value_parser = positive_seconds)]
    http_timeout_seconds: Duration,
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

impl Args {
    pub fn outbound(&self) -> anyhow::Result<Outbound> {
        let random = uuid::Uuid::new_v4().to_string();
        // Orchestrators reuse names.
        let instance_id =
            self.instance_id.as_ref().map_or(random.clone(), |name| format!("{name}-{random:.5}"));
        Outbound::new(instance_id, self.api_key.clone(), self.api_url.as_ref(), self.http_timeout_seconds)
            .context("the HTTP client cannot be set up")
    }
}
