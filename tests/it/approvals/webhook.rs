//! `--approval-webhook`.

use serde_json::json;

use super::mock::Mock;
use super::{blocked, pay, payment, resolve, serve, serve_with, settled};
use crate::support::grpc::pb::ApprovalState;
use crate::support::{Scratch, eventually};

const YES: &str = r#"{"decision": "approved"}"#;

#[tokio::test]
async fn it_is_asked_once_in_kvlars_words_and_gets_no_secret() {
    let mock = Mock::start(|_| Some((200, YES.into()))).await;
    let url = format!("{}/hook?key=k", mock.url);
    let platform = Mock::start(|_| Some((404, String::new()))).await;
    let env = [
        ("PATHWARDEN_APPROVAL_WEBHOOK", &*url),
        ("KV_API_KEY", "platform-key"),
        ("KV_API_URL", &platform.url),
    ];
    let server = serve_with(&[], &env).await;
    let call = pay(json!({"input": {"amount": 5, "password": "hunter2"}}));
    let id = blocked(&server, call.clone(), "pending").await;
    assert_eq!(settled(&server, &id).await.resolved_by, "webhook");
    assert_eq!(server.evaluate(call).await["action"], "allow");

    let [request] = &mock.requests()[..] else { panic!("{:?}", mock.requests()) };
    let body = &request.body;
    assert_eq!([&body["tool_name"], &body["matched_rule"], &body["request_id"]], ["pay", "approve-pay", &id]);
    assert_eq!(body["arguments"], json!({"amount": 5, "password": "[REDACTED]"}));
    chrono::DateTime::parse_from_rfc3339(body["timestamp"].as_str().unwrap()).unwrap();
    assert_eq!(request.uri, "/hook?key=k");
    assert!(!request.headers.contains_key("authorization"));
}

#[tokio::test]
async fn any_other_reply_denies() {
    let mock = Mock::start(|request| {
        let asked = &request.body["arguments"];
        let padding = " ".repeat(asked["padding"].as_u64()? as usize);
        let reply = (asked["status"].as_u64()? as u16, format!("{}{padding}", asked["body"].as_str()?));
        Some(if request.uri == "/moved" { (200, YES.into()) } else { reply })
    })
    .await;
    let server = serve(&["--approval-webhook", &mock.url]).await;
    let unclear = "cannot be understood";
    let replies = [
        (200, r#"{"decision": "denied", "reason": "peak hours"}"#, 0, "peak hours"),
        (500, YES, 0, "500"),
        (307, YES, 0, "307"),
        (200, "", 0, unclear),
        (200, "approved", 0, unclear),
        (200, r#"["approved", null]"#, 0, unclear),
        (200, r#"{"decision": "Approved"}"#, 0, unclear),
        (200, r#"{"decision": true}"#, 0, unclear),
        (200, r#"{"decision": "denied", "decision": "approved"}"#, 0, unclear),
        (200, YES, 100_000, unclear),
    ];
    for (status, body, padding, why) in replies {
        let call = pay(json!({"input": {"status": status, "body": body, "padding": padding}}));
        let approval = settled(&server, &blocked(&server, call.clone(), "pending").await).await;
        assert!(approval.resolution.contains(why), "{status} {body}: {approval:?}");
        blocked(&server, call, "denied").await;
    }
}

#[tokio::test]
async fn a_time_out_denies() {
    let mock = Mock::start(|_| None).await;
    let server = serve(&["--approval-webhook", &mock.url, "--approval-webhook-timeout-seconds", "1"]).await;
    let approval = settled(&server, &blocked(&server, payment(), "pending").await).await;
    assert_eq!(approval.resolution, "the approval webhook did not answer in time");
    blocked(&server, payment(), "denied").await;
}

#[tokio::test]
async fn a_broken_connection_denies_and_the_url_is_never_shown() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://user:s3cret@{}/s3cret?s3cret", listener.local_addr().unwrap());
    tokio::spawn(async move { while listener.accept().await.is_ok() {} });
    let server = serve(&["--approval-webhook", &url]).await;
    let approval = settled(&server, &blocked(&server, payment(), "pending").await).await;
    assert_eq!(approval.state(), ApprovalState::Denied);
    assert!(server.stderr().contains("the approval webhook could not be reached"));
    assert!(!format!("{approval:?}{}", server.stderr()).contains("s3cret"));

    let scratch = Scratch::new();
    let refused = scratch.run(&["serve", "--port", "0", "--grpc-port", "0", "--approval-webhook", "s3cret"]);
    assert!(refused.stderr.contains("--approval-webhook must be") && !refused.stderr.contains("s3cret"));
    let help =
        scratch.command(&["serve", "--help"]).env("PATHWARDEN_APPROVAL_WEBHOOK", &url).output().unwrap();
    assert!(help.status.success() && !String::from_utf8_lossy(&help.stdout).contains("s3cret"));
}

#[tokio::test]
async fn open_requests_and_the_queue_are_bounded_and_a_full_queue_denies() {
    let mock = Mock::start(|_| None).await;
    let server = serve(&["--approval-webhook", &mock.url]).await;
    for number in 0..256 {
        blocked(&server, pay(json!({"input": {"n": number}})), "pending").await;
    }
    let approval = settled(&server, &blocked(&server, payment(), "pending").await).await;
    assert_eq!(
        (approval.state(), approval.resolution.starts_with("too many")),
        (ApprovalState::Denied, true)
    );
    eventually("64 requests are open", async || (mock.requests().len() == 64).then_some(())).await;

    // An approval that is settled by hand gives up its place.
    resolve(&server, mock.requests()[0].body["request_id"].as_str().unwrap(), false).await.unwrap();
    eventually("the next is sent", async || (mock.requests().len() == 65).then_some(())).await;
}
