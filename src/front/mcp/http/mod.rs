//! Streamable HTTP, in front of one upstream URL.

mod ask;
mod exchange;
mod headers;
mod sessions;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{ALLOW, CONTENT_TYPE};
use http::{Method, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use tokio::sync::{Semaphore, oneshot};
use url::{Host, Url};

pub(super) use self::ask::Endpoint;
use self::exchange::Exchange;
use self::sessions::Sessions;
use super::message::{self, Frame, Malformed, code};
use super::relay::FrameContext;
use super::{GRACE, Proxy};
use crate::front::http::check_origin;
use crate::front::listen::Listener;

const MAX_EXCHANGES: usize = 10_000;

pub(crate) struct Gateway {
    proxy: Arc<Proxy>,
    upstream: Url,
    client: reqwest::Client,
    sessions: Sessions,
    permits: Arc<Semaphore>,
}

pub(super) fn client_for(upstream: &Url) -> reqwest::Result<reqwest::Client> {
    let mut client =
        reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).connect_timeout(GRACE);
    let is_local = match upstream.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    if is_local {
        client = client.no_proxy();
    }
    if upstream.scheme() == "http" {
        // An image without certificates can still reach a plain server.
        client = client.tls_certs_only([]);
    }
    client.build()
}

impl Gateway {
    pub fn new(proxy: &Arc<Proxy>, upstream: Url) -> reqwest::Result<Arc<Self>> {
        let (client, permits) = (client_for(&upstream)?, Arc::new(Semaphore::new(MAX_EXCHANGES)));
        let (proxy, sessions) = (Arc::clone(proxy), Sessions::default());
        Ok(Arc::new(Self { proxy, upstream, client, sessions, permits }))
    }

    /// Serves until the proxy stops.
    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let stop = self.proxy.stop.clone();
        let router = Router::new().fallback(handle).with_state(Arc::clone(&self));
        let too_late = async {
            stop.cancelled().await;
            tokio::time::sleep(2 * GRACE).await;
        };
        tokio::select! {
            () = listener.serve(router, stop.clone()) => {}
            () = too_late => {}
        }
        for relay in self.sessions.take_all() {
            let why = "the proxy stopped before the server answered";
            self.proxy.governor.work.spawn(async move { relay.fail_all(why).await });
        }
    }

    /// Checks a request, and gathers what its exchange needs.
    async fn accept(
        self: &Arc<Self>,
        request: Request,
    ) -> Result<(Exchange, Option<(Frame, Bytes)>), Refusal> {
        let (head, body) = request.into_parts();
        check_origin(&head.headers).map_err(|error| Refusal::new(StatusCode::FORBIDDEN, error))?;
        // Every path leads to the one URL, so no other route of the server can be reached.
        let endpoints = ["", "/mcp", self.upstream.path().trim_end_matches('/')];
        if !endpoints.contains(&head.uri.path().trim_end_matches('/')) {
            return Err(Refusal::new(StatusCode::NOT_FOUND, "the MCP endpoint is /mcp"));
        }
        let busy = |_| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "too many requests are open");
        let permit = Arc::clone(&self.permits).try_acquire_owned().map_err(busy)?;
        let posted = match head.method {
            Method::POST => {
                headers::check_body_form(&head.headers)?;
                let body = self.read(body).await?;
                let frame = message::parse(&body).and_then(Frame::answerable);
                let frame = frame.map_err(|malformed| Refusal(StatusCode::BAD_REQUEST, malformed))?;
                headers::check_mirrors(&head.headers, &frame)?;
                Some((frame, body))
            }
            Method::GET | Method::DELETE => None,
            _ => return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "use POST, GET or DELETE")),
        };
        let text = |name| headers::only(&head.headers, name).map(|value| value.map(String::from));
        let (relay, task) =
            self.sessions.find(&self.proxy, headers::only(&head.headers, headers::SESSION_ID)?).await?;
        let task = self.proxy.task_claimed(headers::only(&head.headers, headers::TASK_ID)?, &task);
        let context = FrameContext {
            task: task.map_err(|error| Refusal::new(StatusCode::BAD_REQUEST, error))?,
            revision: text("mcp-protocol-version")?,
            traceparent: text("traceparent").unwrap_or_default(),
        };
        let headers = headers::for_server(&head.headers);
        Ok((Exchange::new(Arc::clone(self), relay, context, head.method, headers, permit), posted))
    }

    async fn read(&self, body: Body) -> Result<Bytes, Refusal> {
        let limit = self.proxy.settings.message_bytes;
        let read = Limited::new(body, limit).collect().await;
        read.map(|body| body.to_bytes()).map_err(|error| match error.is::<LengthLimitError>() {
            true => Refusal(StatusCode::PAYLOAD_TOO_LARGE, Malformed::too_long(limit)),
            false => Refusal::new(StatusCode::BAD_REQUEST, format!("it could not be read: {error}")),
        })
    }
}

async fn handle(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    match gateway.accept(request).await {
        Ok((exchange, posted)) => {
            // This future is dropped if the client leaves, but a call that is held must be seen through.
            let (respond, response) = oneshot::channel();
            let _left = exchange.client_left.clone().drop_guard();
            gateway.proxy.governor.work.spawn(exchange.run(posted, respond));
            response.await.unwrap_or_else(|_| StatusCode::SERVICE_UNAVAILABLE.into_response())
        }
        Err(Refusal(status, malformed)) => {
            tracing::debug!(%status, "a request was refused: {malformed}");
            ([(ALLOW, "POST, GET, DELETE")], json(status, malformed.reply())).into_response()
        }
    }
}

/// A request that is not MCP as the proxy can judge it. A blocked call is never one of these.
struct Refusal(StatusCode, Malformed);

impl Refusal {
    fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self(status, Malformed::new(code::INVALID_REQUEST, reason.to_string()))
    }
}

fn json(status: StatusCode, body: String) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}
