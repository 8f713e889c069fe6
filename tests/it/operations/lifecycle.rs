//! The sweeper, shutdown and `pathwarden status`.

use nix::sys::signal::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::platform::Platform;
use super::*;
use crate::support::{Scratch, secret_read, send, taint_policy};

#[tokio::test]
async fn a_swept_task_is_blocked_until_it_is_ended() {
    let flags = ["--task-max-age-seconds", "0.3", "--sweep-interval-seconds", "0.05"];
    let server = Server::with_policies(json!([taint_policy()]), &flags).await;
    let unswept =
        Server::with_policies(json!([taint_policy()]), &[&flags[..], &["--sweep-enabled", "false"]].concat())
            .await;
    unswept.record(secret_read()).await;
    server.record(secret_read()).await;
    // Asking about the task would keep it alive.
    until_logged(&server, "abandoned tasks are swept").await;
    assert_eq!(violated(&server.evaluate(send()).await), ["task_expired"]);
    assert_eq!(violated(&unswept.evaluate(send()).await), ["tainted_path_block"]);
    server.post("/end_task", json!({"agent_id": "a", "task_id": "t"})).await.ok();
    assert_eq!(server.evaluate(send()).await["action"], "allow");
}

/// Sends all of a call but its body, which it returns once the service is waiting for it.
async fn begin_call(server: &Server) -> (TcpStream, String) {
    let body = json!({"intended": send()}).to_string();
    let head = format!(
        "POST /evaluate HTTP/1.1\r\nhost: {}\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\
         expect: 100-continue\r\n\r\n",
        server.http,
        body.len()
    );
    let mut call = TcpStream::connect(&server.http).await.unwrap();
    call.write_all(head.as_bytes()).await.unwrap();
    let mut go_on = [0; 25];
    call.read_exact(&mut go_on).await.unwrap();
    assert_eq!(&go_on, b"HTTP/1.1 100 Continue\r\n\r\n");
    (call, body)
}

#[tokio::test]
async fn sigterm_fails_health_and_lets_a_call_finish() {
    let mut server =
        Server::with_policies(json!([marker("one")]), &["--shutdown-timeout-seconds", "600"]).await;
    let mut health = HealthClient::new(server.channel().await);
    let mut watch = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    let (mut call, body) = begin_call(&server).await;

    server.signal(Signal::SIGTERM);
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    drop((watch, health));
    call.write_all(body.as_bytes()).await.unwrap();
    let mut reply = String::new();
    call.read_to_string(&mut reply).await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 200") && reply.contains(r#""action":"block""#), "{reply}");
    assert!(server.exited().await.success());
}

#[tokio::test]
async fn a_call_that_never_ends_is_cut_off_at_the_deadline() {
    let mut server =
        Server::with_policies(json!([marker("one")]), &["--shutdown-timeout-seconds", "0.3"]).await;
    let _call = begin_call(&server).await;
    server.signal(Signal::SIGINT);
    assert!(server.exited().await.success());
    assert!(server.stderr().contains("cut off"));
}

#[tokio::test]
async fn during_the_delay_the_service_is_not_ready_and_still_decides() {
    let mut server =
        Server::with_policies(json!([marker("one")]), &["--shutdown-delay-seconds", "600"]).await;
    server.signal(Signal::SIGTERM);
    eventually("it is not ready", async || (server.get("/ready").await.status == 503).then_some(())).await;
    assert_eq!(in_force(&server).await, ["one"]);
    server.signal(Signal::SIGTERM);
    assert!(server.exited().await.success());
}

#[tokio::test]
async fn status_exits_with_0_only_for_a_service_that_is_ready() {
    let server = Server::with_policies(json!([marker("one")]), &[]).await;
    let ran = server.scratch.run(&["status", "--server", &server.grpc]);
    assert_eq!((ran.code, ran.stdout.lines().next()), (Some(0), Some("ready")), "{ran:?}");
    assert!(ran.stdout.contains("policies.json: 1 from file"), "{ran:?}");

    // Inside the service's container, its own settings say where it is.
    server.scratch.write(".env", format!("PATHWARDEN_GRPC_PORT={}", server.grpc.rsplit(':').next().unwrap()));
    let report: Value = serde_json::from_str(&server.scratch.run(&["status", "--json"]).stdout).unwrap();
    assert_eq!(with(report.clone(), json!({"ready": true, "policy_count": 1})), report);

    let closed = Platform::start().await.client(&["--fail-mode", "closed"], &[]).await;
    let ran = closed.scratch.run(&["status", "--server", &closed.grpc]);
    assert_eq!(ran.code, Some(1));
    assert!(ran.stdout.starts_with("not ready") && ran.stdout.contains("platform: never loaded"), "{ran:?}");
}

#[test]
fn status_exits_with_1_for_a_service_that_is_silent_or_gone() {
    let (scratch, silent) = (Scratch::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    for address in [silent.local_addr().unwrap().to_string(), format!("unix:{}", scratch.path("gone.sock"))] {
        let ran = scratch.run(&["status", "--server", &address, "--call-timeout-seconds", "1"]);
        assert_eq!(ran.code, Some(1), "{ran:?}");
        assert!(ran.stdout.starts_with("not ready: cannot reach"), "{ran:?}");
    }
}

#[tokio::test]
async fn status_works_over_tls_and_shows_the_sources_only_to_an_admin() {
    let scratch = Scratch::new();
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_string()]).unwrap();
    scratch.write("cert.pem", identity.cert.pem());
    scratch.write("key.pem", identity.signing_key.serialize_pem());
    let callers =
        "callers: [{name: a, role: agent, agents: [a], token: a}, {name: root, role: admin, token: root}]";
    scratch.write("auth.yaml", callers);
    let flags = ["--tls-cert", "cert.pem", "--tls-key", "key.pem", "--auth", "auth.yaml"];
    let server = Server::start(scratch, &flags, &[]).await;
    for (token, shown) in [(&[][..], false), (&["--token", "a"], false), (&["--token", "root"], true)] {
        let ran = server
            .scratch
            .run(&[&["status", "--server", &server.grpc, "--ca-cert", "cert.pem"], token].concat());
        assert_eq!((ran.code, ran.stdout.contains("pack:starter")), (Some(0), shown), "{ran:?}");
    }
}
