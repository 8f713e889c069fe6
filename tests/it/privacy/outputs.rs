//! What is redacted, and what stays raw.

use serde_json::json;

use super::{CARD, audit_log_with, logged_steps, serve, with_policies};
use crate::approvals::RULES;
use crate::support::grpc::pb;
use crate::support::{eventually, policy, step, violated, with};

const INVENTORY: &str = "
tools:
  - id: pay
    arguments: {account: {type: string, sensitive: true}}
    step_type: step.resource
    verb: POST
    properties: {target.ids: {argument: account}}
  - id: lookup
";

#[tokio::test]
async fn nothing_private_reaches_a_log_and_the_store_keeps_it_raw() {
    let scratch = with_policies(json!([
        policy("domain_allowlist", json!({"allowed_domains": ["example.com"]})),
        policy("pii_in_request", json!({"patterns": ["hunter2-raw"]})),
    ]));
    scratch.write("policies/rules.yaml", RULES);
    scratch.write("inventory.yaml", INVENTORY);
    let flags = ["--inventory", "inventory.yaml", "--pii-engine", "regex", "--redact-keys", "badge"];
    let server = serve(scratch, &flags).await;
    let input =
        json!({"account": "AC-7731", "deep": [{"PassWord": "hunter2", "badge": "B-5512"}], "memo": CARD});
    let call =
        step("step.unknown", json!({"step_name": "pay", "input": input, "meta": {"api_key": "hunter2"}}));
    let context = json!({"user_id": "ann@example.com", "metadata": {"token": "hunter2", "card": CARD}});

    let asked = server.post("/evaluate", json!({"intended": call, "context": context})).await.ok();
    let shown = json!({"account": "[REDACTED]", "deep": [{"PassWord": "[REDACTED]", "badge": "[REDACTED]"}], "memo": "[REDACTED]"});
    assert_eq!(asked["approval"]["input"], shown);
    let approval_id = asked["approval"]["id"].as_str().unwrap().into();
    let answer = pb::ResolveApprovalRequest {
        approval_id,
        reason: "ask ann@example.com".into(),
        ..Default::default()
    };
    server.admin().await.resolve_approval(answer).await.unwrap();

    // A reason that quotes a host, an error that quotes a value, and a registration.
    let target = json!({"target": {"host": "4111111111111111.example.org"}});
    let refused = step("step.exec", json!({"input": {"secret": "hunter2-raw"}, "properties": target}));
    assert_eq!(violated(&server.evaluate(refused).await), ["domain_allowlist", "pii_in_request"]);
    let malformed = with(call.clone(), json!({"verb": "ann@example.com"}));
    assert_eq!(server.post("/evaluate", json!({"intended": malformed})).await.status, 422);
    let agent = json!({"agent_data": {"owner": "ann@example.com", "token": "hunter2"}});
    server.post("/register_agent", agent).await.ok();

    let output = json!({"output": {"text": "paid AC-7731 for ann@example.com", "total_tokens": 9001}});
    server.record(with(call, output)).await;
    let request = pb::GetHistoryRequest { agent_id: "a".into(), task_id: "t".into(), ..Default::default() };
    assert!(
        format!("{:?}", server.decisions().await.get_history(request).await.unwrap()).contains("hunter2")
    );

    let steps = logged_steps(&server, "t").await;
    assert_eq!(steps[0]["input"], shown);
    assert_eq!(steps[0]["output"], json!({"text": "paid [REDACTED] for [REDACTED]", "total_tokens": 9001}));
    eventually("the incident is sent", async || server.stdout().contains("domain_allowlist").then_some(()))
        .await;
    let logs = [audit_log_with(&server, "paid [REDACTED]").await, server.stdout(), server.stderr()];
    for private in ["hunter2\"", "AC-7731", "B-5512", CARD, "4111111111111111", "ann@example.com"] {
        let leaks: Vec<_> =
            logs.iter().flat_map(|log| log.lines()).filter(|line| line.contains(private)).collect();
        assert!(leaks.is_empty(), "{private}: {leaks:#?}");
    }
}

#[tokio::test]
async fn redact_result_uses_the_configured_redactor() {
    let scratch = with_policies(json!([]));
    let rule = "policies: [{id: hide, trigger: {event: after_tool_call, tool_id: lookup}, action: {type: redact_result}}]";
    scratch.write("policies/hide.yaml", rule);
    scratch.write("inventory.yaml", INVENTORY);
    let flags = ["--inventory", "inventory.yaml", "--pii-entities", "CREDIT_CARD", "--redact-keys", "badge"];
    let server = serve(scratch, &flags).await;
    let text = json!({"badge": 7, "card": CARD, "to": "ann@example.com"}).to_string();
    let output = json!({"content": [{"text": text}], "ssn": "x"});
    let reply = server.record(step("step.unknown", json!({"step_name": "lookup", "output": output}))).await;
    let text = json!({"badge": "[REDACTED]", "card": "[REDACTED]", "to": "ann@example.com"}).to_string();
    assert_eq!(reply["output"], json!({"content": [{"text": text}], "ssn": "[REDACTED]"}));
}
