//! Policies of one dialect, and steps of the other.

use super::*;

fn earlier(kind: &str) -> Value {
    support::step(kind, json!({}))
}

fn no_messages() -> Value {
    policy("execution_max_steps", json!({"kind": "step.message", "max_steps": 0}))
}

#[tokio::test]
async fn to_an_earlier_policy_a_blocked_step_is_not_there() {
    let server = open(json!([
        no_messages(),
        support::policy("step_requires_gate", json!({"target_step_types": ["step.exec"], "within_steps": 1})),
        support::policy("cross_execution_rate_limit", json!({"step_type": "step.message", "max_count": 1, "window_minutes": 9})),
        support::policy("step_not_after", json!({"target_step_types": ["step.model"], "forbidden_predecessor_step_types": ["step.message", "step.gate"]})),
    ]))
    .await;
    let send = async || {
        assert_eq!(violated(&server.evaluate(bare("step.message POST")).await), ["execution_max_steps"])
    };
    send().await;
    assert!(passes(&server, bare("step.model")).await);
    server.record(step("step.gate", json!({"properties": {"guard": {"result": "pass"}}}))).await;
    send().await;
    assert!(passes(&server, bare("step.exec")).await);
    // A reason still gives the number that the step was recorded under.
    assert_eq!(server.evaluate(earlier("step.model")).await["policies"][3]["violation_details"]["step"], 3);
}

#[tokio::test]
async fn to_an_earlier_policy_an_abandoned_step_is_still_in_flight() {
    let server = open(json!([
        support::policy(
            "step_requires_predecessor",
            json!({"required_step_type": "step.gate", "target_step_types": ["step.exec"]})
        ),
        support::policy(
            "step_not_after",
            json!({"target_step_types": ["step.exec"], "forbidden_predecessor_step_types": ["step.gate"]})
        ),
    ]))
    .await;
    server.evaluate(bare("step.gate")).await;
    server.record(bare("task.end")).await;
    assert_eq!(
        violated(&server.evaluate(earlier("step.exec")).await),
        ["step_requires_predecessor", "step_not_after"]
    );
}

#[tokio::test]
async fn a_command_is_found_in_the_other_dialects_shape() {
    let no_halt = |field| json!({"condition": {"rule_type": "field_matches_regex", "params": {"field": field, "pattern": "halt"}}});
    let named = |policy, name| with(policy, json!({"name": name}));
    let server = open(json!([
        named(policy("not", no_halt("properties.command")), "current"),
        named(support::policy("not", no_halt("exec.command")), "earlier"),
        support::policy("expression", json!({"expression": "step.properties.exec.command != 'halt'", "target_step_types": ["step.exec"]})),
    ]))
    .await;
    for step in [
        step("step.exec", json!({"properties": {"command": "halt"}})),
        support::step("step.exec", json!({"properties": {"exec": {"command": "halt"}}})),
    ] {
        assert_eq!(objections(&server, step, json!({})).await, ["current", "earlier", "expression"]);
    }
    assert!(passes(&server, step("step.exec", json!({"properties": {"command": "date"}}))).await);
}

#[tokio::test]
async fn only_the_result_of_a_current_policy_names_its_rule_and_manifest() {
    let from_platform =
        with(no_messages(), json!({"manifest_id": 7, "manifest_name": "mail", "effect": "deny"}));
    let server = open(json!([from_platform, support::taint_policy()])).await;
    let results = server.evaluate(earlier("step.model")).await["policies"].take();
    let members = ["rule_type", "manifest_id", "manifest_name"];
    assert_eq!(
        members.map(|key| &results[0][key]),
        [&json!("execution_max_steps"), &json!(7), &json!("mail")]
    );
    assert_eq!(members.map(|key| results[1].get(key)), [None; 3]);
}

#[tokio::test]
async fn an_earlier_step_may_be_reported_after_it_was_abandoned() {
    let server = open(json!([no_messages()])).await;
    let late = support::step("step.exec", json!({"action_id": "late"}));
    server.post("/evaluate", json!({"intended": late, "hold": true})).await.ok();
    assert_eq!(server.record(bare("task.end")).await["seq"], 3);
    for _retry in 0..2 {
        assert_eq!(server.record(late.clone()).await["step"], 4);
    }
    assert!(passes(&server, earlier("step.model")).await);
}
