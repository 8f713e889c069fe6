//! A request that can be read in two ways is denied with a reason, and nothing of it is recorded.

use http_body_util::BodyExt;
use prost::Message;
use tower::ServiceExt;

use super::*;

#[tokio::test]
async fn a_body_that_is_not_seen_whole_and_plain() {
    let server = Server::with_policies(policies(), &[]).await;
    let (sound, bare) = (|| post(tool_call(1, "read")), || request("POST", "/mcp"));
    for (http, reason) in [
        (with_headers(sound(), &[("x-envoy-auth-partial-body", "true")]), "max_request_bytes"),
        (with_headers(sound(), &[("content-length", "9999")]), "not sent whole"),
        (HttpRequest { size: 9999, ..sound() }, "not sent whole"),
        (HttpRequest { raw_body: b"{}".into(), ..sound() }, "both as text and as bytes"),
        (with_headers(bare(), &[("content-length", "80")]), "with_request_body"),
        (with_headers(bare(), &[("transfer-encoding", "chunked")]), "with_request_body"),
        (with_headers(bare(), &[("content-type", "application/json")]), "with_request_body"),
        (with_headers(sound(), &[("content-encoding", "identity,gzip")]), "compressed"),
        (with_headers(sound(), &[("content-type", "application/json; charset=\"UTF-7\"")]), "charset"),
    ] {
        assert_denied(ask(&server, http).await, 403, reason);
    }
    assert_eq!(history(&server, AGENT, "standing").await, []);
    let empty = with_headers(bare(), &[("content-type", "application/json"), ("content-length", "0")]);
    assert_eq!(ask(&server, empty).await, None);
}

#[tokio::test]
async fn json_that_parsers_read_differently() {
    let server = Server::with_policies(policies(), &[]).await;
    let call = tool_call(1, "forbidden").to_string();
    let bodies = [
        call.replace(r#""arguments""#, r#""name":"read","arguments""#).into_bytes(),
        call.replace(r#""params""#, r#""method":"ping","params""#).into(),
        call.replace("method", "Method").into(),
        call.replace(r#""tools/call""#, r#"["tools/call"]"#).into(),
        call.replace(r#""n":1"#, r#""n":NaN"#).into(),
        format!("{{}}\n{call}").into(),
        format!("\u{feff}{call}").into(),
        format!("[1,{call}]").into(),
        format!("[[{call}]]").into(),
        call.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        br#"{"note":"a","note":"b"}"#.into(),
        // With no length, these may be the start of more.
        b"   ".into(),
        b"[1, ".into(),
    ];
    for (raw_body, media_type) in
        bodies.iter().flat_map(|body| [(body, "application/json"), (body, "text/plain")])
    {
        let http = with_headers(
            HttpRequest { raw_body: raw_body.clone(), ..post("") },
            &[("content-type", media_type)],
        );
        let verdict = ask(&server, http).await;
        assert!(verdict.is_some(), "{}", String::from_utf8_lossy(raw_body));
        assert_denied(verdict, 400, "Pathwarden refused");
    }
    assert_eq!(history(&server, AGENT, "standing").await, []);
}

#[tokio::test]
async fn a_target_that_servers_read_differently() {
    let server = Server::with_policies(policies(), &[]).await;
    let get = |path| request("GET", path);
    for (http, reason) in [
        (get("/public/../vault"), "dot segment"),
        (get("/public/%2e%2E%2fvault"), "dot segment"),
        (get("/public/..;/vault"), "dot segment"),
        (get("/public%5c..%5cvault"), "backslash"),
        (get("/vault%00"), "control character"),
        (get("/vault#x"), "fragment"),
        (get("http://tools.test/vault"), "must start with"),
        (HttpRequest { host: "tools.test@other.test".into(), ..get("/") }, "not a host name"),
        (HttpRequest { host: String::new(), ..get("/") }, "not a host name"),
        (request("CONNECT", "/"), "tunnel"),
        (with_headers(get("/"), &[("upgrade", "websocket")]), "tunnel"),
        (with_headers(get("/"), &[("x-http-method-override", "DELETE")]), "contradicts"),
    ] {
        assert_denied(ask(&server, http).await, 403, reason);
    }
    let delete = HttpRequest { method: "DELETE".into(), ..post(tool_call(1, "read")) };
    assert_denied(ask(&server, delete).await, 200, "must be POST");
    assert_eq!(history(&server, AGENT, "standing").await, []);
}

#[tokio::test]
async fn a_limit_or_a_broken_check_is_a_denial_and_no_grpc_error() {
    let server = Server::with_policies(policies(), &["--max-task-steps=1", "--max-request-bytes=4096"]).await;
    assert_denied(check(&server, CheckRequest::default()).await, 403, "attributes.request.http");
    assert_denied(ask(&server, post("x".repeat(5 << 20))).await, 403, "--max-request-bytes");
    assert_denied(check(&server, from(&"a".repeat(300), request("GET", "/"))).await, 403, "--max-id-bytes");
    assert_eq!(ask(&server, request("GET", "/")).await, None);
    assert_denied(ask(&server, post(tool_call(1, "read"))).await, 200, "--max-task-steps");

    // Text that is not UTF-8, which no generated client can send.
    let mut message = from(AGENT, post("~")).encode_to_vec();
    *message.last_mut().unwrap() = 0xFF;
    let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    let request = http::Request::post("/envoy.service.auth.v3.Authorization/Check")
        .body(tonic::body::Body::new(http_body_util::Full::new(bytes::Bytes::from(frame))));
    let reply = server.channel().await.oneshot(request.unwrap()).await.unwrap().collect().await.unwrap();
    assert_eq!(reply.trailers().unwrap()["grpc-status"], "0");
    assert_denied(verdict(CheckResponse::decode(&reply.to_bytes()[5..]).unwrap()), 403, "UTF-8");
}
