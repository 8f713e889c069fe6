//! A webhook that can be down, refuse, and come back at the same address.

use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode, Uri};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::net::TcpSocket;

use crate::support::eventually;

#[derive(Clone)]
pub struct Taken {
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Value,
    pub status: u16,
}

pub struct Endpoint {
    pub url: String,
    /// Bound and not listening, so that connections are refused and nobody else gets the port.
    socket: Option<TcpSocket>,
    requests: Arc<Mutex<Vec<Taken>>>,
}

impl Endpoint {
    pub fn down() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let url = format!("http://{}/hook", socket.local_addr().unwrap());
        Self { url, socket: Some(socket), requests: Arc::default() }
    }

    pub fn up() -> Self {
        Self::answering(|_, _| 200)
    }

    pub fn answering(answer: fn(usize, &Value) -> u16) -> Self {
        let mut endpoint = Self::down();
        endpoint.come_back(answer);
        endpoint
    }

    /// `answer` gives the status from the number of earlier requests and the body.
    pub fn come_back(&mut self, answer: fn(usize, &Value) -> u16) {
        let requests = Arc::clone(&self.requests);
        let take = async move |uri: Uri, headers: HeaderMap, axum::Json(body): axum::Json<Value>| {
            let mut requests = requests.lock();
            let status = answer(requests.len(), &body);
            requests.push(Taken { uri, headers, body, status });
            (StatusCode::from_u16(status).unwrap(), [("location", "/login")])
        };
        let take = axum::routing::post(take);
        let routes = axum::Router::new()
            .route("/hook", take.clone())
            .route("/hook/{*below}", take)
            .fallback(async || "log in");
        let listener = self.socket.take().unwrap().listen(64).unwrap();
        tokio::spawn(async { axum::serve(listener, routes).await });
    }

    pub fn requests(&self) -> Vec<Taken> {
        self.requests.lock().clone()
    }

    /// The bodies that were accepted, once there are at least `count`.
    pub async fn bodies(&self, count: usize) -> Vec<Value> {
        eventually(&format!("{count} messages have arrived"), async || {
            let accepted = self.requests().into_iter().filter(|taken| taken.status < 300);
            Some(accepted.map(|taken| taken.body).collect::<Vec<_>>()).filter(|bodies| bodies.len() >= count)
        })
        .await
    }

    pub async fn tasks(&self, count: usize) -> Vec<String> {
        self.bodies(count).await.iter().map(|body| body["task_id"].as_str().unwrap().into()).collect()
    }
}
