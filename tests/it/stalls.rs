//! Clients that stop reading, or stop in the middle of a request.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Code;
use tonic::transport::Channel;

use crate::support::grpc::pb::decision_service_client::DecisionServiceClient;
use crate::support::grpc::pb::pipeline_request::Call;
use crate::support::grpc::pb::pipeline_response::Outcome;
use crate::support::grpc::{evaluate, pb, record};
use crate::support::{PATIENCE, Server, eventually, secret_read, send, taint_policy, with};

async fn server(limit: &str) -> Server {
    let flags = ["--stall-timeout-seconds", limit, "--log-level", "INFO"];
    Server::with_policies(json!([taint_policy()]), &flags).await
}

async fn until_cut_off(server: &Server, waiting_for: &str) {
    eventually(waiting_for, async || server.stderr().contains(waiting_for).then_some(())).await;
}

/// One connection, on which each stream has a window of 64 KiB.
async fn narrow_client(server: &Server) -> DecisionServiceClient<Channel> {
    let endpoint = Channel::from_shared(format!("http://{}", server.grpc)).unwrap();
    DecisionServiceClient::new(endpoint.initial_stream_window_size(64 << 10).connect().await.unwrap())
}

/// The id is echoed, so its length sets that of the reply.
fn pipelined(id_bytes: usize, call: Call) -> pb::PipelineRequest {
    pb::PipelineRequest { id: "x".repeat(id_bytes), call: Some(call), ..Default::default() }
}

#[tokio::test]
async fn a_stream_that_is_not_read_fails_and_an_idle_one_beside_it_goes_on() {
    let server = server("0.5").await;
    let mut client = narrow_client(&server).await;
    let (ask, asked) = mpsc::unbounded_channel();
    let mut idle = client.pipeline(UnboundedReceiverStream::new(asked)).await.unwrap().into_inner();
    let mut verdict = async || {
        ask.send(pipelined(1, Call::Evaluate(evaluate(&send())))).unwrap();
        match idle.message().await.unwrap().unwrap().outcome {
            Some(Outcome::Evaluate(response)) => response.result.unwrap().action(),
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(verdict().await, pb::Action::Allow);

    let records = stream::repeat(pipelined(4 << 10, Call::Record(record(&secret_read()))));
    let unread = client.pipeline(records).await.unwrap().into_inner();
    until_cut_off(&server, "its replies to be read").await;
    let ending = timeout(PATIENCE, unread.try_collect::<Vec<_>>()).await.unwrap();
    assert_eq!(ending.unwrap_err().code(), Code::Cancelled);
    // What the stream recorded stays recorded.
    assert_eq!(verdict().await, pb::Action::Block);
}

#[tokio::test]
async fn every_step_that_a_stalled_stream_stored_is_in_the_audit_log() {
    let stalls = ["--stall-timeout-seconds", "0.5", "--log-level", "INFO"];
    let disk = ["--store", "file:state", "--store-timeout", "60", "--audit-log", "audit.jsonl"];
    let server = Server::with_policies(json!([taint_policy()]), &[&stalls[..], &disk].concat()).await;
    let records = stream::repeat(pipelined(4 << 10, Call::Record(record(&secret_read()))));
    let _unread = narrow_client(&server).await.pipeline(records).await.unwrap();
    until_cut_off(&server, "its replies to be read").await;

    let stored = server.record(with(secret_read(), json!({"step_name": "the_last"}))).await["step"].clone();
    let log = eventually("the last step is logged", async || {
        std::fs::read_to_string(server.scratch.path("audit.jsonl"))
            .ok()
            .filter(|log| log.contains("the_last"))
    })
    .await;
    assert_eq!(stored, log.lines().filter(|line| line.contains("read_secret")).count() + 1);
}

#[tokio::test]
async fn a_large_last_reply_that_is_not_read_is_dropped_too() {
    let server = server("0.5").await;
    let only = stream::iter([pipelined(1 << 20, Call::Evaluate(evaluate(&send())))]);
    let mut unread = narrow_client(&server).await.pipeline(only).await.unwrap().into_inner();
    until_cut_off(&server, "its replies to be read").await;
    assert_eq!(unread.message().await.unwrap_err().code(), Code::Cancelled);
}

#[tokio::test]
async fn a_slow_reader_gets_every_reply() {
    let server = server("0.5").await;
    let asked = stream::repeat(pipelined(40 << 10, Call::Evaluate(evaluate(&send())))).take(70);
    let mut replies = narrow_client(&server).await.pipeline(asked).await.unwrap().into_inner();
    for _ in 0..70 {
        tokio::time::sleep(Duration::from_millis(100)).await;
        assert_eq!(replies.message().await.unwrap().unwrap().id.len(), 40 << 10);
    }
    assert!(replies.message().await.unwrap().is_none());
}

#[tokio::test]
async fn a_reader_whose_window_stays_shut_past_the_limit_gets_every_reply() {
    let server = server("2").await;
    let asked = stream::repeat(pipelined(40 << 10, Call::Evaluate(evaluate(&send())))).take(10);
    let replies = narrow_client(&server).await.pipeline(asked).await.unwrap().into_inner();
    tokio::time::sleep(Duration::from_secs(4)).await;
    assert_eq!(replies.try_collect::<Vec<_>>().await.unwrap().len(), 10);
}

#[tokio::test]
async fn a_grpc_request_that_stops_halfway_fails() {
    use http_body_util::{BodyExt, StreamBody};
    use tower::ServiceExt;

    let server = server("0.5").await;
    let message = record(&secret_read()).encode_to_vec();
    let whole = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    for (method, sent) in [("Record", &whole[..9]), ("Record", &whole[..]), ("Pipeline", &whole[..9])] {
        let frame = hyper::body::Frame::data(bytes::Bytes::copy_from_slice(sent));
        let body = StreamBody::new(stream::iter([Ok::<_, Infallible>(frame)]).chain(stream::pending()));
        let request = http::Request::post(format!("/pathwarden.v1.DecisionService/{method}"))
            .header("content-type", "application/grpc")
            .body(tonic::body::Body::new(body));
        let status = async {
            let (head, body) = server.channel().await.oneshot(request.unwrap()).await.unwrap().into_parts();
            match tonic::Status::from_header_map(&head.headers) {
                None => tonic::Status::from_header_map(body.collect().await.unwrap().trailers().unwrap()),
                status => status,
            }
        };
        let status = timeout(PATIENCE, status).await.unwrap().unwrap();
        assert_eq!(status.code(), Code::DeadlineExceeded, "{method}: {status}");
    }
}

#[tokio::test]
async fn an_http_request_that_stops_halfway_is_refused_and_closed() {
    let server = server("0.5").await;
    let mut socket = TcpStream::connect(&server.http).await.unwrap();
    let half =
        "POST /evaluate HTTP/1.1\r\nhost: a\r\ncontent-type: application/json\r\ncontent-length: 9\r\n\r\n{";
    socket.write_all(half.as_bytes()).await.unwrap();
    let mut reply = String::new();
    timeout(PATIENCE, socket.read_to_string(&mut reply)).await.unwrap().unwrap();
    assert!(
        reply.starts_with("HTTP/1.1 422") && reply.contains("the rest of the request did not"),
        "{reply}"
    );
}

#[tokio::test]
async fn an_http_client_that_reads_nothing_is_disconnected() {
    let server = server("0.5").await;
    let mut socket = TcpStream::connect(&server.http).await.unwrap();
    let requests = "GET /metrics HTTP/1.1\r\nhost: a\r\n\r\n".repeat(100);
    let until_closed = async { while socket.write_all(requests.as_bytes()).await.is_ok() {} };
    timeout(PATIENCE, until_closed).await.unwrap();
    until_cut_off(&server, "its socket to be read").await;
}

#[tokio::test]
async fn a_long_http2_reply_arrives_whole() {
    let name = "n".repeat(100 << 10);
    let server = Server::with_policies(json!([with(taint_policy(), json!({"name": name}))]), &[]).await;
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).http2_prior_knowledge();
    let request = client.build().unwrap().post(server.url("/evaluate")).json(&json!({"intended": send()}));
    assert_eq!(crate::support::Reply::of(request).await.ok()["policies"][0]["name"], name);
}
