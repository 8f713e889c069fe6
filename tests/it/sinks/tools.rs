//! What tool policies and the inventory mean for the sinks.

use serde_json::{Value, json};

use super::end_task;
use super::endpoint::Endpoint;
use crate::support::grpc::pb;
use crate::support::{Scratch, Server, policy, step};
use crate::telemetry::metric;

fn tool(name: &str, input: Value) -> Value {
    step("step.unknown", json!({"step_name": name, "input": input}))
}

pub async fn serve(policies: &str, endpoint: &Endpoint, flags: &[&str]) -> Server {
    let scratch = Scratch::new();
    scratch.write("policies.yaml", policies);
    scratch.write(
        "inventory.yaml",
        "
tools:
  - id: pay
  - id: read
  - id: connect
    arguments: {host: {type: string, sensitive: true}, note: {type: string}}
    step_type: step.resource
    verb: POST
    properties: {target.host: {argument: host}}
",
    );
    let own = [
        "--policies",
        "policies.yaml",
        "--inventory",
        "inventory.yaml",
        "--incident-endpoint",
        &endpoint.url,
    ];
    Server::start(scratch, &[&own, flags].concat(), &[]).await
}

#[tokio::test]
async fn an_approval_is_one_incident_however_often_it_is_asked_about() {
    let endpoint = Endpoint::up();
    let policies = "
name: payments
version: '1'
rules:
  - {id: ask, match_on: {resources: [pay]}, effect: {type: require_approval, reason: Money moves.}}
";
    let server = serve(policies, &endpoint, &[]).await;
    let pay = || tool("pay", json!({"sum": 1}));
    let approval_id = server.evaluate(pay()).await["approval"]["id"].as_str().unwrap().into();
    assert_eq!(server.evaluate(pay()).await["approval"]["state"], "pending");
    let denial = pb::ResolveApprovalRequest { approval_id, ..Default::default() };
    server.admin().await.resolve_approval(denial).await.unwrap();
    assert_eq!(server.evaluate(pay()).await["approval"]["state"], "denied");
    server.evaluate(tool("pay", json!({"sum": 2}))).await;
    server.evaluate(tool("read", json!({}))).await;

    let bodies = endpoint.bodies(3).await;
    let policies: Vec<_> = bodies.iter().map(|body| &body["violations"][0]["policy_name"]).collect();
    assert_eq!(policies, ["ask", "ask", "_default_deny"]);
    assert_eq!(metric(&server, r#"approvals_total{state="pending"}"#).await, 2.0);
    assert_eq!(metric(&server, r#"approvals_total{state="denied"}"#).await, 1.0);
}

#[tokio::test]
async fn after_call_rules_raise_incidents_and_an_escalation_is_marked() {
    let endpoint = Endpoint::up();
    let policies = "
policies:
  - {id: review, trigger: {event: after_tool_call, tool_id: pay}, action: {type: escalate, message: Look.}}
  - {id: note, trigger: {event: after_tool_call, tool_id: read}, action: {type: warn, message: Noted.}}
";
    let server = serve(policies, &endpoint, &[]).await;
    for name in ["pay", "pay", "connect", "read"] {
        server.record(step("step.unknown", json!({"step_name": name, "action_id": name}))).await;
    }
    let bodies = endpoint.bodies(2).await;
    let seen: Vec<_> = bodies
        .iter()
        .map(|body| json!([body["step_name"], body["action"], body.get("escalation")]))
        .collect();
    assert_eq!(seen, [json!(["pay", "warn", true]), json!(["read", "warn", null])]);
}

#[tokio::test]
async fn secrets_and_sensitive_arguments_reach_no_sink() {
    let policies =
        json!([policy("domain_allowlist", json!({"allowed_domains": ["example.com"]}))]).to_string();
    for payloads in ["full", "metadata_only"] {
        let endpoint = Endpoint::up();
        let server =
            serve(&policies, &endpoint, &["--log-endpoint", &endpoint.url, "--log-payloads", payloads]).await;
        let connect =
            tool("connect", json!({"host": "hidden.example.org", "password": "hunter2", "note": "plain"}));
        assert!(
            server.evaluate(connect.clone()).await["policies"].to_string().contains("hidden.example.org")
        );
        server.record(connect).await;
        end_task(&server, "t").await;
        let sent = Value::from(endpoint.bodies(2).await).to_string();
        assert!(!sent.contains("hidden.example.org") && !sent.contains("hunter2"), "{sent}");
        assert_eq!(sent.contains("plain"), payloads == "full");
    }
}
