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
async fn a_compound_reads_what_its_parts_do_and_a_rule_that_does_not_say_reads_everything() {
    let trail = Trail::new();
    let server = trail.serve(json!([taint_policy()]), &["--pii-engine", "regex"]).await;
    server.evaluate(with(send(), json!({"input": {"text": "to ada@example.com", "size": 1}}))).await;
    stop(server).await;

    let filled = |field| json!({"rule_type": "field_not_empty", "params": {"field": field}});
    let beside_size = |other: Value| {
        let conditions = json!({"conditions": [other, filled("input.size")]});
        trail.changes_under(json!([policy("all_of", conditions)]))
    };
    assert_eq!(beside_size(filled("step_name")), [""; 0]);
    assert_eq!(beside_size(filled("input.text")), ["send allow unknown all_of"]);
    let expression = json!({"rule_type": "expression", "params": {"expression": "step.input.size == 1"}});
    assert_eq!(beside_size(expression), ["send allow unknown all_of"]);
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
            {"id": "other", "match_on": {"resources": ["other"], "parameters": {"password": "."}}, "effect": {"type": "allow"}},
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

#[tokio::test]
async fn a_limit_across_tasks_is_unknown_for_its_window_after_a_restart() {
    let limit = |max_count| {
        let params = json!({"step_type": "step.message", "max_count": max_count, "window_minutes": 60});
        json!([policy("cross_execution_rate_limit", params)])
    };
    let trail = Trail::new();
    for run in ["first", "second"] {
        let server = trail.serve(limit(1), &[]).await;
        server.record(with(send(), json!({"task_id": run}))).await;
        assert_eq!(server.evaluate(with(send(), json!({"step_name": run}))).await["action"], "block");
        stop(server).await;
    }
    assert_eq!(trail.changes_under(limit(1)), [""; 0]);
    let expected =
        ["first block allow cross_execution_rate_limit", "second block unknown cross_execution_rate_limit"];
    assert_eq!(trail.changes_under(limit(2)), expected);
}

#[tokio::test]
async fn a_rewrite_and_a_rule_after_the_call_are_compared_through_their_masks() {
    let policies = |cap: u32, leak: &str| {
        json!({"policies": [
            {
                "id": "cap", "trigger": {"event": "before_tool_call", "tool_id": "pay"},
                "conditions": {"field": "tool_args.amount", "operator": ">", "value": 100},
                "action": {"type": "modify_args", "set": {"amount": cap}},
            },
            {
                "id": "leak", "trigger": {"event": "after_tool_call"},
                "conditions": {"field": "tool_result.secret", "operator": "contains", "value": leak},
                "action": {"type": "warn", "message": "leaked"},
            },
        ]})
    };
    let trail = Trail::new();
    // The mask itself would violate this one, and so hide the rewrite.
    let guard = trail.policies("guard.json", &json!([pii("[A-Z]{8}")]));
    let server = trail.serve(policies(100, "abc"), &["--policies", &guard]).await;
    let pay = step("step.unknown", json!({"step_name": "pay", "input": {"amount": 500, "token": "t0k"}}));
    for (accepts, action) in [(true, "allow"), (false, "block")] {
        let body = json!({"intended": pay, "hold": true, "accepts_obligations": accepts});
        assert_eq!(server.post("/evaluate", body).await.ok()["action"], action);
    }
    server.record(with(pay, json!({"output": {"secret": "abc"}}))).await;
    stop(server).await;

    assert!(!trail.text().contains("t0k"));
    assert_eq!(trail.backtest(&["--policies", "old.json,guard.json"]).1["unchanged"], 3);
    assert_eq!(trail.changes_under(policies(100, "abc")), [""; 0]);
    assert_eq!(
        trail.changes_under(policies(50, "xyz")),
        ["pay rewrite rewrite cap", "pay warn unknown leak"]
    );
}
