//! Accepts connections and serves a router on them.

mod connections;
mod tls;
#[cfg(unix)]
mod unix;

use std::io;
use std::net::SocketAddr;

use axum::Router;
use connections::{Connection, Connections};
pub(crate) use tls::Tls;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
#[cfg(unix)]
pub(crate) use unix::SocketFile;

use super::auth::Peer;

/// A TCP port.
pub(crate) struct Listener {
    socket: TcpListener,
    tls: Option<Tls>,
}

impl Listener {
    pub async fn tcp(host: &str, port: u16) -> io::Result<Self> {
        Ok(Self { socket: TcpListener::bind((host, port)).await?, tls: None })
    }

    pub fn with_tls(self, tls: Option<Tls>) -> Self {
        Self { tls, ..self }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `stop`, and then until the calls under way have finished.
    pub async fn serve(self, router: Router, stop: CancellationToken) {
        let connections = Connections::new(router);
        while let Some(((stream, from), connection)) =
            connections.accept(&stop, || self.socket.accept()).await
        {
            // This fails only on a connection that is dead already.
            let _ = stream.set_nodelay(true);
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
    stream: TcpStream,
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
