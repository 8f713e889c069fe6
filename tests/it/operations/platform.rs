//! A stand-in for the platform, on loopback.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use hmac::{Hmac, KeyInit, Mac};
use parking_lot::Mutex;

use crate::support::{Scratch, Server};

pub const API_KEY: &str = "key-of-the-platform";
pub const SECRET: &str = "secret-for-signing";

#[derive(Clone)]
pub struct Asked {
    pub path: String,
    pub query: HashMap<String, String>,
    pub headers: HeaderMap,
}

/// `None` never answers.
type Answer = Box<dyn Fn(&Asked) -> Option<Response> + Send>;

#[derive(Clone)]
pub struct Platform {
    pub url: String,
    answer: Arc<Mutex<Answer>>,
    asked: Arc<Mutex<Vec<Asked>>>,
}

pub fn signature(body: &str) -> String {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(SECRET.as_bytes()).unwrap();
    hex::encode(mac.chain_update(body).finalize().into_bytes())
}

pub fn signed_as(signature: &str, body: &str) -> Option<Response> {
    Some(([("X-Kyvvu-Policy-Signature", signature)], body.to_string()).into_response())
}

pub fn signed(body: &str) -> Option<Response> {
    signed_as(&signature(body), body)
}

impl Platform {
    /// It answers 500 until it is told otherwise.
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let platform = Self { url, answer: Arc::new(Mutex::new(Box::new(|_| None))), asked: Arc::default() };
        platform.reply(500, "");
        let handler = platform.clone();
        let router = axum::Router::new().fallback(move |request| handler.handle(request));
        tokio::spawn(axum::serve(listener, router).into_future());
        platform
    }

    pub async fn serving(body: &str) -> Self {
        let platform = Self::start().await;
        platform.serve(body);
        platform
    }

    async fn handle(self, request: Request) -> Response {
        let query = url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
        let (path, headers) = (request.uri().path().into(), request.headers().clone());
        let asked = Asked { path, query: query.into_owned().collect(), headers };
        let response = self.answer.lock()(&asked);
        self.asked.lock().push(asked);
        match response {
            Some(response) => response,
            None => std::future::pending().await,
        }
    }

    pub fn answer(&self, answer: impl Fn(&Asked) -> Option<Response> + Send + 'static) {
        *self.answer.lock() = Box::new(answer);
    }

    /// Answers with `body`, signed.
    pub fn serve(&self, body: &str) {
        let body = body.to_string();
        self.answer(move |_| signed(&body));
    }

    /// Answers with `body`, unsigned.
    pub fn reply(&self, status: u16, body: &str) {
        let reply = (StatusCode::from_u16(status).unwrap(), body.to_string());
        self.answer(move |_| Some(reply.clone().into_response()));
    }

    pub fn asked(&self) -> Vec<Asked> {
        self.asked.lock().clone()
    }

    /// A service that fetches from this platform, with the agent key `desk` unless `env` gives others.
    pub async fn client(&self, flags: &[&str], env: &[(&str, &str)]) -> Server {
        let base = [
            ("KV_API_URL", self.url.as_str()),
            ("KV_API_KEY", API_KEY),
            ("KV_AGENT_KEY", "desk"),
            ("KV_HTTP_TIMEOUT_SECONDS", "600"),
        ];
        Server::start(Scratch::new(), flags, &[&base, env].concat()).await
    }
}
