//! Fetches one whole set of policies from the platform, or nothing.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use hmac::{Hmac, KeyInit, Mac};
use reqwest::header::LOCATION;
use reqwest::{Method, Response, StatusCode, Url};
use serde_json::Value;
use sha2::Sha256;

use super::Platform;
use crate::actors::outbound::{MAX_REDIRECTS, describe};
use crate::model::json::{self, excerpt};
use crate::policy::FileLimits;

const PAGE: usize = 1_000;
const MAX_REFUSAL_BYTES: usize = 64 << 10;
const SIGNATURE: &str = "X-Kyvvu-Policy-Signature";

/// HMAC-SHA256 in hex. It has no `Debug`, so that its secret cannot be logged.
#[derive(Clone)]
pub(crate) struct Signer(Hmac<Sha256>);

impl Signer {
    pub fn new(secret: &str) -> anyhow::Result<Self> {
        Ok(Self(Hmac::new_from_slice(secret.as_bytes())?))
    }

    pub(super) fn sign(&self, message: &[u8]) -> String {
        hex::encode(self.0.clone().chain_update(message).finalize().into_bytes())
    }

    /// Compares in constant time.
    pub(super) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        hex::decode(signature)
            .is_ok_and(|tag| self.0.clone().chain_update(message).verify_slice(&tag).is_ok())
    }
}

/// No error quotes a URL or the platform's answer, either of which may hold a secret, but see [`demands`].
pub(super) async fn set(
    platform: &Platform,
    agent_key: &str,
    ttl: Duration,
    limits: FileLimits,
) -> anyhow::Result<Vec<Value>> {
    let (mut policies, mut room) = (Vec::new(), limits.bytes);
    loop {
        let response = get(platform, page_url(&platform.url, agent_key, ttl, policies.len())).await?;
        let signature = response.headers().get(SIGNATURE).cloned();
        let body = read_body(response, room).await?.with_context(|| {
            format!("the set is past the limit of {} bytes (--max-policy-file-bytes)", limits.bytes)
        })?;
        room -= body.len();
        if let Some(signer) = &platform.signer {
            let signature =
                signature.with_context(|| format!("the answer has no signature in {SIGNATURE}"))?;
            ensure!(signer.verifies(&body, signature.as_bytes()), "the answer's signature does not verify");
        }
        let page = super::blocking(move || parse_page(&body)).await??;
        if !page.is_empty() && page == policies {
            // A platform that ignores `limit` as well has sent all that it has.
            ensure!(page.len() > PAGE, "the platform ignores `skip`, so the set may be cut short");
            return Ok(policies);
        }
        // The set has changed between two requests, so a policy may have been passed over as well.
        let known: HashSet<_> = ids(&policies).collect();
        ensure!(!ids(&page).any(|id| known.contains(&id)), "a policy's `id` repeats across the set's pages");
        let is_last = page.len() < PAGE;
        policies.extend(page);
        if policies.len() > limits.policies {
            bail!("the set is past the limit of {} policies (--max-policies)", limits.policies);
        }
        if is_last {
            return Ok(policies);
        }
    }
}

fn ids(policies: &[Value]) -> impl Iterator<Item = String> {
    policies.iter().filter_map(|policy| given(policy.get("id"))).map(|id| json::text(id).into_owned())
}

fn given(value: Option<&Value>) -> Option<&Value> {
    value.filter(|value| !value.is_null())
}

fn page_url(base: &Url, agent_key: &str, ttl: Duration, skip: usize) -> Url {
    let mut url = base.clone();
    url.set_path(&format!("{}/api/v1/policies", base.path().trim_end_matches('/')));
    url.query_pairs_mut()
        .extend_pairs([("agent_key", agent_key), ("enabled", "true"), ("limit", &PAGE.to_string())])
        .append_pair("policy_ttl", &ttl.as_secs_f64().ceil().to_string())
        .extend_pairs((skip > 0).then(|| ("skip", skip.to_string())));
    url
}

/// Each redirect is a new request, so the API key goes with it only to the platform's own origin.
async fn get(platform: &Platform, mut url: Url) -> anyhow::Result<Response> {
    for _ in 0..=MAX_REDIRECTS {
        let request = platform.outbound.request(Method::GET, platform.outbound.with_instance(&url), true);
        let sent = request.header("Accept", "application/json").send().await;
        let response =
            sent.map_err(|error| anyhow!("the platform cannot be reached: {}", describe(error)))?;
        let location =
            response.headers().get(LOCATION).and_then(|to| response.url().join(to.to_str().ok()?).ok());
        match (response.status(), location) {
            (StatusCode::OK, _) => return Ok(response),
            (status, Some(next)) if status.is_redirection() => {
                ensure!(
                    ["https", url.scheme()].contains(&next.scheme()),
                    "the platform redirects to a less safe scheme"
                );
                url = next;
            }
            (status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN), _) => {
                bail!("the platform answered {status}; check KV_API_KEY")
            }
            (status @ StatusCode::UPGRADE_REQUIRED, _) => {
                let demands = demands(platform, response).await;
                bail!("the platform answered {status}: this client is too old for it{demands}")
            }
            (status, _) => bail!("the platform answered {status}"),
        }
    }
    bail!("the platform redirects more than {MAX_REDIRECTS} times")
}

/// What a 426 asks for, as far as its body says.
async fn demands(platform: &Platform, response: Response) -> String {
    let body = read_body(response, MAX_REFUSAL_BYTES).await.ok().flatten().unwrap_or_default();
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    let quote = |key| {
        // FastAPI puts all that an error says under `detail`.
        let value = given(body.get("detail").and_then(|detail| detail.get(key))).or(given(body.get(key)))?;
        Some(format!("; {key}: {}", excerpt(&platform.outbound.mask_key(&json::text(value)))))
    };
    ["detail", "min_engine_version", "min_policy_schema"].into_iter().filter_map(quote).collect()
}

/// `None` if the body is longer than `room`.
async fn read_body(mut response: Response, room: usize) -> anyhow::Result<Option<Vec<u8>>> {
    let mut body = Vec::new();
    while let Some(chunk) =
        response.chunk().await.map_err(|error| anyhow!("the answer broke off: {}", describe(error)))?
    {
        if chunk.len() > room - body.len() {
            return Ok(None);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Some(body))
}

/// Only `[]` means no policies. A blank page, a login page or an error object is a failure.
fn parse_page(body: &[u8]) -> anyhow::Result<Vec<Value>> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    ensure!(!body.trim_ascii().is_empty(), "the answer is empty");
    match serde_json::from_slice(body).context("the answer is not JSON")? {
        Value::Array(items) if items.is_empty() || items.iter().any(Value::is_object) => Ok(items),
        _ => bail!("the answer is not a list of policies"),
    }
}
