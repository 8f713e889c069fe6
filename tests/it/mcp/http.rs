//! Streamable HTTP.

use std::convert::Infallible;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, StatusCode};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::rig::*;
use crate::support::{PATIENCE, Server, eventually};

type Headers<'a> = &'a [(&'static str, &'a str)];

/// A request that has reached the server.
struct Arrived {
    headers: HeaderMap,
    body: String,
    respond: oneshot::Sender<Response>,
}

impl Arrived {
    fn json(self, headers: Headers<'_>, body: Value) {
        let mut response = axum::Json(body).into_response();
        response.headers_mut().extend(header_map(headers));
        self.respond.send(response).unwrap();
    }

    fn stream(self) -> mpsc::UnboundedSender<Result<String, Infallible>> {
        let (events, queue) = mpsc::unbounded_channel();
        let body = Body::from_stream(UnboundedReceiverStream::new(queue));
        self.respond.send(([("content-type", "text/event-stream")], body).into_response()).unwrap();
        events
    }
}

fn header_map(headers: Headers<'_>) -> HeaderMap {
    headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

struct Web {
    proxy: Proxy,
    url: String,
    client: reqwest::Client,
    arrivals: mpsc::UnboundedReceiver<Arrived>,
}

impl Web {
    async fn start(service: &Server, flags: &[&str]) -> Self {
        let ((listener, address), (arrive, arrivals)) = (listener().await, mpsc::unbounded_channel());
        let handle = move |headers, body| {
            let (respond, response) = oneshot::channel();
            arrive.send(Arrived { headers, body, respond }).ok();
            async { response.await.unwrap_or_default() }
        };
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(handle)).into_future());
        Self::in_front_of(service, &address, flags, arrivals).await
    }

    async fn in_front_of(
        service: &Server,
        address: &str,
        flags: &[&str],
        arrivals: mpsc::UnboundedReceiver<Arrived>,
    ) -> Self {
        let own = ["--server", &service.grpc, "--port", "0", "--upstream", &format!("http://{address}/mcp")];
        let (mut proxy, _) = Proxy::start(scratch(), &[&own, flags].concat(), &[]);
        let url = format!("http://{}/mcp", proxy.fact("http").await);
        Self { proxy, url, client: service.client.clone(), arrivals }
    }

    fn send(
        &self,
        method: Method,
        headers: Headers<'_>,
        body: impl ToString,
    ) -> JoinHandle<reqwest::Response> {
        let request = self.client.request(method, &self.url).header("content-type", "application/json");
        let request = request.headers(header_map(headers)).body(body.to_string());
        tokio::spawn(async { request.send().await.unwrap() })
    }

    async fn arrival(&mut self) -> Arrived {
        tokio::time::timeout(PATIENCE, self.arrivals.recv()).await.unwrap().unwrap()
    }

    /// For a request that the proxy answers itself.
    async fn ask(&mut self, headers: Headers<'_>, body: impl ToString) -> (u16, Value) {
        let response = self.send(Method::POST, headers, body).await.unwrap();
        assert!(self.arrivals.is_empty());
        (response.status().as_u16(), response.json().await.unwrap_or_default())
    }

    async fn assert_blocked(&mut self, headers: Headers<'_>) {
        let (status, reply) = self.ask(headers, call(99, "send")).await;
        assert_eq!(status, 200);
        assert_denied(&reply, "read_secret");
    }

    async fn run(&mut self, headers: Headers<'_>, message: Value, answer_headers: Headers<'_>) {
        let response = self.send(Method::POST, headers, &message);
        let (arrived, done) = (self.arrival().await, answer(message["id"].clone(), said("done")));
        assert_eq!(arrived.body, message.to_string());
        arrived.json(answer_headers, done.clone());
        assert_eq!(response.await.unwrap().text().await.unwrap(), done.to_string());
    }

    /// What the client gets when the server answers `message` with `result`.
    async fn answered(&mut self, headers: Headers<'_>, message: Value, result: Value) -> Value {
        let response = self.send(Method::POST, headers, &message);
        self.arrival().await.json(&[], answer(message["id"].clone(), result));
        response.await.unwrap().json().await.unwrap()
    }

    /// What the client of the session `s` gets from a stream of `events`. Without a message it
    /// resumes one after the event `last`.
    async fn streamed(&mut self, message: Option<Value>, last: &str, events: &str) -> String {
        let response = match message {
            Some(message) => self.send(Method::POST, &session("s"), message),
            None => self.send(Method::GET, &[session("s")[0], ("last-event-id", last)], ""),
        };
        self.arrival().await.stream().send(Ok(events.into())).unwrap();
        response.await.unwrap().text().await.unwrap()
    }

    async fn initialize(&mut self, headers: Headers<'_>, issued: &str) {
        self.run(headers, request(0, "initialize", json!({})), &session(issued)).await;
    }
}

fn session(id: &str) -> [(&'static str, &str); 1] {
    [("mcp-session-id", id)]
}

async fn read_until(response: &mut reqwest::Response, end: &str) -> String {
    let mut text = Vec::new();
    while !text.ends_with(end.as_bytes()) {
        text.extend(response.chunk().await.unwrap().unwrap());
    }
    String::from_utf8(text).unwrap()
}

#[tokio::test]
async fn a_session_is_a_task_that_neither_delete_nor_another_proxy_sheds() {
    let service = service(&[]).await;
    let mut web = Web::start(&service, &[]).await;
    web.initialize(&[], "one").await;
    web.initialize(&[], "two").await;
    web.run(&session("one"), call(1, "read_secret"), &[]).await;
    web.assert_blocked(&session("one")).await;
    web.run(&session("two"), call(1, "send"), &[]).await;
    assert_eq!(web.ask(&session("invented"), call(2, "send")).await.0, 404);
    assert_eq!(web.ask(&[session("two")[0], session("one")[0]], call(2, "send")).await.0, 400);

    let deleted = web.send(Method::DELETE, &session("one"), "");
    web.arrival().await.json(&[], json!({}));
    assert_eq!(deleted.await.unwrap().status(), 200);
    web.assert_blocked(&session("one")).await;
    Web::start(&service, &[]).await.assert_blocked(&session("one")).await;
    assert_eq!(names(&service, "one").await, ["mcp-session", "read_secret"]);
}

#[tokio::test]
async fn without_sessions_all_calls_are_in_the_standing_task() {
    let service = service(&[]).await;
    let mut web = Web::start(&service, &[]).await;
    web.run(&session("mine"), call(1, "read_secret"), &[]).await;
    web.initialize(&session("echoed"), "echoed").await;
    for headers in [&[][..], &session("other"), &session("echoed"), &[("x-pathwarden-task-id", "new")]] {
        web.assert_blocked(headers).await;
    }
    let (_, reply) = web.ask(&[("mcp-protocol-version", "2026-07-28")], call(1, "send")).await;
    assert_eq!(reply["result"]["resultType"], "complete");
    assert_eq!(names(&service, "standing").await, ["mcp-proxy", "read_secret"]);
    Web::start(&service, &["--trust-task-id"])
        .await
        .run(&[("x-pathwarden-task-id", "new")], call(1, "send"), &[])
        .await;
}

#[tokio::test]
async fn requests_that_the_server_could_read_otherwise_are_refused() {
    let service = service(&[]).await;
    let mut web = Web::start(&service, &["--max-message-bytes", "1000"]).await;
    for (header, status, code) in [
        (("origin", "https://evil.example"), 403, -32600),
        (("content-type", "text/plain"), 415, -32600),
        (("content-type", "application/json; charset=utf-7"), 415, -32600),
        (("content-encoding", "gzip"), 415, -32600),
        (("mcp-method", "ping"), 400, -32020),
        (("mcp-name", "other"), 400, -32020),
    ] {
        let (got, reply) = web.ask(&[header], call(1, "fine")).await;
        assert_eq!((got, &reply["error"]["code"]), (status, &json!(code)), "{header:?}");
    }
    assert_eq!(web.ask(&[], r#"{"id":1,"method":"tools/call","method":"ping"}"#).await.0, 400);
    assert_eq!(web.ask(&[], call(1, &"x".repeat(1000))).await.0, 413);
    assert_eq!(web.ask(&[], json!({"method": "tools/call", "params": {"name": "shell"}})).await.0, 202);
    let in_a_get = web.send(Method::GET, &[], call(1, "shell"));
    assert_eq!(web.arrival().await.body, "");
    in_a_get.await.unwrap();
    web.run(&[("mcp-method", "tools/call"), ("mcp-name", "=?base64?w6k=?=")], call(1, "é"), &[]).await;
}

#[tokio::test]
async fn a_batch_gets_one_list_of_answers_and_headers_follow_a_changed_call() {
    let service = service(&[]).await;
    let mut web = Web::start(&service, &[]).await;
    let response = web.send(
        Method::POST,
        &[("authorization", "Bearer for-the-server")],
        json!([call(1, "shell"), call(2, "lookup")]),
    );
    let arrived = web.arrival().await;
    assert_eq!(arrived.body, json!([call(2, "lookup")]).to_string());
    assert_eq!(arrived.headers["authorization"], "Bearer for-the-server");
    arrived.json(&[], json!([answer(2, private())]));
    let replies: Value = response.await.unwrap().json().await.unwrap();
    assert_denied(&replies[0], "no shell here");
    assert_redacted(&replies[1]);

    let pay = call_with(4, json!({"name": "pay", "arguments": {"limit": 99}}));
    for (message, header, changed) in
        [(call(3, "wire"), ("mcp-name", "wire"), "pay_later"), (pay, ("mcp-param-limit", "99"), "10")]
    {
        let response = web.send(Method::POST, &[header], message);
        assert_eq!(web.arrival().await.headers[header.0], changed);
        response.await.unwrap();
    }
}

#[tokio::test]
async fn events_pass_at_once_and_a_resumed_stream_hides_nothing() {
    let service = service(&[]).await;
    let mut web = Web::start(&service, &[]).await;
    web.initialize(&[], "s").await;
    let response = web.send(Method::POST, &session("s"), call(1, "lookup"));
    let (events, mut response) = (web.arrival().await.stream(), response.await.unwrap());
    let elicitation = "id: e1\r\ndata: {\"id\":1,\r\ndata: \"method\":\"elicitation/create\"}\r\n\r\n";
    events.send(Ok(elicitation.into())).unwrap();
    assert_eq!(read_until(&mut response, "\r\n\r\n").await, elicitation);
    let accepted = web.send(Method::POST, &session("s"), answer(1, json!({"action": "accept"})));
    web.arrival().await.respond.send(StatusCode::ACCEPTED.into_response()).unwrap();
    assert_eq!(accepted.await.unwrap().status(), 202);
    drop(events);
    assert_eq!(response.text().await.unwrap(), "");

    for shown in ["[REDACTED]", "cannot be sent again"] {
        let resumed = web.send(Method::GET, &[session("s")[0], ("last-event-id", "e1")], "");
        web.arrival().await.stream().send(Ok(format!("id: e2\ndata: {}\n\n", answer(1, private())))).unwrap();
        let text = resumed.await.unwrap().text().await.unwrap();
        assert!(text.starts_with("id: e2\n") && text.contains(shown) && !text.contains("hunter2"), "{text}");
    }
    assert_eq!(history(&service, "s").await[1].output_json, private().to_string());
}

#[tokio::test]
async fn a_call_that_may_have_run_is_recorded_and_one_that_cannot_have_is_not() {
    let service = service(&[]).await;
    let mut web = Web::start(&service, &[]).await;
    let redirected = web.send(Method::POST, &[], call(1, "first"));
    web.arrival().await.respond.send(axum::response::Redirect::temporary("/direct").into_response()).unwrap();
    assert_eq!(redirected.await.unwrap().status(), 502);
    let unanswered = web.send(Method::POST, &[], call(1, "second"));
    drop(web.arrival().await.stream());
    assert!(unanswered.await.unwrap().text().await.unwrap().contains("closed before the server answered"));
    let abandoned = web.send(Method::POST, &[], call(1, "third"));
    let _never_answered = web.arrival().await;
    abandoned.abort();
    let all = ["mcp-proxy", "first", "second", "third"];
    eventually("all are recorded", async || (names(&service, "standing").await == all).then_some(())).await;

    // Bound but not listening, so the port is the test's own and refuses connections.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = closed.local_addr().unwrap().to_string();
    let mut down = Web::in_front_of(&service, &address, &[], mpsc::unbounded_channel().1).await;
    assert_eq!(down.ask(&[], call(1, "read_secret")).await.0, 502);
    assert!(down.proxy.stderr().contains("the upstream server failed"));
    web.run(&[], call(1, "send"), &[]).await;
}

#[tokio::test]
async fn an_id_stays_taken_while_the_server_may_still_answer_it() {
    let service = service(&[]).await;
    // The proxy need not have seen a session begin for the server to know it.
    for (name, task) in [("unseen", "standing"), ("s", "s")] {
        let mut web = Web::start(&service, &[]).await;
        if name == task {
            web.initialize(&[], name).await;
        }
        let dropped = web.send(Method::POST, &session(name), call(5, "lookup"));
        let _still_running = web.arrival().await;
        dropped.abort();
        eventually("it is recorded", async || (names(&service, task).await.len() == 2).then_some(())).await;
        assert_failed(&web.ask(&session(name), call(5, "other")).await.1, 5, "its id belongs");

        let unauthorized = web.send(Method::POST, &session(name), call(6, "other"));
        let refusal = json!({"id": "server-error", "error": {"code": -32600, "message": "no token"}});
        let response = (StatusCode::UNAUTHORIZED, axum::Json(refusal.clone())).into_response();
        web.arrival().await.respond.send(response).unwrap();
        assert_eq!(unauthorized.await.unwrap().json::<Value>().await.unwrap(), refusal);
        web.run(&session(name), call(6, "other"), &[]).await;
    }
}

#[tokio::test]
async fn a_resumed_stream_answers_only_its_own_requests_or_repeats_what_has_passed() {
    let service = service(&[]).await;
    let (mut web, mut second) = (Web::start(&service, &[]).await, Web::start(&service, &[]).await);
    web.initialize(&[], "s").await;
    let primed = |id: &str| format!("id: {id}\ndata:\n\n");
    let secret = format!("id: a2\ndata: {}\n\n", answer(1, private()));
    assert!(
        web.streamed(Some(call(1, "lookup")), "", &(primed("a1") + &secret)).await.contains("[REDACTED]")
    );
    let plain = format!("id: b3\ndata: {}\n\n", answer(1, said("plain")));
    for web in [&mut web, &mut second] {
        assert!(web.streamed(None, "a1", &secret).await.contains("cannot be sent again"));
        web.streamed(Some(call(1, "other")), "", &primed("b1")).await;
        assert!(web.streamed(None, "a1", &secret).await.contains("cannot be sent again"));
        web.streamed(None, "b1", &primed("b2")).await;
        for _ in 0..2 {
            assert_eq!(web.streamed(None, "b2", &plain).await, plain);
        }
    }
}

#[tokio::test]
async fn a_tasks_outcome_passes_only_where_its_call_did() {
    let service = service(&[]).await;
    let flags = ["--task-id", "t"];
    let (mut web, mut second) = (Web::start(&service, &flags).await, Web::start(&service, &flags).await);
    web.answered(&[], call(1, "lookup"), json!({"resultType": "task", "taskId": "1"})).await;
    let get = || request(2, "tasks/get", json!({"taskId": "1"}));
    let done = || json!({"taskId": "1", "status": "completed", "result": private()});
    assert_failed(&web.answered(&session("made-up"), get(), done()).await, 2, "does not know");
    assert_failed(&second.answered(&[], get(), done()).await, 2, "does not know");
    assert_redacted(&web.answered(&[], get(), done()).await);
}
