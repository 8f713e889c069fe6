//! One HTTP request and its response.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;

use super::{Endpoint, Gateway, headers, json};
use crate::front::mcp::deferred::digest;
use crate::front::mcp::message::{self, Frame, code, error_reply, join};
use crate::front::mcp::relay::{Delivery, Disposition, FrameContext, Relay, WaitingCall};
use crate::front::mcp::requests::Serial;
use crate::front::mcp::results::{FrameEdit, Source, too_long};
use crate::front::mcp::sse::{Event, Events};
use crate::front::mcp::{GRACE, raw};

/// How long a call stays open for its client to resume a stream that ended without the answer.
const RESUMPTION_TIME: Duration = Duration::from_secs(3600);
const CLOSED: &str = "the connection closed before the server answered";

type Sink = mpsc::Sender<Result<Bytes, Infallible>>;

pub(super) struct Exchange {
    gateway: Arc<Gateway>,
    relay: Arc<Relay>,
    context: FrameContext,
    method: Method,
    /// For the server.
    headers: HeaderMap,
    /// Cancelled when the client no longer waits for the response's head.
    pub client_left: CancellationToken,
    batch: bool,
    initializes: bool,
    /// The requests that the server must answer.
    due: Vec<Serial>,
    /// If it resumes a stream, the requests that were due on that.
    resumed: Option<Vec<Serial>>,
    /// The proxy's own answers, which go out with the server's.
    replies: Vec<String>,
    _permit: OwnedSemaphorePermit,
}

impl Exchange {
    pub fn new(
        gateway: Arc<Gateway>,
        relay: Arc<Relay>,
        context: FrameContext,
        method: Method,
        headers: HeaderMap,
        _permit: OwnedSemaphorePermit,
    ) -> Self {
        let (client_left, due, replies) = (CancellationToken::new(), Vec::new(), Vec::new());
        let last_event = headers::last_event_id(&headers).filter(|_| method == Method::GET);
        let resumed = last_event.map(|id| relay.requests.lock().due_after(&digest(&id)));
        Self {
            gateway,
            relay,
            context,
            method,
            headers,
            client_left,
            batch: false,
            initializes: false,
            due,
            resumed,
            replies,
            _permit,
        }
    }

    pub async fn run(mut self, posted: Option<(Frame, Bytes)>, respond: oneshot::Sender<Response>) {
        let body = match posted {
            Some((frame, bytes)) => match self.admit(frame, bytes).await {
                Some(body) => Some(body),
                None => return drop(respond.send(self.own_response(StatusCode::OK))),
            },
            None => None,
        };
        let response = match self.ask_server(body).await {
            Ok(upstream) if headers::has_type(upstream.headers(), "text/event-stream") => {
                return self.pass_events(upstream, respond).await;
            }
            Ok(upstream) => self.pass_body(upstream).await,
            Err(response) => response,
        };
        let _ = respond.send(response);
    }

    /// The body for the server; `None` if no message is left for it.
    async fn admit(&mut self, frame: Frame, bytes: Bytes) -> Option<Bytes> {
        self.batch = frame.batch;
        self.initializes = frame.messages.iter().any(|one| one.method.as_deref() == Some("initialize"));
        let mut dispositions = Vec::new();
        for message in frame.messages {
            if message.call.as_ref().is_some_and(|call| self.relay.may_be_pinned(&call.name)) {
                let (client, url) = (self.gateway.client.clone(), self.gateway.upstream.clone());
                self.relay
                    .list_for(&message, &mut Endpoint { client, url, headers: self.headers.clone() })
                    .await;
            }
            dispositions.push(self.relay.admit(message, &self.context).await);
        }
        let (mut texts, mut is_intact) = (Vec::new(), true);
        for mut disposition in dispositions {
            loop {
                match disposition {
                    Disposition::Wait(waiting) => disposition = self.wait(*waiting).await,
                    Disposition::Refuse(reply) => {
                        is_intact = false;
                        break self.replies.extend(reply);
                    }
                    Disposition::Forward { text, is_changed, serial } => {
                        is_intact &= !is_changed;
                        self.due.extend(serial);
                        break texts.push(text);
                    }
                }
            }
        }
        if is_intact {
            return Some(bytes);
        }
        let body = join(self.batch, texts)?;
        let call_in = |bytes| message::parse(bytes).ok().filter(|frame| !frame.batch)?.messages.pop()?.call;
        if let Some((old, new)) = call_in(&bytes).zip(call_in(body.as_bytes())) {
            headers::follow_change(&mut self.headers, &old, &new);
        }
        Some(body.into())
    }

    async fn wait(&self, waiting: WaitingCall) -> Disposition {
        let gone = self.relay.proxy.stop.child_token();
        let mut disposition = std::pin::pin!(self.relay.wait(waiting, &gone));
        if let Some(disposition) = self.client_left.run_until_cancelled(&mut disposition).await {
            return disposition;
        }
        gone.cancel();
        disposition.await
    }

    /// Completes when the proxy is stopping and this exchange's grace period is over.
    async fn cut_off(&self) {
        self.relay.proxy.stop.cancelled().await;
        if self.method == Method::POST {
            tokio::time::sleep(GRACE).await;
        }
    }

    async fn unless_interrupted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            outcome = self.client_left.run_until_cancelled(work) => outcome,
            () = self.cut_off() => None,
        }
    }

    async fn ask_server(&mut self, body: Option<Bytes>) -> Result<reqwest::Response, Response> {
        let Gateway { client, upstream, sessions, proxy, .. } = &*self.gateway;
        let mut request = client.request(self.method.clone(), upstream.clone()).headers(self.headers.clone());
        if let Some(body) = body {
            request = request.body(body);
        }
        let response = match self.unless_interrupted(request.send()).await {
            Some(Ok(response)) => response,
            Some(Err(error)) => {
                let delivery = if error.is_connect() { Delivery::NeverSent } else { Delivery::Unknown };
                return Err(self.fail(&why_failed(error), delivery).await);
            }
            None => return Err(self.fail(CLOSED, Delivery::Unknown).await),
        };
        // A client that followed a redirect would make its calls past the proxy.
        if response.status().is_redirection() {
            let why = "the upstream server redirects; give --upstream its final URL";
            return Err(self.fail(why, Delivery::Refused).await);
        }
        if headers::is_encoded(response.headers()) {
            let why = "the upstream server compressed its answer without being asked";
            return Err(self.fail(why, Delivery::Unknown).await);
        }
        if response.status().is_success() {
            let issued = response.headers().get(headers::SESSION_ID);
            // An id that is only echoed is the client's own choice.
            let issued =
                issued.filter(|id| self.initializes && self.headers.get(headers::SESSION_ID) != Some(id));
            if let Some(session) = issued.and_then(|id| id.to_str().ok()).filter(|id| !id.is_empty()) {
                sessions.issue(proxy, session).await;
            }
            if self.method == Method::DELETE && !self.relay.scope.is_empty() {
                proxy.tasks.leave(&self.context.task);
            }
        }
        Ok(response)
    }

    fn own_response(&mut self, status: StatusCode) -> Response {
        match join(self.batch, std::mem::take(&mut self.replies)) {
            Some(body) => json(status, body),
            None => StatusCode::ACCEPTED.into_response(),
        }
    }

    async fn fail(&mut self, why: &str, delivery: Delivery) -> Response {
        if why != CLOSED {
            tracing::warn!("{why}");
        }
        self.replies.extend(self.relay.fail(&self.due, why, delivery).await);
        if self.replies.is_empty() {
            self.replies.push(error_reply(None, code::INTERNAL_ERROR, &format!("Pathwarden: {why}")));
        }
        self.own_response(StatusCode::BAD_GATEWAY)
    }

    fn source(&self, status: StatusCode) -> Source<'_> {
        match &self.resumed {
            _ if !status.is_success() => Source::Failure(&self.due),
            Some(due) => Source::Resumed(due),
            None => Source::Response(&self.due),
        }
    }

    async fn pass_body(&mut self, mut upstream: reqwest::Response) -> Response {
        let (status, head) = (upstream.status(), headers::for_client(upstream.headers()));
        let limit = self.relay.proxy.settings.message_bytes;
        let read = async {
            let mut body = Vec::new();
            while let Some(chunk) = upstream.chunk().await.map_err(why_failed)? {
                if body.len() + chunk.len() > limit {
                    return Err(too_long(limit));
                }
                body.extend_from_slice(&chunk);
            }
            Ok(body)
        };
        let mut body = match self.unless_interrupted(read).await.unwrap_or_else(|| Err(CLOSED.into())) {
            Ok(body) => body,
            Err(why) => return self.fail(&why, Delivery::Unknown).await,
        };
        if let FrameEdit::Replaced(frames) = self.relay.receive(&body, self.source(status)).await {
            body = join(frames.len() > 1, frames).unwrap_or_default().into_bytes();
        }
        let why = format!("the server's response ({status}) held no answer");
        let delivery = if status.is_client_error() { Delivery::Refused } else { Delivery::Unknown };
        let unanswered = self.relay.fail(&self.due, &why, delivery).await;
        if !status.is_success() || (self.replies.is_empty() && unanswered.is_empty()) {
            return respond_with(status, head, body.into());
        }
        let text = raw::with_quoted_nan(&String::from_utf8_lossy(&body));
        let answers = raw::items(&text).map(|(_, items)| items).unwrap_or_default();
        self.replies.extend(answers.into_iter().map(String::from).chain(unanswered));
        self.own_response(StatusCode::OK)
    }

    async fn pass_events(mut self, upstream: reqwest::Response, respond: oneshot::Sender<Response>) {
        let (sink, queue) = mpsc::channel(1);
        let head = headers::for_client(upstream.headers());
        let body = Body::from_stream(ReceiverStream::new(queue));
        let _ = respond.send(respond_with(upstream.status(), head, body));
        let replies = std::mem::take(&mut self.replies);
        self.send_all(&sink, replies).await;
        let mut has_ids = false;
        let why = match self.pump(upstream, &sink, &mut has_ids).await {
            Err(why) => {
                tracing::warn!("{why}");
                why
            }
            Ok(()) if has_ids && !self.relay.scope.is_empty() && self.has_unanswered() => {
                drop(sink);
                self.relay.proxy.stop.run_until_cancelled(self.await_resumption()).await;
                return drop(self.relay.fail(&self.due, CLOSED, Delivery::Unknown).await);
            }
            Ok(()) => CLOSED.into(),
        };
        self.send_all(&sink, self.relay.fail(&self.due, &why, Delivery::Unknown).await).await;
    }

    fn has_unanswered(&self) -> bool {
        let mut requests = self.relay.requests.lock();
        self.due.iter().any(|&serial| requests.state(serial).is_some_and(|state| state.awaits_answer()))
    }

    async fn await_resumption(&self) {
        let since = std::time::Instant::now();
        while since.elapsed() < RESUMPTION_TIME && self.has_unanswered() {
            tokio::time::sleep(GRACE).await;
        }
    }

    /// Passes each event on as soon as it is whole, until either side closes.
    async fn pump(&self, mut from: reqwest::Response, sink: &Sink, has_ids: &mut bool) -> Result<(), String> {
        let limit = self.relay.proxy.settings.message_bytes;
        let (mut events, mut cut_off) = (Events::default(), std::pin::pin!(self.cut_off()));
        loop {
            let chunk = tokio::select! {
                chunk = from.chunk() => chunk.map_err(why_failed)?,
                () = sink.closed() => return Ok(()),
                () = &mut cut_off => return Ok(()),
            };
            let whole = chunk.as_ref().map_or_else(Vec::new, |chunk| events.push(chunk));
            for event in whole.into_iter().chain(chunk.is_none().then(|| events.finish()).flatten()) {
                if let Some(id) = event.id() {
                    *has_ids = true;
                    let due = self.resumed.as_ref().unwrap_or(&self.due);
                    self.relay.requests.lock().note_event(due, digest(id.trim_ascii()));
                }
                match self.relay.receive(&event.data(), self.source(from.status())).await {
                    FrameEdit::Unchanged => self.send(sink, event).await,
                    FrameEdit::Replaced(mut frames) => {
                        self.send(sink, event.with_data(frames.pop().as_deref())).await;
                        self.send_all(sink, frames).await;
                    }
                }
            }
            match chunk {
                None => return Ok(()),
                Some(_) if events.held_back() > limit => return Err(too_long(limit)),
                Some(_) => {}
            }
        }
    }

    async fn send(&self, sink: &Sink, event: Event) {
        tokio::select! {
            biased;
            _ = sink.send(Ok(event.0.into())) => {}
            () = self.cut_off() => {}
        }
    }

    async fn send_all(&self, sink: &Sink, messages: Vec<String>) {
        for message in messages {
            self.send(sink, Event::message(&message)).await;
        }
    }
}

fn respond_with(status: StatusCode, head: HeaderMap, body: Body) -> Response {
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, head);
    response
}

/// Names only the innermost error, which never holds the URL and any secret in it.
pub(super) fn why_failed(error: reqwest::Error) -> String {
    format!("the upstream server failed: {}", anyhow::Error::from(error.without_url()).root_cause())
}
