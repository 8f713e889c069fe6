//! A source that is named by a path or by a URL.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use url::Url;

use crate::document::{Diagnostic, Node, Position, Problem};
use crate::policy::Loader;

/// For the whole exchange, body included.
const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) enum Location<'a> {
    Disk(&'a Path),
    Web(Url),
}

impl<'a> Location<'a> {
    pub fn of(source: &'a Path) -> Self {
        let url = source.to_str().and_then(|text| Url::parse(text).ok());
        url.filter(|url| matches!(url.scheme(), "http" | "https")).map_or(Self::Disk(source), Self::Web)
    }

    /// A URL is shown without its credentials and query, which may be secret.
    pub fn name(&self) -> String {
        match self {
            Self::Disk(path) => path.display().to_string(),
            Self::Web(url) => format!("{}{}", url.origin().ascii_serialization(), url.path()),
        }
    }

    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::Disk(_) => "file",
            Self::Web(_) => "url",
        }
    }

    pub fn documents(&self, loader: &Loader) -> Result<Vec<(String, Node)>, Diagnostic> {
        let (name, bytes) = (self.name(), self.read(loader.limits.bytes)?);
        let documents = loader.documents(&name, &bytes).map_err(|problem| problem.in_file(&name, None))?;
        Ok(documents.into_iter().map(|document| (name.clone(), document)).collect())
    }

    /// Reads up to one byte past `limit`.
    pub fn read(&self, limit: usize) -> Result<Vec<u8>, Diagnostic> {
        let url = match self {
            Self::Disk(path) => return super::read_bounded(path, limit),
            Self::Web(url) => url,
        };
        // The blocking client must not run on a thread of an async runtime, and a caller may be on one.
        let fetched = std::thread::scope(|scope| scope.spawn(|| fetch(url, limit)).join());
        fetched.unwrap_or_else(|_| Err(anyhow::anyhow!("the client failed"))).map_err(|error| {
            Problem::new(Position::START, format!("cannot be fetched: {error:#}")).in_file(&self.name(), None)
        })
    }
}

fn fetch(url: &Url, limit: usize) -> anyhow::Result<Vec<u8>> {
    let client = reqwest::blocking::Client::builder().referer(false);
    // Plain HTTP must work on a machine with no root certificates, and HTTPS must not be redirected to it.
    let client =
        if url.scheme() == "http" { client.tls_certs_only([]) } else { client.https_only(true) }.build()?;
    let request =
        client.get(url.clone()).header("accept", "application/json, application/yaml").timeout(TIMEOUT);
    let response = request.send().map_err(reqwest::Error::without_url)?;
    anyhow::ensure!(response.status() == 200, "the server answered {}", response.status());
    let mut bytes = Vec::new();
    let read = response.take((limit as u64).saturating_add(1)).read_to_end(&mut bytes);
    read.map_err(|_| anyhow::anyhow!("the body broke off, or took more than {} s", TIMEOUT.as_secs()))?;
    Ok(bytes)
}
