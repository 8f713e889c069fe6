//! Approvals: the calls, the webhook and the command.

mod command;
pub mod mock;
mod once;
mod waiting;
mod webhook;

use serde_json::{Value, json};

use crate::support::grpc::pb;
use crate::support::{Scratch, Server, policy, step, taint_policy, with};

pub const RULES: &str = "
name: desk
rules:
  - {id: approve-pay, match_on: {resources: [pay, refund]}, effect: {type: require_approval, reason: Money moves}}
  - {id: allow-rest, match_on: {}, effect: {type: allow}}
";

async fn serve_with(flags: &[&str], env: &[(&str, &str)]) -> Server {
    let scratch = Scratch::new();
    let needs_gate = policy("step_requires_gate", json!({"target_step_types": ["step.exec"]}));
    scratch.write("policies/rules.yaml", RULES);
    scratch.write("policies/paths.json", json!([taint_policy(), needs_gate]).to_string());
    scratch.write(
        "auth.yaml",
        "callers: [{name: a, role: agent, agents: [a], token: a}, {name: ops, role: approver, agents: [a], token: ops}]",
    );
    Server::start(scratch, &[&["--policies", "policies"], flags].concat(), env).await
}

async fn serve(flags: &[&str]) -> Server {
    serve_with(flags, &[]).await
}

fn pay(more: Value) -> Value {
    with(step("step.unknown", json!({"step_name": "pay", "input": {"to": "ann", "amount": 5}})), more)
}

fn payment() -> Value {
    pay(json!({}))
}

/// Asks for a call that must be blocked with its approval in `state`, and returns the id.
async fn blocked(server: &Server, call: Value, state: &str) -> String {
    let result = server.evaluate(call).await;
    assert_eq!([&result["action"], &result["approval"]["state"]], ["block", state], "{result}");
    result["approval"]["id"].as_str().unwrap().into()
}

async fn resolve(server: &Server, id: &str, approve: bool) -> Result<(), tonic::Code> {
    let request = pb::ResolveApprovalRequest { approval_id: id.into(), approve, ..Default::default() };
    server.admin().await.resolve_approval(request).await.map(drop).map_err(|status| status.code())
}

async fn approved(server: &Server, call: Value) -> String {
    let id = blocked(server, call, "pending").await;
    resolve(server, &id, true).await.unwrap();
    id
}

async fn settled(server: &Server, id: &str) -> pb::Approval {
    let mut request =
        tonic::Request::new(pb::AwaitApprovalRequest { agent_id: "a".into(), approval_id: id.into() });
    request.set_timeout(crate::support::PATIENCE);
    server.decisions().await.await_approval(request).await.unwrap().into_inner().approval.unwrap()
}
