//! The flags that connect a command to a running service.

use std::path::PathBuf;
use std::time::Duration;

use crate::front::grpc::client::{Connection, Connector};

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

impl Credentials {
    pub fn connector<'a>(&'a self, address: &'a str) -> Connector<'a> {
        Connector {
            address,
            token: self.token.as_deref(),
            token_file: self.token_file.as_deref(),
            ca_cert: self.ca_cert.as_deref(),
            identity: self.client_cert.as_deref().zip(self.client_key.as_deref()),
            timeout: Duration::from_secs(self.call_timeout_seconds),
        }
    }

    pub fn connect_lazily(&self, address: &str) -> anyhow::Result<Connection> {
        self.connector(address).connect_lazily()
    }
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
        self.credentials.connector(&self.server).connect().await
    }
}
