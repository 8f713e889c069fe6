//! The connections of one listener: how many there may be, and HTTP/1 or HTTP/2 on each.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::gathered::Gathered;
use super::stalls::{Progress, WatchedReplies, WatchedRequest, WatchingExecutor};
use crate::front::auth::Peer;

const MAX_CONNECTIONS: usize = 10_000;
const MAX_STREAMS_PER_CONNECTION: u32 = 1_024;
/// How far a sender can run ahead of the service on one stream before it is made to wait.
const STREAM_WINDOW_BYTES: u32 = 512 << 10;
/// Leaves room for other calls beside a few streams that are stalled.
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(60);

pub(super) struct Connections {
    router: Router,
    stall_limit: Duration,
    places: Arc<Semaphore>,
    shutdown: GracefulShutdown,
}

/// One connection's place among them.
pub(super) struct Connection {
    router: Router,
    stall_limit: Duration,
    shutdown: Watcher,
    _place: OwnedSemaphorePermit,
}

impl Connections {
    pub fn new(router: Router, stall_limit: Duration) -> Self {
        Self {
            router,
            stall_limit,
            places: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            shutdown: GracefulShutdown::new(),
        }
    }

    /// Waits for a free place and then for what `accept` gives; `None` after `stop`.
    pub async fn accept<T, F: Future<Output = io::Result<T>>>(
        &self,
        stop: &CancellationToken,
        accept: impl Fn() -> F,
    ) -> Option<(T, Connection)> {
        let _place = stop.run_until_cancelled(Arc::clone(&self.places).acquire_owned()).await?.ok()?;
        loop {
            match stop.run_until_cancelled(accept()).await? {
                Ok(accepted) => {
                    let (router, shutdown) = (self.router.clone(), self.shutdown.watcher());
                    return Some((
                        accepted,
                        Connection { router, stall_limit: self.stall_limit, shutdown, _place },
                    ));
                }
                Err(error) => {
                    // Usually there are no file descriptors left, which waiting can cure.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
        }
    }

    /// Waits until the calls under way have finished.
    pub async fn finish(self) {
        self.shutdown.shutdown().await;
    }
}

impl Connection {
    pub async fn serve(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, peer: Peer) {
        let stall_limit = self.stall_limit;
        let mut http = auto::Builder::new(WatchingExecutor(stall_limit));
        http.http1().timer(TokioTimer::new()).header_read_timeout(2 * KEEP_ALIVE);
        http.http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(KEEP_ALIVE)
            .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        let (router, peer) = (self.router, Arc::new(peer));
        let service = hyper::service::service_fn(move |mut request: http::Request<Incoming>| {
            request.extensions_mut().insert(Arc::clone(&peer));
            let router = router.clone();
            async move {
                // Only this block runs in the stream's own task.
                let progress = Progress::current();
                let response =
                    router.oneshot(WatchedRequest::wrap(request, progress.clone(), stall_limit)).await;
                response.map(|response| response.map(|body| WatchedReplies::new(body, progress)))
            }
        });
        let connection = http.serve_connection(TokioIo::new(Gathered(stream)), service).into_owned();
        if let Err(error) = self.shutdown.watch(connection).await {
            tracing::debug!(%error, "a connection failed");
        }
    }
}
