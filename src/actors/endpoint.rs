//! A service of the operator's that is asked a question in JSON.

use std::time::Duration;

use reqwest::redirect::Policy;
use reqwest::{Client, StatusCode, Url};

/// Its URL may hold a secret, so nothing here shows it. It gets no API key, and a redirect is not
/// followed: only the address that the operator gave may see the question or answer it.
pub(crate) struct Endpoint {
    client: Client,
    url: Url,
}

/// Each message continues a sentence about the service.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("did not answer in time")]
    TimedOut,
    #[error("could not be reached ({0})")]
    Unreachable(String),
    #[error("answered with the status {0}")]
    Status(StatusCode),
    #[error("gave an answer that cannot be understood")]
    Unreadable,
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        Self::Unreachable(anyhow::Error::from(error.without_url()).root_cause().to_string())
    }
}

impl Endpoint {
    /// `flag` is what an error calls the URL.
    pub fn new(flag: &str, url: &str) -> anyhow::Result<Self> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| anyhow::anyhow!("{flag} must be an http:// or https:// URL"))?;
        let client = Client::builder().redirect(Policy::none());
        // Plain HTTP must work on a machine that has no root certificates.
        let client = if url.scheme() == "http" { client.tls_certs_only([]) } else { client };
        Ok(Self { client: client.build()?, url })
    }

    /// Adds `segment` to the path, unless it ends in that already.
    pub fn ending_in(mut self, segment: &str) -> Self {
        let path = self.url.path().trim_end_matches('/');
        let root = path.strip_suffix(&format!("/{segment}")).unwrap_or(path);
        self.url.set_path(&format!("{root}/{segment}"));
        self
    }

    /// The body of a successful reply.
    pub async fn post(
        &self,
        body: &serde_json::Value,
        timeout: Duration,
        max_bytes: usize,
    ) -> Result<Vec<u8>, Failure> {
        let exchange = async {
            let mut response = self.client.post(self.url.clone()).json(body).send().await?;
            if !response.status().is_success() {
                return Err(Failure::Status(response.status()));
            }
            let mut reply = Vec::new();
            while let Some(chunk) = response.chunk().await? {
                reply.extend_from_slice(&chunk);
                if reply.len() > max_bytes {
                    return Err(Failure::Unreadable);
                }
            }
            Ok(reply)
        };
        tokio::time::timeout(timeout, exchange).await.unwrap_or(Err(Failure::TimedOut))
    }
}
