//! Where the service listens, and who may call it.

use std::net::{IpAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::Router;
use clap::builder::BoolishValueParser;
use tokio_util::sync::CancellationToken;

use super::environment::positive_seconds;
use crate::front::auth::{Authenticator, Network};
#[cfg(unix)]
use crate::front::listen::SocketFile;
use crate::front::listen::{Listener, Tls};

#[cfg(unix)]
fn octal_mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777).ok_or("write it in octal, such as 660")
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Listening")]
pub(crate) struct Args {
    /// The address to listen on
    #[arg(long, env = "PATHWARDEN_HOST", default_value = "127.0.0.1")]
    host: String,
    /// The port for HTTP; 0 picks a free one
    #[arg(long, env = "PATHWARDEN_HTTP_PORT", default_value_t = 8080)]
    port: u16,
    /// The port for gRPC; 0 picks a free one
    #[arg(long, env = "PATHWARDEN_GRPC_PORT", default_value_t = 50051, value_name = "PORT")]
    grpc_port: u16,
    /// Also serve gRPC and HTTP on this Unix socket
    #[cfg(unix)]
    #[arg(long, env = "PATHWARDEN_UNIX_SOCKET", value_name = "PATH")]
    unix_socket: Option<PathBuf>,
    /// Who may use the Unix socket, as a file mode
    #[cfg(unix)]
    #[arg(long, env = "PATHWARDEN_UNIX_SOCKET_MODE", value_name = "MODE", default_value = "600", value_parser = octal_mode)]
    unix_socket_mode: u32,
    /// Open no port, only the Unix socket
    #[arg(long, env = "PATHWARDEN_NO_TCP", value_parser = BoolishValueParser::new())]
    no_tcp: bool,
    /// Serve TLS on both ports with this certificate chain, in PEM
    #[arg(long, env = "PATHWARDEN_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// That certificate's private key, in PEM
    #[arg(long, env = "PATHWARDEN_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Mutual TLS: the authorities that sign clients' certificates, in PEM
    #[arg(long, env = "PATHWARDEN_TLS_CLIENT_CA", value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Cut off a client that reads nothing, or sends no more of a request, for this long; a gRPC stream
    /// whose replies are not taken gets ten times as long
    #[arg(long, env = "PATHWARDEN_STALL_TIMEOUT_SECONDS", value_name = "N", default_value = "60")]
    #[arg(value_parser = positive_seconds)]
    stall_timeout_seconds: Duration,

    /// The callers: each token or certificate identity with its role and agent ids
    #[arg(long, env = "PATHWARDEN_AUTH", value_name = "FILE", help_heading = "Authentication")]
    auth: Option<PathBuf>,
    /// Believe x-forwarded-client-cert from loopback, the Unix socket and each --trusted-proxy
    #[arg(long, env = "PATHWARDEN_TRUST_FORWARDED_CLIENT_CERT", help_heading = "Authentication")]
    #[arg(value_parser = BoolishValueParser::new())]
    trust_forwarded_client_cert: bool,
    /// The address or range of another proxy that may set that header; repeatable
    #[arg(long, env = "PATHWARDEN_TRUSTED_PROXIES", help_heading = "Authentication")]
    #[arg(value_name = "CIDR", value_delimiter = ',')]
    trusted_proxy: Vec<Network>,
    /// Only approvers and admins may record a step.gate
    #[arg(long, env = "PATHWARDEN_GATES_NEED_APPROVER", help_heading = "Authentication")]
    #[arg(value_parser = BoolishValueParser::new())]
    gates_need_approver: bool,
    /// Listen beyond loopback with no authentication, so that whoever can connect is an admin
    #[arg(long, env = "PATHWARDEN_ALLOW_UNAUTHENTICATED", help_heading = "Authentication")]
    #[arg(value_parser = BoolishValueParser::new())]
    allow_unauthenticated: bool,

    #[arg(skip)]
    loaded_tls: OnceLock<Tls>,
}

/// The open sockets.
pub(crate) struct Listeners {
    /// For gRPC and for HTTP.
    ports: Option<(Listener, Listener)>,
    #[cfg(unix)]
    unix: Option<SocketFile>,
    stall_limit: Duration,
}

impl Args {
    /// Checks these settings, before anything is started.
    pub fn authenticator(&self) -> anyhow::Result<Authenticator> {
        #[cfg(unix)]
        let has_socket = self.unix_socket.is_some();
        #[cfg(not(unix))]
        let has_socket = false;
        ensure!(has_socket || !self.no_tcp, "--no-tcp needs --unix-socket");
        ensure!(
            self.trust_forwarded_client_cert || self.trusted_proxy.is_empty(),
            "--trusted-proxy needs --trust-forwarded-client-cert"
        );
        if !self.no_tcp {
            let addresses = (self.host(), 0).to_socket_addrs();
            let mut addresses = addresses.with_context(|| format!("--host {} is not known", self.host))?;
            addresses.try_for_each(|address| self.check_exposure(address.ip()))?;
        }
        self.tls()?;
        if let Some(path) = &self.auth {
            let proxies = self.trust_forwarded_client_cert.then(|| self.trusted_proxy.clone());
            return Authenticator::listed_in(path.clone(), proxies);
        }
        ensure!(!self.gates_need_approver, "--gates-need-approver needs --auth, to know who is an approver");
        ensure!(!self.trust_forwarded_client_cert, "--trust-forwarded-client-cert needs --auth");
        if self.tls_client_ca.is_none() {
            return Ok(Authenticator::Open);
        }
        ensure!(
            !has_socket,
            "--unix-socket with --tls-client-ca needs --auth: a socket carries no certificate"
        );
        tracing::warn!("without --auth, every certificate that --tls-client-ca signed is an admin's");
        Ok(Authenticator::AnyCertificate)
    }

    pub fn gates_need_approver(&self) -> bool {
        self.gates_need_approver
    }

    /// An IPv6 address may be written in brackets.
    fn host(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }

    fn authenticates(&self) -> bool {
        self.auth.is_some() || self.tls_client_ca.is_some()
    }

    fn check_exposure(&self, address: IpAddr) -> anyhow::Result<()> {
        ensure!(
            is_loopback(address) || self.authenticates() || self.allow_unauthenticated,
            "--host {} is beyond loopback, and callers are not authenticated: \
             give --auth FILE, or --allow-unauthenticated to make whoever can connect an admin",
            self.host
        );
        Ok(())
    }

    fn tls(&self) -> anyhow::Result<Option<Tls>> {
        if let (None, Some(certificate), Some(key)) = (self.loaded_tls.get(), &self.tls_cert, &self.tls_key) {
            let tls = Tls::from_files(certificate.clone(), key.clone(), self.tls_client_ca.clone())?;
            self.loaded_tls.get_or_init(|| tls);
        }
        Ok(self.loaded_tls.get().cloned())
    }

    pub async fn listen(&self) -> anyhow::Result<Listeners> {
        #[cfg(unix)]
        let unix = match &self.unix_socket {
            None => None,
            Some(path) => Some(
                SocketFile::create(path, self.unix_socket_mode)
                    .await
                    .with_context(|| format!("cannot listen on {} (--unix-socket)", path.display()))?,
            ),
        };
        Ok(Listeners {
            ports: if self.no_tcp { None } else { Some(self.open_ports().await?) },
            #[cfg(unix)]
            unix,
            stall_limit: self.stall_timeout_seconds,
        })
    }

    async fn open_ports(&self) -> anyhow::Result<(Listener, Listener)> {
        let listen = async |port, flag| {
            let listener = Listener::tcp(self.host(), port)
                .await
                .with_context(|| format!("cannot listen on {}:{port} ({flag})", self.host))?;
            // A name may have resolved differently this time.
            self.check_exposure(listener.address()?.ip())?;
            anyhow::Ok(listener.with_tls(self.tls()?))
        };
        // HTTP opens last, so that whoever waits for it can use everything.
        let (grpc, http) = (listen(self.grpc_port, "--grpc-port").await?, listen(self.port, "--port").await?);
        match is_loopback(grpc.address()?.ip()) {
            false if !self.authenticates() => {
                tracing::warn!("callers are not authenticated: whoever can reach {} is an admin", self.host);
            }
            false if self.tls_cert.is_none() => {
                tracing::warn!("TLS is off: unless a mesh encrypts them, tokens and steps can be overheard");
            }
            _ => {}
        }
        Ok((grpc, http))
    }
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

impl Listeners {
    /// Such as `grpc=127.0.0.1:50051 http=127.0.0.1:8080`.
    pub fn addresses(&self) -> anyhow::Result<String> {
        let mut addresses = Vec::new();
        if let Some((grpc, http)) = &self.ports {
            addresses.push(format!("grpc={} http={}", grpc.address()?, http.address()?));
        }
        #[cfg(unix)]
        addresses.extend(self.unix.iter().map(|socket| format!("unix={}", socket.path().display())));
        Ok(addresses.join(" "))
    }

    /// Serves until `stop`, and then until the calls under way have finished.
    pub async fn serve(self, grpc: Router, http: Router, stop: CancellationToken) {
        let ports = async {
            if let Some((grpc_port, http_port)) = self.ports {
                tokio::join!(
                    grpc_port.with_stall_limit(self.stall_limit).serve(grpc.clone(), stop.clone()),
                    http_port.with_stall_limit(self.stall_limit).serve(http.clone(), stop.clone())
                );
            }
        };
        let unix = async {
            #[cfg(unix)]
            if let Some(socket) = self.unix {
                socket
                    .serve(by_content_type(grpc.clone(), http.clone()), self.stall_limit, stop.clone())
                    .await;
            }
        };
        tokio::join!(ports, unix);
    }
}

/// Both protocols as one router.
#[cfg(unix)]
fn by_content_type(grpc: Router, http: Router) -> Router {
    Router::new().fallback_service(tower::service_fn(move |request: axum::extract::Request| {
        let is_grpc = crate::front::listen::is_grpc(request.headers());
        tower::ServiceExt::oneshot(if is_grpc { grpc.clone() } else { http.clone() }, request)
    }))
}
