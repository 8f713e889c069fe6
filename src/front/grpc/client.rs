//! Connects a command to a running service.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use tonic::Status;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use crate::document;
use crate::front::grpc::error_of;
use crate::front::grpc::pb::admin_service_client::AdminServiceClient;
use crate::front::grpc::pb::decision_service_client::DecisionServiceClient;
use crate::model::Error;

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// So that a call that waits on purpose notices a peer that has vanished.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
const MAX_REPLY_BYTES: usize = 256 << 20;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Connecting to a service")]
pub(crate) struct Credentials {
    /// A bearer token. Other users can see a flag, so prefer the variable or --token-file
    #[arg(long, env = "PATHWARDEN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A file that holds the bearer token
    #[arg(long, env = "PATHWARDEN_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authority that signed the service's certificate, in PEM; the system's by default
    #[arg(long, env = "PATHWARDEN_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// A certificate to present, in PEM
    #[arg(long, env = "PATHWARDEN_CLIENT_CERT", value_name = "FILE", requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// That certificate's private key, in PEM
    #[arg(long, env = "PATHWARDEN_CLIENT_KEY", value_name = "FILE", requires = "client_cert")]
    client_key: Option<PathBuf>,
    /// How long to wait for an answer
    #[arg(long, env = "PATHWARDEN_CALL_TIMEOUT_SECONDS", value_name = "N", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=86_400))]
    call_timeout_seconds: u64,
}

/// For a command that always talks to a service.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// The service's gRPC address: HOST:PORT, http://…, https://… or unix:PATH
    #[arg(long, env = "PATHWARDEN_SERVER", value_name = "URL", default_value = "127.0.0.1:50051")]
    server: String,
    #[command(flatten)]
    credentials: Credentials,
}

impl Args {
    pub async fn connect(&self) -> anyhow::Result<Connection> {
        self.credentials.connect(&self.server).await
    }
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

/// By the words of rustls's errors, which reach us wrapped in other types.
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

impl Credentials {
    /// Fails if the service cannot be reached now.
    pub async fn connect(&self, address: &str) -> anyhow::Result<Connection> {
        let (endpoint, unreachable) =
            (self.endpoint(address)?, || format!("cannot reach the service at {address}"));
        // The endpoint's own limit does not cover every stage of every transport.
        let channel = tokio::time::timeout(2 * CONNECT_TIME, endpoint.connect()).await;
        let channel =
            channel.with_context(unreachable)?.map_err(|error| anyhow!(with_tls_fix(innermost(&error))));
        self.over(channel.with_context(unreachable)?, address)
    }

    /// Connects at the first call, and again whenever the connection is lost.
    pub fn connect_lazily(&self, address: &str) -> anyhow::Result<Connection> {
        self.over(self.endpoint(address)?.connect_lazy(), address)
    }

    fn wants_tls(&self) -> bool {
        self.ca_cert.is_some() || self.client_cert.is_some()
    }

    fn endpoint(&self, address: &str) -> anyhow::Result<Endpoint> {
        let wants_tls = self.wants_tls();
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
        let mut tls = match &self.ca_cert {
            Some(path) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(path)?)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let (Some(certificate), Some(key)) = (&self.client_cert, &self.client_key) {
            tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
        }
        // A certificate names an IPv6 address without the URL's brackets.
        let tls = tls.domain_name(endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']));
        endpoint.tls_config(tls).context("the TLS settings cannot be used")
    }

    fn over(&self, channel: Channel, address: &str) -> anyhow::Result<Connection> {
        let token = self.token_file.as_deref().map(read).transpose()?.or_else(|| self.token.clone());
        let header = token
            .filter(|token| !token.trim().is_empty())
            .map(|token| format!("Bearer {}", token.trim()).parse());
        let mut authorization: Option<MetadataValue<Ascii>> =
            header.transpose().context("the token is not plain ASCII")?;
        authorization.iter_mut().for_each(|value| value.set_sensitive(true));
        let is_plain_tcp =
            !(self.wants_tls() || address.starts_with("https://") || address.starts_with("unix:"));
        Ok(Connection {
            channel,
            authorization,
            timeout: Duration::from_secs(self.call_timeout_seconds),
            is_plain_tcp,
        })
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
        let mut request = self.patient_request(message);
        request.set_timeout(self.timeout);
        request
    }

    /// `message` with the credentials and no deadline, for a call that waits on purpose.
    pub fn patient_request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        if let Some(value) = &self.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }
}
