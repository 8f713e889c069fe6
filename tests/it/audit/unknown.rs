//! `backtest` where the log lacks what a policy reads.

use serde_json::{Value, json};

use super::{LOG, Trail, leak, stop};
use crate::support::{policy, send, step, taint_policy, with};

fn pii(pattern: &str) -> Value {
    policy("pii_in_request", json!({"patterns": [pattern]}))
}

#[tokio::test]
async fn a_masked_value_is_unknown_only_to_a_changed_policy_that_reads_it() {
    let (trail, old) = (Trail::new(), pii("@example.com"));
    let server = trail.serve(json!([old]), &["--pii-engine", "regex"]).await;
    for (name, text, action) in [
        ("own", "to ada@example.com", "block"),
        ("other", "to b@example.org", "allow"),
        ("none", "hi", "allow"),
    ] {
        let mail = with(send(), json!({"step_name": name, "input": {"text": text, "size": 1}}));
        assert_eq!(server.evaluate(mail).await["action"], action);
    }
    stop(server).await;

    assert_eq!(trail.changes_under(json!([old])), [""; 0]);
    let reads = |field| policy("field_in_list", json!({"field": field, "values": ["hi"]}));
    assert_eq!(
        trail.changes_under(json!([old, reads("input.size")])),
        ["other allow block field_in_list", "none allow block field_in_list"]
    );
    // The first call is blocked whatever the new policy would say.
    assert_eq!(trail.changes_under(json!([old, reads("text")])), ["other allow unknown field_in_list"]);
    let expected = ["own block unknown pii_in_request", "other allow unknown pii_in_request"];
    assert_eq!(trail.changes_under(json!([pii("@example")])), expected);

    let code = |flags: &[&str]| {
        trail.0.run(&[&["backtest", "-f", LOG, "--policies", "new.json"], flags].concat()).code
    };
    assert_eq!(
        [code(&["--fail-on-change"]), code(&["--fail-on-change", "--allow-unknown"])],
        [Some(1), Some(0)]
    );
}

#[tokio::test]
async fn a_taint_or_a_sum_over_a_masked_value_is_unknown_for_the_rest_of_its_task() {
    let budget = |budget| {
        policy(
            "usage_budget",
            json!({"step_type": "step.model", "property_path": "usage.cost", "budget": budget}),
        )
    };
    let trail = Trail::new();
    let server =
        trail.serve(json!([taint_policy(), budget(5)]), &["--redact-keys", "classification,cost"]).await;
    leak(&server).await;
    server.record(step("step.model", json!({"properties": {"usage": {"cost": 9}}}))).await;
    assert_eq!(server.evaluate(step("step.model", json!({}))).await["action"], "block");
    let child = json!({"task_id": "child", "inherit": true, "meta": {"parent_task_id": "t"}});
    server.record(step("task.start", child)).await;
    server.post("/end_task", json!({"task_id": "t"})).await.ok();
    assert_eq!(server.evaluate(with(send(), json!({"task_id": "child"}))).await["action"], "block");
    server.evaluate(send()).await;
    stop(server).await;

    assert_eq!(trail.changes_under(json!([budget(5), taint_policy()])), [""; 0]);
    assert_eq!(trail.changes_under(json!([taint_policy(), budget(50)])), ["tool block unknown usage_budget"]);
    let other = with(taint_policy(), json!({"name": "other"}));
    assert_eq!(trail.changes_under(json!([other, budget(5)])), ["send block unknown other"; 2]);
}

#[tokio::test]
async fn a_tool_rule_that_reads_a_masked_argument_is_unknown_unless_an_earlier_rule_decides() {
    let tools = |pattern: &str| {
        let rules = json!([
            {"id": "ping", "match_on": {"resources": ["ping"]}, "effect": {"type": "allow"}},
            {"id": "weak", "match_on": {"parameters": {"password": pattern}}, "effect": {"type": "deny", "reason": "weak"}},
        ]);
        json!({"name": "tools", "version": "1", "default_outcome": "allow", "rules": rules})
    };
    let trail = Trail::new();
    let server = trail.serve(tools("^123"), &[]).await;
    for name in ["ping", "login"] {
        server
            .evaluate(step("step.unknown", json!({"step_name": name, "input": {"password": "1234"}})))
            .await;
    }
    stop(server).await;
    assert_eq!(trail.changes_under(tools("^123")), [""; 0]);
    assert_eq!(trail.changes_under(tools("^abc")), ["login block unknown weak"]);
}

#[tokio::test]
async fn a_task_whose_earlier_steps_are_not_in_the_log_is_unknown() {
    let trail = Trail::new();
    let server = trail.serve(json!([taint_policy()]), &[]).await;
    leak(&server).await;
    stop(server).await;
    let kept: String =
        trail.text().split_inclusive('\n').filter(|line| !line.contains(r#""event":"step""#)).collect();
    trail.0.write(LOG, kept);

    assert_eq!(trail.changes_under(json!([taint_policy()])), [""; 0]);
    assert_eq!(
        trail.changes_under(json!([with(taint_policy(), json!({"name": "new"}))])),
        ["send block unknown new"]
    );
}
