//! What the loader refuses in a current policy, and what it warns of.

use pathwarden::{Diagnostic, Loader};

use super::*;

/// The findings, and whether the file loads.
fn findings(file: &Value) -> (String, bool) {
    let text = |findings: &[Diagnostic]| findings.iter().map(ToString::to_string).collect();
    match Loader::new().load("rules.json", file.to_string()) {
        Ok(policies) => (text(policies.warnings()), true),
        Err(error) => (text(&error.errors), false),
    }
}

#[track_caller]
fn assert_says(file: Value, loads: bool, words: &[&str]) {
    let (said, has_loaded) = findings(&file);
    assert!(has_loaded == loads && words.iter().all(|word| said.contains(word)), "{file}: {said}");
}

fn gated(more: Value) -> Value {
    policy("step_requires_gate", with(json!({"target_kinds": ["step.exec"]}), more))
}

#[test]
fn an_error_names_the_cure_in_the_policys_own_words() {
    let field = |path| policy("field_not_empty", json!({"field": path}));
    for (policy, words) in [
        (gated(json!({"gate_result": "pass"})), &["`gate_decision`", "`scope`"][..]),
        (gated(json!({"within_seconds": 5})), &["leave it out", "`scope`"]),
        (gated(json!({"gate_kind": "manager"})), &["`gate_kind`", "human, guardrail"]),
        (gated(json!({"max_steps_since_gate": 0})), &["`max_steps_since_gate` must be at least 1"]),
        (gated(json!({"target_kinds": "step.exec"})), &["`target_kinds` must be a list"]),
        (policy("pii_in_request", json!({"patterns": ["x"]})), &["`scope`", "the same file"]),
        (policy("history_contains", json!({"kind": "step.exec"})), &["`count_attempts`"]),
        (policy("field_matches_regex", json!({"field": "verb", "pattern": "a(?=b)"})), &["look-around"]),
        (field("data.owner"), &["`properties.data.owner`"]),
        (field("amount"), &["`input.amount`"]),
        (field("output.text"), &["cannot be read"]),
        (with(field("owner"), json!({"enforcement_point": "agent_registration"})), &["`owner_id`"]),
        (
            support::policy("current_is", json!({"kind": "step.exec"})),
            &["`step_type`", "`enforcement_point`"],
        ),
        (with(support::taint_policy(), json!({"manifest_id": 1})), &["unknown key `manifest_id`"]),
    ] {
        assert_says(json!([policy]), false, words);
    }
}

#[test]
fn what_cannot_open_a_hole_is_only_a_warning() {
    let inner = json!({"rule_type": "current_is", "params": {"kind": "step.exec"}, "note": "x"});
    let filtered = json!({"kind": "step.exec", "property_filter": {"input.force": true}});
    for (policy, words) in [
        (gated(json!({"_comment": "why"})), "`_comment`"),
        (policy("not", json!({"condition": inner})), "`note`"),
        (policy("current_is", filtered), "`properties.input.force`"),
        (policy("step_directly_preceded_by", json!({"required_kind": "step.gate"})), "`deny`"),
        (with(gated(json!({})), json!({"risk_classification": "low"})), "every agent"),
        (with(gated(json!({})), json!({"enabled": false})), "`enabled: false`"),
        (with(gated(json!({})), json!({"agent_id": "a"})), "`agent_id`"),
    ] {
        assert_says(json!({"name": "m", "policies": [policy]}), true, &[words]);
    }
    assert_says(json!({"author": "x", "policies": [gated(json!({}))]}), true, &["`author`"]);
    assert_says(
        json!({"author": "x", "policies": [gated(json!({})), support::taint_policy()]}),
        false,
        &["`author`"],
    );
    assert_eq!(findings(&json!([gated(json!({"gate_kind": null}))])), (String::new(), true));
}
