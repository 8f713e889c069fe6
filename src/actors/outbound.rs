//! The HTTP client that the fetcher and the sinks share.

use std::time::Duration;

use reqwest::{Client, Method, RequestBuilder, Url};
use url::Origin;

#[derive(Clone)]
pub(crate) struct Outbound {
    client: Client,
    pub instance_id: String,
    api_key: Option<String>,
    /// The platform's origin, if the operator named one. The key then goes nowhere else.
    key_origin: Option<Origin>,
}

impl Outbound {
    pub fn new(
        instance_id: String,
        api_key: Option<String>,
        api_url: Option<&Url>,
        timeout: Duration,
    ) -> reqwest::Result<Self> {
        let client = Client::builder().timeout(timeout).build()?;
        Ok(Self { client, instance_id, api_key, key_origin: api_url.map(Url::origin) })
    }

    /// A request as the platform expects it: with the instance id and, where it may go, the API key.
    pub fn request(&self, method: Method, url: &Url) -> RequestBuilder {
        let request = self.client.request(method, url.clone());
        let request = request
            .query(&[("instance", &self.instance_id)])
            .header("X-Kyvvu-Instance-Id", &self.instance_id);
        match &self.api_key {
            Some(key) if self.key_origin.as_ref().is_none_or(|origin| *origin == url.origin()) => {
                request.bearer_auth(key)
            }
            _ => request,
        }
    }

    /// For services other than the platform's, which get no key.
    pub fn client(&self) -> &Client {
        &self.client
    }
}
