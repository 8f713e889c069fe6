//! Asks a model behind an OpenAI-compatible endpoint for its draft of a policy.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use reqwest::{Client, StatusCode, Url};
use serde_json::{Value, json};

use crate::policy::{Inventory, openagentpolicy};

const MAX_REPLY_BYTES: usize = 1 << 20;
const INSTRUCTIONS: &str = "Translate one English policy about an AI agent's tool calls into JSON with the keys \
`trigger`, `conditions` and `action`. Reply with that JSON alone. Use only the tools, arguments, values and agents \
of the inventory. An argument is the field `tool_args.NAME`, and the calling agent is the field `agent_id`. The \
conditions describe the calls to which the action applies: \"only A may call T\" blocks T where `agent_id` != A. \
Follow the hints, and leave out no clause. The reply must fit this JSON Schema: ";

pub(crate) struct Model {
    pub name: String,
    /// `None` stands for OpenAI's own, which is not asked without a key.
    pub base_url: Option<Url>,
    pub key_variable: String,
    pub timeout: Duration,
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
        let reply = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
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
