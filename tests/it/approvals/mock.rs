//! A local stand-in for a webhook or an analyzer.

use std::sync::{Arc, Mutex};

use axum::Json;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::IntoResponse;
use serde_json::Value;

#[derive(Debug, Clone)]
pub struct Request {
    pub uri: String,
    pub headers: HeaderMap,
    pub body: Value,
}

pub struct Mock {
    pub url: String,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Mock {
    /// `answer` gives the status and the body, or `None` to keep the caller waiting for ever.
    pub async fn start(answer: fn(&Request) -> Option<(u16, String)>) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mock =
            Self { url: format!("http://{}", listener.local_addr().unwrap()), requests: Arc::default() };
        let requests = Arc::clone(&mock.requests);
        let handle = move |uri: Uri, headers: HeaderMap, Json(body): Json<Value>| async move {
            let request = Request { uri: uri.to_string(), headers, body };
            requests.lock().unwrap().push(request.clone());
            let Some((status, body)) = answer(&request) else { return std::future::pending().await };
            (StatusCode::from_u16(status).unwrap(), [("location", "/moved")], body).into_response()
        };
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(handle)).into_future());
        mock
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}
