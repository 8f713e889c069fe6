//! Who may call the service, and over what.

mod callers;
mod forwarded;
mod roles;
mod tls;
#[cfg(unix)]
mod unix;

use serde_json::{Value, json};

use crate::support::{Ran, Reply, Scratch, Server, secret_read, send, taint_policy, with};

/// Each token is its caller's name.
const CALLERS: &str = r#"
callers:
  - {name: a, role: agent, agents: [a], token: a, spiffe_id: "spiffe://test/a", dns_name: A.test, common_name: Agent A}
  - {name: b, role: agent, agents: [b], token: b, spiffe_id: "spiffe://test/b"}
  - {name: approver, role: approver, agents: [a], token: approver}
  - {name: admin, role: admin, token: admin}
"#;

/// A directory with `auth.yaml`, `policies.json`, and `trace.jsonl`, whose second step is blocked.
fn scratch() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("auth.yaml", CALLERS);
    scratch.write("policies.json", json!([taint_policy()]).to_string());
    scratch.write("trace.jsonl", format!("{}\n{}\n", secret_read(), send()));
    scratch
}

async fn serve(scratch: Scratch, flags: &[&str]) -> Server {
    Server::start(scratch, &[&["--policies", "policies.json"], flags].concat(), &[]).await
}

async fn serve_callers(flags: &[&str]) -> Server {
    serve(scratch(), &[&["--auth", "auth.yaml"], flags].concat()).await
}

/// What `serve` says as it refuses to start.
async fn refusal(scratch: &Scratch, flags: &[&str]) -> String {
    let command = scratch.command(&[&["serve", "--port", "0", "--grpc-port", "0"], flags].concat());
    let mut command = tokio::process::Command::from(command);
    let output = tokio::time::timeout(crate::support::PATIENCE, command.kill_on_drop(true).output()).await;
    let ran = Ran::from(output.unwrap_or_else(|_| panic!("it started with {flags:?}")).unwrap());
    assert_eq!(ran.code, Some(2), "{ran:?}");
    ran.stderr
}

async fn post_as(server: &Server, token: &str, route: &str, body: Value) -> Reply {
    Reply::of(server.client.post(server.url(route)).bearer_auth(token).json(&body)).await
}

fn evaluation_for(agent: &str) -> Value {
    json!({"intended": with(send(), json!({"agent_id": agent}))})
}

/// The status of an evaluation for `agent` that carries `headers`.
async fn status_with(server: &Server, agent: &str, headers: &[(&str, &str)]) -> u16 {
    let request = server.client.post(server.url("/evaluate")).json(&evaluation_for(agent));
    Reply::of(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)))
        .await
        .status
}

fn replay(scratch: &Scratch, server: &str, flags: &[&str]) -> Ran {
    scratch.run(&[&["replay", "trace.jsonl", "--server", server], flags].concat())
}

#[track_caller]
fn assert_replayed(ran: &Ran) {
    assert!(ran.code == Some(0) && ran.stdout.contains("1 allowed, 0 warned, 1 blocked"), "{ran:?}");
}

#[track_caller]
fn assert_failed(ran: &Ran, reason: &str) {
    assert!(ran.code == Some(2) && ran.stderr.contains(reason), "{ran:?}");
}
