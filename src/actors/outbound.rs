//! The HTTP client that the fetcher and the sinks share.

use std::time::Duration;

use reqwest::redirect::{Action, Attempt, Policy};
use reqwest::{Client, Method, RequestBuilder, StatusCode, Url};
use url::Origin;

use crate::privacy::MASK;

pub(crate) const MAX_REDIRECTS: usize = 5;
const CLIENT: &str = concat!("pathwarden/", env!("CARGO_PKG_VERSION"));

#[derive(Clone)]
pub(crate) struct Outbound {
    client: Client,
    pub instance_id: String,
    api_key: Option<String>,
    /// The platform's origin, if there is a platform. The key then goes nowhere else.
    key_origin: Option<Origin>,
}

impl Outbound {
    pub fn new(
        instance_id: String,
        api_key: Option<String>,
        api_url: Option<&Url>,
        timeout: Duration,
    ) -> reqwest::Result<Self> {
        let builder =
            || Client::builder().timeout(timeout).user_agent(CLIENT).redirect(Policy::custom(redirect));
        // A machine with no root certificates can still decide, and still use plain HTTP.
        let client = builder().build().or_else(|error| {
            tracing::warn!("no https:// address can be reached: {}", describe(error));
            builder().tls_certs_only([]).build()
        })?;
        Ok(Self { client, instance_id, api_key, key_origin: api_url.map(Url::origin) })
    }

    /// A request with the instance id and, where it may go, the API key. `is_for_platform` says that `url` is
    /// a route of a platform, even if it is not at the origin of `--api-url`.
    pub fn request(&self, method: Method, url: Url, is_for_platform: bool) -> RequestBuilder {
        let is_at_platform = self.key_origin.as_ref().map(|origin| *origin == url.origin());
        let mut request = self.client.request(method, url).header("X-Kyvvu-Instance-Id", &self.instance_id);
        if is_for_platform || is_at_platform == Some(true) {
            request = request.header("X-Kyvvu-Policy-Schema", "1").header("X-Kyvvu-Client", CLIENT);
        }
        match &self.api_key {
            Some(key) if is_at_platform != Some(false) => request.bearer_auth(key),
            _ => request,
        }
    }

    /// `url` with the instance id in its query.
    pub fn with_instance(&self, url: &Url) -> Url {
        let mut url = url.clone();
        if !url.query_pairs().any(|(name, value)| name == "instance" && value == self.instance_id) {
            url.query_pairs_mut().append_pair("instance", &self.instance_id);
        }
        url
    }

    /// For quoting an answer, which may repeat the request.
    pub fn mask_key(&self, text: &str) -> String {
        self.api_key.as_ref().map_or_else(|| text.into(), |key| text.replace(key, MASK))
    }
}

/// Follows only a redirect that repeats the request at the same origin. Any other is returned as
/// the answer: it could carry a key or a body elsewhere, or turn a POST into a GET that succeeds.
fn redirect(attempt: Attempt<'_>) -> Action {
    let repeats = matches!(attempt.status(), StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT);
    let stays = attempt.previous().first().is_some_and(|first| first.origin() == attempt.url().origin());
    if repeats && stays && attempt.previous().len() <= MAX_REDIRECTS {
        attempt.follow()
    } else {
        attempt.stop()
    }
}

/// An error with its causes, and without its URL, which may hold a secret.
pub(crate) fn describe(error: reqwest::Error) -> String {
    format!("{:#}", anyhow::Error::new(error.without_url()))
}
