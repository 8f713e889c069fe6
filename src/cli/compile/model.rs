//! Asks a model behind an OpenAI-compatible endpoint for its draft of a policy.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use reqwest::{Client, StatusCode, Url};
use serde_json::{Value, json};

use crate::policy::Inventory;
use crate::policy::openagentpolicy::{self, Ai};

const MAX_REPLY_BYTES: usize = 1 << 20;
const INSTRUCTIONS: &str = "Translate one English policy about an AI agent's tool calls into JSON with the keys \
`trigger`, `conditions` and `action`. Reply with that JSON alone. Use only the tools, arguments, values and agents \
of the inventory. An argument is the field `tool_args.NAME`, and the calling agent is the field `agent_id`. The \
conditions describe the calls to which the action applies: \"only A may call T\" blocks T where `agent_id` != A. \
Follow the hints, and leave out no clause. The reply must fit this JSON Schema: ";

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "The model, for ai and hybrid")]
pub(super) struct Args {
    /// The root of an OpenAI-compatible API; https://api.openai.com/v1 by default
    #[arg(
        long,
        alias = "ai-base-url",
        env = "PATHWARDEN_AI_BASE_URL",
        value_name = "URL",
        hide_env_values = true
    )]
    base_url: Option<String>,
    /// gpt-4.1-mini by default
    #[arg(long, alias = "ai-model", env = "PATHWARDEN_AI_MODEL", value_name = "NAME")]
    model: Option<String>,
    /// The variable that holds the API key; OPENAI_API_KEY by default
    #[arg(long, env = "PATHWARDEN_AI_API_KEY_ENV", value_name = "NAME")]
    api_key_env: Option<String>,
    /// How long the model has for each policy
    #[arg(long, env = "PATHWARDEN_AI_TIMEOUT_SECONDS", value_name = "N")]
    #[arg(default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=3600))]
    timeout_seconds: u64,
}

pub(super) struct Model {
    name: String,
    /// `None` stands for OpenAI's own, which is not asked without a key.
    base_url: Option<Url>,
    key_variable: String,
    timeout: Duration,
}

impl Args {
    pub fn model(&self, configured: Ai) -> anyhow::Result<Model> {
        let base_url =
            self.base_url.clone().or(configured.base_url).or(std::env::var("OPENAI_BASE_URL").ok());
        let parse = |text: String| {
            let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.context("the model's base URL must be an http:// or https:// URL")
        };
        Ok(Model {
            name: self.model.clone().or(configured.model).unwrap_or_else(|| "gpt-4.1-mini".into()),
            base_url: base_url.filter(|text| !text.is_empty()).map(parse).transpose()?,
            key_variable: self
                .api_key_env
                .clone()
                .or(configured.api_key_env)
                .unwrap_or_else(|| "OPENAI_API_KEY".into()),
            timeout: Duration::from_secs(self.timeout_seconds),
        })
    }
}

impl Model {
    /// The model sees the sentence, the hints and the inventory's vocabulary.
    pub fn draft(&self, policy: &Value, inventory: &Inventory) -> anyhow::Result<Value> {
        let schema = openagentpolicy::draft_schema();
        let question = json!({"english": policy.get("english"), "hints": policy.get("hints"), "inventory": vocabulary(inventory)});
        let messages = json!([
            {"role": "system", "content": format!("{INSTRUCTIONS}{schema}")},
            {"role": "user", "content": question.to_string()},
        ]);
        let format = json!({"type": "json_schema", "json_schema": {"name": "policy", "schema": schema}});
        let ask = async {
            let constrained = self
                .post(json!({"model": self.name, "messages": messages, "response_format": format}))
                .await?;
            match constrained {
                // Not every compatible server knows `response_format`.
                Err(StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY) => {
                    self.post(json!({"model": self.name, "messages": messages})).await
                }
                reply => Ok(reply),
            }
        };
        let reply = crate::cli::block_on(async {
            tokio::time::timeout(self.timeout, ask).await.context("it did not answer in time")?
        })?;
        let reply = reply.map_err(|status| anyhow!("it answered with the status {status}"))?;
        let content = reply
            .pointer("/choices/0/message/content")
            .and_then(Value::as_str)
            .context("its answer holds no text")?;
        // An unconstrained model tends to put a code fence around its JSON.
        let object =
            content.find('{').zip(content.rfind('}')).and_then(|(start, end)| content.get(start..=end));
        object.and_then(|text| serde_json::from_str(text).ok()).context("its answer is not JSON")
    }

    async fn post(&self, body: Value) -> anyhow::Result<Result<Value, StatusCode>> {
        let key = std::env::var(&self.key_variable).ok().filter(|key| !key.is_empty());
        let mut url = match (&self.base_url, &key) {
            (Some(url), _) => url.clone(),
            (None, Some(_)) => Url::parse("https://api.openai.com/v1")?,
            (None, None) => bail!("the variable for its API key is not set"),
        };
        url.set_path(&format!("{}/chat/completions", url.path().trim_end_matches('/')));
        let client = Client::builder().redirect(reqwest::redirect::Policy::none());
        let client = if url.scheme() == "http" { client.tls_certs_only([]) } else { client }.build()?;
        let request = key.iter().fold(client.post(url).json(&body), |request, key| request.bearer_auth(key));
        let mut response = request.send().await.map_err(reqwest::Error::without_url)?;
        if !response.status().is_success() {
            return Ok(Err(response.status()));
        }
        let mut bytes = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
            bytes.extend_from_slice(&chunk);
            anyhow::ensure!(bytes.len() <= MAX_REPLY_BYTES, "its answer is past {MAX_REPLY_BYTES} bytes");
        }
        Ok(Ok(serde_json::from_slice(&bytes).ok().context("its answer is not JSON")?))
    }
}

fn vocabulary(inventory: &Inventory) -> Value {
    let tools = inventory.tools.values().map(|tool| {
        let arguments = tool.arguments.iter().map(
            |own| json!({"argument": own.term, "type": own.type_name, "allowed_values": own.allowed_values}),
        );
        json!({"tool": tool.term, "arguments": arguments.collect::<Value>()})
    });
    json!({"agents": inventory.agents, "tools": tools.collect::<Value>()})
}
