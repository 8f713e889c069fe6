//! Accepts connections and serves a router on them, over HTTP/1 or HTTP/2.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

const MAX_CONNECTIONS: usize = 10_000;
const MAX_STREAMS_PER_CONNECTION: u32 = 1_024;
/// How far a sender can run ahead of the service on one stream before it is made to wait.
const STREAM_WINDOW_BYTES: u32 = 512 << 10;
/// Leaves room for other calls beside a few streams that are stalled.
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(60);

pub(crate) struct Listener {
    socket: TcpListener,
}

impl Listener {
    pub async fn tcp(host: &str, port: u16) -> io::Result<Self> {
        Ok(Self { socket: TcpListener::bind((host, port)).await? })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `stop`, and then until the calls under way have finished.
    pub async fn serve(self, router: Router, stop: CancellationToken) {
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http1().timer(TokioTimer::new()).header_read_timeout(2 * KEEP_ALIVE);
        http.http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(KEEP_ALIVE)
            .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        let (connections, places) = (GracefulShutdown::new(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        let next = || async { (Arc::clone(&places).acquire_owned().await, self.socket.accept().await) };
        while let Some((place, accepted)) = stop.run_until_cancelled(next()).await {
            let stream = match accepted.and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream)) {
                Ok(stream) => stream,
                Err(error) => {
                    // Usually there are no file descriptors left, which waiting can cure.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                }
            };
            let connection =
                http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
            let connection = connections.watch(connection.into_owned());
            tokio::spawn(async move {
                if let Err(error) = connection.await {
                    tracing::debug!(%error, "a connection failed");
                }
                drop(place);
            });
        }
        drop(self.socket);
        connections.shutdown().await;
    }
}
