//! A client of a running service.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use tonic::Status;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use super::error_of;
use super::pb::admin_service_client::AdminServiceClient;
use super::pb::decision_service_client::DecisionServiceClient;
use crate::document;
use crate::model::Error;

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// So that a call that waits on purpose notices a peer that has vanished.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
const MAX_REPLY_BYTES: usize = 256 << 20;

/// A service's address, and the credentials to call it with.
pub(crate) struct Connector<'a> {
    pub address: &'a str,
    pub token: Option<&'a str>,
    /// It takes the place of `token`.
    pub token_file: Option<&'a Path>,
    pub ca_cert: Option<&'a Path>,
    /// A client certificate and its key.
    pub identity: Option<(&'a Path, &'a Path)>,
    pub timeout: Duration,
}

fn read(path: &Path) -> anyhow::Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("{} cannot be read", path.display()))?;
    Ok(document::decode(&bytes).map_err(|problem| problem.in_file(&path.to_string_lossy(), None))?)
}

type Cause = dyn std::error::Error + 'static;

fn causes(error: &Cause) -> impl Iterator<Item = &Cause> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The outer causes say only "transport error".
fn innermost(error: &Cause) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

/// A fix for each rustls error. They are matched by text, because they reach us wrapped in other types.
const TLS_FIXES: [(&str, &str); 4] = [
    (
        "CaUsedAsEndEntity",
        "the service's --tls-cert is a CA certificate: give it one that this CA signed, \
         or one made with basicConstraints=CA:FALSE",
    ),
    ("UnknownIssuer", "give --ca-cert the certificate of the authority that signed the service's"),
    (
        "not valid for name",
        "use an address that is in the certificate's subjectAltName, or add this one to it",
    ),
    (
        "InvalidContentType",
        "the service seems not to use TLS: use http://, without --ca-cert or --client-cert",
    ),
];

fn with_tls_fix(cause: String) -> String {
    match TLS_FIXES.iter().find(|(sign, _)| cause.contains(sign)) {
        Some((_, fix)) => format!("{cause} ({fix})"),
        None => cause,
    }
}

impl Connector<'_> {
    /// Fails if the service cannot be reached now.
    pub async fn connect(&self) -> anyhow::Result<Connection> {
        let (endpoint, unreachable) =
            (self.endpoint()?, || format!("cannot reach the service at {}", self.address));
        // The endpoint's own limit does not cover every stage of every transport.
        let channel = tokio::time::timeout(2 * CONNECT_TIME, endpoint.connect()).await;
        let channel =
            channel.with_context(unreachable)?.map_err(|error| anyhow!(with_tls_fix(innermost(&error))));
        self.connection(channel.with_context(unreachable)?)
    }

    /// Connects at the first call, and again whenever the connection is lost.
    pub fn connect_lazily(&self) -> anyhow::Result<Connection> {
        self.connection(self.endpoint()?.connect_lazy())
    }

    fn wants_tls(&self) -> bool {
        self.ca_cert.is_some() || self.identity.is_some()
    }

    fn endpoint(&self) -> anyhow::Result<Endpoint> {
        let (address, wants_tls) = (self.address, self.wants_tls());
        let url = match address.contains("://") || address.starts_with("unix:") {
            true => address.to_string(),
            false => format!("{}://{address}", if wants_tls { "https" } else { "http" }),
        };
        let endpoint = Endpoint::from_shared(url.clone())
            .with_context(|| format!("--server {address} is not an address"))?;
        let endpoint = endpoint.connect_timeout(CONNECT_TIME).tcp_keepalive(Some(KEEP_ALIVE));
        if !url.starts_with("https://") {
            if wants_tls {
                bail!("--ca-cert and --client-cert need an https:// address");
            }
            return Ok(endpoint);
        }
        let mut tls = match self.ca_cert {
            Some(path) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(path)?)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some((certificate, key)) = self.identity {
            tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
        }
        // A certificate names an IPv6 address without the URL's brackets.
        let tls = tls.domain_name(endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']));
        endpoint.tls_config(tls).context("the TLS settings cannot be used")
    }

    fn connection(&self, channel: Channel) -> anyhow::Result<Connection> {
        let token = self.token_file.map(read).transpose()?.or_else(|| self.token.map(String::from));
        let header = token
            .filter(|token| !token.trim().is_empty())
            .map(|token| format!("Bearer {}", token.trim()).parse());
        let mut authorization: Option<MetadataValue<Ascii>> =
            header.transpose().context("the token is not plain ASCII")?;
        authorization.iter_mut().for_each(|value| value.set_sensitive(true));
        let is_plain_tcp =
            !(self.wants_tls() || self.address.starts_with("https://") || self.address.starts_with("unix:"));
        Ok(Connection { channel, authorization, timeout: self.timeout, is_plain_tcp })
    }
}

#[derive(Clone)]
pub(crate) struct Connection {
    pub channel: Channel,
    authorization: Option<MetadataValue<Ascii>>,
    timeout: Duration,
    is_plain_tcp: bool,
}

impl Connection {
    pub fn decisions(&self) -> DecisionServiceClient<Channel> {
        DecisionServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_REPLY_BYTES)
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_REPLY_BYTES)
    }

    /// Why a call failed, with the likely fix if TLS is to blame.
    pub fn explain(&self, status: &Status) -> String {
        let Some(source) = std::error::Error::source(status) else { return status.message().into() };
        let cause = innermost(source);
        // A TLS port takes a plain connection and then breaks it off, which shows in several ways.
        let broke_off = !causes(source)
            .any(|error| error.is::<tonic::ConnectError>() || error.is::<tonic::TimeoutExpired>());
        match self.is_plain_tcp && broke_off {
            true => format!("{cause} (if the service uses TLS, give --ca-cert FILE or an https:// address)"),
            false => with_tls_fix(cause),
        }
    }

    pub fn error_of(&self, status: &Status) -> Error {
        match error_of(status) {
            Error::Unavailable(_) => Error::Unavailable(self.explain(status)),
            error => error,
        }
    }

    /// `message` with the credentials and the deadline.
    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = self.request_without_deadline(message);
        request.set_timeout(self.timeout);
        request
    }

    /// `message` with the credentials and no deadline, for a call that waits on purpose.
    pub fn request_without_deadline<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        if let Some(value) = &self.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }
}
