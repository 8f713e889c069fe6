//! Accepts connections and serves a router on them.

mod connections;
mod gathered;
mod stalls;
mod tls;
#[cfg(unix)]
mod unix;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use connections::{Connection, Connections};
use stalls::WatchedSocket;
pub(crate) use tls::Tls;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
#[cfg(unix)]
pub(crate) use unix::SocketFile;

use super::auth::Peer;

/// How long a client may stall, unless a setting says otherwise.
const STALL_SECONDS: u64 = 60;

pub(crate) fn is_grpc(headers: &http::HeaderMap) -> bool {
    let media_type = headers.get(http::header::CONTENT_TYPE);
    media_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

pub(crate) struct Listener {
    socket: TcpListener,
    tls: Option<Tls>,
    stall_limit: Duration,
}

impl Listener {
    pub async fn tcp(host: &str, port: u16) -> io::Result<Self> {
        let socket = TcpListener::bind((host, port)).await?;
        Ok(Self { socket, tls: None, stall_limit: Duration::from_secs(STALL_SECONDS) })
    }

    pub fn with_tls(self, tls: Option<Tls>) -> Self {
        Self { tls, ..self }
    }

    pub fn with_stall_limit(self, stall_limit: Duration) -> Self {
        Self { stall_limit, ..self }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `stop`, and then until the calls under way have finished.
    pub async fn serve(self, router: Router, stop: CancellationToken) {
        let connections = Connections::new(router, self.stall_limit);
        while let Some(((stream, from), connection)) =
            connections.accept(&stop, || self.socket.accept()).await
        {
            // This fails only on a connection that is dead already.
            let _ = stream.set_nodelay(true);
            let stream = WatchedSocket::new(stream, self.stall_limit);
            match self.tls.clone() {
                None => tokio::spawn(connection.serve(stream, Peer::new(Some(from.ip()), None))),
                Some(tls) => tokio::spawn(serve_over_tls(connection, stream, from, tls, stop.clone())),
            };
        }
        drop(self.socket);
        connections.finish().await;
    }
}

async fn serve_over_tls(
    connection: Connection,
    stream: WatchedSocket<TcpStream>,
    from: SocketAddr,
    tls: Tls,
    stop: CancellationToken,
) {
    match stop.run_until_cancelled(tls.accept(stream)).await {
        Some(Ok(stream)) => {
            let certificate = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first());
            let peer = Peer::new(Some(from.ip()), certificate.map(AsRef::as_ref));
            connection.serve(stream, peer).await;
        }
        // Anyone can cause this, so it must not fill the log.
        Some(Err(error)) => tracing::debug!(%error, %from, "a TLS handshake failed"),
        None => {}
    }
}
