//! Where the proxy's clients are, and where its server is.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, bail};
use clap::builder::BoolishValueParser;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::net::{TcpListener, lookup_host};
use url::Url;

use crate::front::listen::Listener;
use crate::front::mcp::Proxy;
use crate::front::mcp::child::Program;
use crate::front::mcp::http::Gateway;
use crate::front::mcp::stream::{self, Upstream};

const DEFAULT_PORT: u16 = 3000;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Transport")]
pub(super) struct Args {
    /// Serve one client on standard input and output; the default with a command and no port
    #[arg(long)]
    pub stdio: bool,
    /// The server: a Streamable HTTP URL, or HOST:PORT for JSON lines over TCP
    #[arg(
        long,
        alias = "upstream-url",
        env = "PATHWARDEN_UPSTREAM",
        value_name = "URL",
        hide_env_values = true
    )]
    pub upstream: Option<String>,
    /// Where to listen, in the upstream's protocol [default: 127.0.0.1:3000]
    #[arg(long, env = "PATHWARDEN_PROXY_LISTEN", value_name = "HOST:PORT")]
    pub listen: Option<String>,
    /// The port to listen on, in place of that of --listen; 0 picks a free one
    #[arg(long, env = "PATHWARDEN_PROXY_PORT")]
    port: Option<u16>,
    /// Listen beyond loopback. The proxy itself has no TLS, and authenticates nobody
    #[arg(long, env = "PATHWARDEN_PROXY_ALLOW_REMOTE", value_parser = BoolishValueParser::new())]
    allow_remote: bool,
    /// Serve GET /health at this address
    #[arg(long, env = "PATHWARDEN_PROXY_HEALTH", value_name = "HOST:PORT")]
    pub health: Option<String>,
    /// The server to start, with its arguments
    #[arg(last = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
}

pub(super) enum Transport {
    Stdio(Upstream),
    Tcp(Upstream),
    Http(Url),
}

/// Ends when the proxy stops. An error says how the server failed.
type Serving = LocalBoxFuture<'static, Result<(), String>>;

impl Args {
    pub fn is_stdio(&self) -> bool {
        self.stdio || (!self.command.is_empty() && self.listen.is_none() && self.port.is_none())
    }

    pub fn choose(&self, hidden_variables: Vec<OsString>) -> anyhow::Result<Transport> {
        let upstream = match (self.command.split_first(), self.upstream.as_deref()) {
            (Some(_), Some(_)) => bail!("give either --upstream or a command, not both"),
            (None, None) => bail!("name the server: a command after `--`, or --upstream URL"),
            (Some((name, arguments)), None) => Upstream::Program(Program {
                name: name.clone(),
                arguments: arguments.into(),
                hidden_variables,
            }),
            (None, Some(url)) if url.contains("://") => {
                let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
                if self.stdio {
                    bail!("--stdio needs a command; for a URL the proxy listens for HTTP");
                }
                return Ok(Transport::Http(url.context("--upstream is not an http:// or https:// URL")?));
            }
            (None, Some(address)) => match address.rsplit_once(':').map(|(_, port)| port.parse::<u16>()) {
                Some(Ok(_)) => Upstream::Tcp(address.into()),
                _ => bail!("--upstream must be a URL that starts with http:// or https://, or HOST:PORT"),
            },
        };
        Ok(if self.is_stdio() { Transport::Stdio(upstream) } else { Transport::Tcp(upstream) })
    }

    /// Also returns where clients can reach it, such as `http=127.0.0.1:3000`.
    pub async fn open(&self, transport: Transport, proxy: &Arc<Proxy>) -> anyhow::Result<(Serving, String)> {
        let proxy = Arc::clone(proxy);
        let cannot = |address| move || format!("cannot listen on {address} (--listen)");
        Ok(match transport {
            Transport::Stdio(upstream) => {
                (async move { stream::serve_stdio(&proxy, &upstream).await }.boxed_local(), "stdio".into())
            }
            Transport::Tcp(upstream) => {
                let address = self.address().await?;
                let listener = TcpListener::bind(address).await.with_context(cannot(address))?;
                if let Upstream::Tcp(server) = &upstream {
                    refuse_loop(server, listener.local_addr()?).await?;
                }
                let place = format!("tcp={}", listener.local_addr()?);
                (
                    async move { stream::serve_tcp(&proxy, upstream, listener).await }.map(Ok).boxed_local(),
                    place,
                )
            }
            Transport::Http(url) => {
                let address = self.address().await?;
                let listener = listen(address).await.with_context(cannot(address))?;
                let (host, port) =
                    (url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(0));
                refuse_loop(&format!("{host}:{port}"), listener.address()?).await?;
                let place = format!("http={}", listener.address()?);
                let gateway = Gateway::new(&proxy, url).context("cannot make a client for --upstream")?;
                (gateway.serve(listener).map(Ok).boxed_local(), place)
            }
        })
    }

    async fn address(&self) -> anyhow::Result<SocketAddr> {
        let mut address = match &self.listen {
            Some(text) => resolve("--listen", text).await?,
            None => ([127, 0, 0, 1], DEFAULT_PORT).into(),
        };
        address.set_port(self.port.unwrap_or(address.port()));
        if !address.ip().is_loopback() && !self.allow_remote {
            bail!(
                "{address} can be reached from other machines, and the proxy authenticates nobody; add --allow-remote if that is meant"
            );
        }
        Ok(address)
    }

    pub async fn listen_for_probes(&self) -> anyhow::Result<Option<Listener>> {
        let Some(text) = &self.health else { return Ok(None) };
        let address = resolve("--health", text).await?;
        Ok(Some(listen(address).await.with_context(|| format!("cannot listen on {address} (--health)"))?))
    }
}

async fn listen(address: SocketAddr) -> std::io::Result<Listener> {
    Listener::tcp(&address.ip().to_string(), address.port()).await
}

/// A port by itself is on loopback.
async fn resolve(flag: &str, text: &str) -> anyhow::Result<SocketAddr> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok(([127, 0, 0, 1], port).into());
    }
    let found = lookup_host(text).await.ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.with_context(|| format!("{flag} {text:?} is not a known HOST:PORT"))
}

/// Servers like port 3000 too.
async fn refuse_loop(server: &str, own: SocketAddr) -> anyhow::Result<()> {
    let is_own = |found: SocketAddr| found == own || (own.ip().is_unspecified() && found.ip().is_loopback());
    if server.ends_with(&format!(":{}", own.port()))
        && lookup_host(server).await.is_ok_and(|mut all| all.any(is_own))
    {
        bail!("--upstream is the proxy's own address, {own}; give the proxy another --port");
    }
    Ok(())
}
