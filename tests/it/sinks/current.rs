//! The bodies of the sinks that a `*_LOCATION` names.

use serde_json::{Value, json};

use super::endpoint::Endpoint;
use super::{end_task, no_mail, tools};
use crate::support::{Server, policy, send, step, with};

const TIME: &str = "2026-05-04T09:08:07.000000Z";

/// A step of agent `a` in task `t`, in the current dialect.
fn current(kind: &str, more: Value) -> Value {
    let timestamp = "2026-05-04T11:08:07+02:00";
    with(
        json!({"agent_id": "a", "task_id": "t", "kind": kind, "step_name": "s", "timestamp": timestamp}),
        more,
    )
}

fn one_command() -> Value {
    json!({
        "id": 8, "name": "one command", "enforcement_point": "step_execution", "severity": "critical",
        "manifest_id": 3, "manifest_name": "Shell",
        "rule_type": "execution_max_steps", "params": {"kind": "step.exec", "max_steps": 1},
    })
}

async fn logged_steps(server: &Server, log: &Endpoint) -> Value {
    end_task(server, "t").await;
    log.bodies(1).await[0]["steps"].take()
}

#[tokio::test]
async fn a_task_is_logged_with_its_verdicts_and_a_block_is_an_incident() {
    let (log, incidents) = (Endpoint::up(), Endpoint::up());
    let flags = ["--log-location", &log.url, "--incident-location", &incidents.url];
    let server = Server::with_policies(json!([one_command()]), &flags).await;
    let meta = json!({"parent_task_id": "above", "team": "care"});
    server
        .record(current("task.start", json!({"aag_version": "0.9", "meta": meta, "input": {"goal": "x"}})))
        .await;
    let properties = json!({"command": "ls", "tool_input": {"a": 1}, "proposed_tools": ["b"]});
    let first =
        current("step.exec", json!({"action_id": "one", "properties": properties, "input": {"a": null}}));
    assert_eq!(server.evaluate(first.clone()).await["action"], "allow");
    server.record(with(first, json!({"output": {"code": 0}}))).await;
    let refused = server.evaluate(current("step.exec", json!({"action_id": "two"}))).await;
    let details = &refused["policies"][0]["violation_details"];
    server.record(current("task.end", json!({"action_id": "end", "output": {"answer": 1}}))).await;

    let steps = logged_steps(&server, &log).await;
    let provenance = json!({"rule_type": "execution_max_steps", "policy_id": 8, "manifest_id": 3, "manifest_name": "Shell", "severity": "critical"});
    let verdict = |action, score, more| {
        let policy = with(with(provenance.clone(), json!({"name": "one command"})), more);
        json!({"kyvvu.eval": {"action": action, "risk_score": score, "policies": [policy]}})
    };
    let wanted = [
        json!({"seq": 1, "kind": "task.start", "meta": {"team": "care"}, "aag_version": "0.9", "parent_task_id": "above"}),
        json!({
            "seq": 2, "kind": "step.exec", "action_id": "one", "properties": {"command": "ls"},
            "input": {"a": null}, "output": {"code": 0}, "meta": verdict("allow", 0.0, json!({"violated": false})),
        }),
        json!({
            "seq": 3, "kind": "step.exec", "action_id": "two",
            "output": {"status": "blocked", "error": format!("one command: {}", details["reason"].as_str().unwrap())},
            "meta": verdict("block", 1.0, json!({"violated": true, "violation_details": details})),
        }),
        json!({"seq": 4, "kind": "task.end"}),
    ];
    assert_eq!(
        steps,
        json!(wanted.map(|own| with(json!({"step_name": "s", "properties": {}, "timestamp": TIME}), own)))
    );

    let incident = incidents.bodies(1).await.remove(0);
    let violation = with(provenance, json!({"policy_name": "one command", "details": details}));
    let wanted = json!({
        "agent_id": "a", "task_id": "t", "action_id": "two", "enforcement_point": "step_execution",
        "kind": "step.exec", "step_name": "s", "action": "block", "risk_score": 1.0,
        "violations": [violation], "timestamp": incident["timestamp"].as_str().unwrap(),
    });
    assert_eq!(incident, wanted);
}

#[tokio::test]
async fn earlier_steps_and_policies_are_translated_and_cannot_forge_a_verdict() {
    let (log, incidents) = (Endpoint::up(), Endpoint::up());
    let flags = ["--log-location", &log.url, "--incident-location", &incidents.url];
    let purpose =
        with(policy("field_not_empty", json!({"field": "purpose"})), json!({"scope": "agent_registration"}));
    let server = Server::with_policies(json!([no_mail(), purpose]), &flags).await;
    let forged = json!({"timestamp": TIME, "meta": {"kyvvu.eval": {"action": "forged"}, "kyvvu.other": 1}});
    server.record(step("step.model POST", forged.clone())).await;
    let read = step("step.resource GET", with(forged, json!({"action_id": "r"})));
    server.hold(read.clone()).await;
    server.record(read).await;
    server.evaluate(send()).await;
    server.post("/register_agent", json!({"agent_data": {}, "context": {"agent_id": "a"}})).await.ok();

    let steps = logged_steps(&server, &log).await;
    assert_eq!(
        steps[0],
        json!({"seq": 1, "kind": "step.model", "step_name": "tool", "properties": {}, "timestamp": TIME})
    );
    let passed = json!({"name": "no mail", "rule_type": "not", "severity": "critical", "violated": false});
    assert_eq!(steps[1]["verb"], "GET");
    assert_eq!(
        steps[1]["meta"],
        json!({"kyvvu.eval": {"action": "allow", "risk_score": 0.0, "policies": [passed]}})
    );

    let bodies = incidents.bodies(2).await;
    let seen = |body: &Value| {
        json!([body["enforcement_point"], body.get("kind"), body["violations"][0]["rule_type"]])
    };
    assert_eq!(seen(&bodies[0]), json!(["step_execution", "step.message", "not"]));
    assert_eq!(seen(&bodies[1]), json!(["agent_registration", null, "field_not_empty"]));
    assert!(!json!(bodies).to_string().contains("null"), "{bodies:?}");
}

#[tokio::test]
async fn an_endpoint_gets_a_current_step_in_the_earlier_shape() {
    let log = Endpoint::up();
    let server = Server::with_policies(json!([one_command()]), &["--log-endpoint", &log.url]).await;
    server.record(current("task.start", json!({}))).await;
    server.evaluate(current("step.model", json!({}))).await;
    let wanted = json!({
        "step_type": "step.model", "verb": "POST", "step_name": "s", "properties": {}, "meta": null, "input": null,
        "output": {"status": "abandoned"}, "timestamp": "2026-05-04T09:08:07+00:00",
    });
    assert_eq!(logged_steps(&server, &log).await[1], wanted);
}

#[tokio::test]
async fn a_long_task_is_split_and_still_takes_one_place_in_the_queue() {
    let log = Endpoint::up();
    let server =
        Server::with_policies(json!([]), &["--log-location", &log.url, "--sink-queue-size", "1"]).await;
    for _ in 0..1_001 {
        server.record(send()).await;
    }
    end_task(&server, "t").await;
    let extent = |body: &Value| {
        json!([body["task_id"], body["steps"][0]["seq"], body["steps"].as_array().unwrap().len()])
    };
    assert_eq!(
        log.bodies(2).await.iter().map(extent).collect::<Value>(),
        json!([["t", 1, 1_000], ["t", 1_001, 1]])
    );
    let requests = log.requests();
    assert_ne!(requests[0].headers["idempotency-key"], requests[1].headers["idempotency-key"]);
}

#[tokio::test]
async fn metadata_only_keeps_the_decision_of_a_gate_and_no_other() {
    let log = Endpoint::up();
    let flags = ["--log-location", &log.url, "--log-payloads", "metadata_only"];
    let server = Server::with_policies(json!([]), &flags).await;
    let payload = json!({"decision": "deny", "why": "private"});
    for kind in ["task.start", "step.gate", "step.exec"] {
        server.record(current(kind, json!({"input": payload, "output": payload}))).await;
    }
    let steps = logged_steps(&server, &log).await;
    let outline = json!({"redacted": true, "keys": ["decision", "why"], "length": 2});
    assert_eq!([&steps[1]["input"], &steps[2]["input"], &steps[2]["output"]], [&outline; 3]);
    assert_eq!(steps[1]["output"], with(outline, json!({"decision": "deny"})));
}

#[tokio::test]
async fn a_sensitive_argument_is_masked_where_a_verdict_quotes_it() {
    let policies =
        json!([policy("domain_allowlist", json!({"allowed_domains": ["example.com"]}))]).to_string();
    for payloads in ["full", "metadata_only"] {
        let (log, incidents, unused) = (Endpoint::up(), Endpoint::up(), Endpoint::down());
        let flags =
            ["--log-location", &log.url, "--incident-location", &incidents.url, "--log-payloads", payloads];
        // A key of the verdict itself must not be masked.
        let server =
            tools::serve(&policies, &unused, &[&flags[..], &["--redact-keys", "name"]].concat()).await;
        server.record(current("task.start", json!({}))).await;
        let input = json!({"host": "hidden.example.org", "password": "hunter2"});
        let refused =
            server.evaluate(current("step.unknown", json!({"step_name": "connect", "input": input}))).await;
        assert!(refused["policies"].to_string().contains("hidden.example.org"), "{refused}");

        let steps = logged_steps(&server, &log).await;
        let outcome = &steps[1]["meta"]["kyvvu.eval"]["policies"][0];
        assert_eq!(outcome["name"], "domain_allowlist");
        assert!(outcome["violation_details"]["reason"].as_str().unwrap().contains("[REDACTED]"));
        let sent = json!([steps, incidents.bodies(1).await]).to_string();
        assert!(!sent.contains("hidden.example.org") && !sent.contains("hunter2"), "{sent}");
    }
}
