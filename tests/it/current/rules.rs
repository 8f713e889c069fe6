//! What the rules mean in the current dialect, where that differs from the earlier one.

use super::*;

fn failed() -> Value {
    json!({"status": "failed", "decision": "pass"})
}

#[tokio::test]
async fn an_attempt_opens_no_gate_and_still_ages_one() {
    let params = json!({"target_kinds": ["step.exec"], "gate_kind": "human", "max_steps_since_gate": 2});
    let server = open(json!([policy("step_requires_gate", params)])).await;
    for output in [failed(), json!({"decision": "deny"}), json!({})] {
        server.record(gate(output)).await;
        assert!(!passes(&server, bare("step.exec")).await);
    }
    server.record(gate(json!({"decision": "pass"}))).await;
    server.record(step("step.model", json!({"output": failed()}))).await;
    assert!(passes(&server, bare("step.exec")).await);
    server.evaluate(bare("step.model")).await;
    assert!(!passes(&server, bare("step.exec")).await);
}

#[tokio::test]
async fn a_tools_own_status_makes_no_attempt() {
    let read = json!({"rule_type": "history_contains", "params": {"kind": "step.resource", "count_attempts": false}});
    let server = open(json!([policy("not", json!({"condition": read}))])).await;
    let read = step("step.resource GET", json!({"output": failed()}));
    server.record(read.clone()).await;
    assert!(passes(&server, bare("step.model")).await);
    server.record(with(read, json!({"meta": {"pathwarden.done": true}}))).await;
    assert!(!passes(&server, bare("step.model")).await);
}

#[tokio::test]
async fn a_step_in_flight_has_no_output() {
    let params = json!({"taint_kind": "step.model", "taint_output_filter": {"scan.clean": null}, "target_kinds": ["step.exec"]});
    let server = open(json!([policy("tainted_path_block", params)])).await;
    let scanned = step("step.model", json!({"action_id": "m", "output": {"scan": {"clean": true}}}));
    server.evaluate(scanned.clone()).await;
    assert!(!passes(&server, bare("step.exec")).await);
    server.record(scanned).await;
    assert!(passes(&server, bare("step.exec")).await);
}

#[tokio::test]
async fn a_class_means_that_class_or_above() {
    let never = |class: &str| {
        with(
            policy("field_not_empty", json!({"field": "verb"})),
            json!({"name": class, "risk_classification": class}),
        )
    };
    let server = open(json!([never("minimal"), never("High"), never("odd")])).await;
    for (class, wanted) in [
        (json!("unclassified"), &["odd"][..]),
        (json!("Limited"), &["minimal", "odd"]),
        (json!("unacceptable"), &["minimal", "High", "odd"]),
        (json!("severe"), &["minimal", "High", "odd"]),
        (Value::Null, &["minimal", "High", "odd"]),
    ] {
        assert_eq!(
            objections(&server, bare("step.exec"), json!({"risk_classification": class})).await,
            wanted,
            "{class}"
        );
    }
}

#[tokio::test]
async fn a_target_needs_a_listed_host() {
    let params =
        json!({"allowed_domains": ["https://Corp.test/", "0.0.7"], "target_kinds": ["step.resource"]});
    let server = open(json!([policy("domain_allowlist", params)])).await;
    for (target, wanted) in [
        (json!({"host": "files.corp.test:8443"}), true),
        (json!({"host": "corp.test", "url": "https://other.test"}), true),
        (json!({"url": "https://corp.test"}), false),
        (json!({"host": "10.0.0.7"}), false),
        (json!({"host": ["corp.test"]}), false),
    ] {
        let read = step("step.resource GET", json!({"properties": {"target": target}}));
        assert_eq!(passes(&server, read).await, wanted, "{target}");
    }
    assert!(passes(&server, bare("step.model")).await);
}

#[tokio::test]
async fn a_pattern_is_searched_for_in_pythons_text() {
    let params = json!({"field": "input.options", "pattern": r"'force': True|\s-f$"});
    let server = open(json!([policy(
        "not",
        json!({"condition": {"rule_type": "field_matches_regex", "params": params}})
    )]))
    .await;
    for (options, wanted) in
        [(json!({"force": true}), false), (json!("push\t-f"), false), (json!({"force": false}), true)]
    {
        assert_eq!(
            passes(&server, step("step.exec", json!({"input": {"options": options}}))).await,
            wanted,
            "{options}"
        );
    }
}

#[tokio::test]
async fn an_amount_counts_however_python_would_spell_it() {
    let budget =
        policy("usage_budget", json!({"kind": "step.model", "property_path": "cost", "budget": 500}));
    let server = open(json!([budget])).await;
    for (cost, fits) in [("2_000", false), ("９００", false), ("4_0", true)] {
        assert_eq!(passes(&server, step("step.model", json!({"properties": {"cost": cost}}))).await, fits);
    }
}
