//! An HTTP server on loopback whose answers a test chooses.

use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode, Uri};

pub struct Request {
    pub path: String,
    pub headers: HeaderMap,
    pub body: String,
}

/// It has its own thread, so a test may block while the binary calls it.
pub struct Mock {
    pub url: String,
    pub requests: Arc<Mutex<Vec<Request>>>,
    _stop: tokio::sync::oneshot::Sender<()>,
}

impl Mock {
    pub fn start(answer: impl Fn(&Request) -> (u16, String) + Clone + Send + Sync + 'static) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (requests, (stop, stopped)) = (Arc::<Mutex<Vec<_>>>::default(), tokio::sync::oneshot::channel());
        let seen = Arc::clone(&requests);
        let handler = move |uri: Uri, headers, body: String| async move {
            let request = Request { path: uri.path().into(), headers, body };
            let (status, body) = answer(&request);
            seen.lock().unwrap().push(request);
            (StatusCode::from_u16(status).unwrap(), body)
        };
        std::thread::spawn(move || {
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
                let serving = axum::serve(
                    tokio::net::TcpListener::from_std(listener).unwrap(),
                    axum::Router::new().fallback(handler),
                );
                serving.with_graceful_shutdown(async { drop(stopped.await) }).await.unwrap()
            })
        });
        Self { url, requests, _stop: stop }
    }
}
