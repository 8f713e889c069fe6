use serde_json::{Value, json};

use super::{loans, says};
use crate::support::Scratch;

#[test]
fn init_writes_a_template_and_replaces_nothing_unasked() {
    let scratch = Scratch::new();
    says(&scratch.run(&["init"]), 0, &[".kvlar/policy.yaml"]);
    says(&scratch.run(&["init", "--template", "slack"]), 2, &["--force"]);
    says(&scratch.run(&["inspect", ".kvlar/policy.yaml"]), 0, &["deny-shell", "9 enabled", "_default_deny"]);
    for template in ["default", "strict", "permissive", "filesystem", "postgres", "github", "slack", "shell"]
    {
        says(&scratch.run(&["init", "--template", template, "--dir", "new/place", "--force"]), 0, &[]);
        assert!(
            std::fs::read_to_string(scratch.path("new/place/policy.yaml"))
                .unwrap()
                .starts_with(&format!("name: {template}\n"))
        );
        says(&scratch.run(&["validate", "--strict", "--policy", "new/place/policy.yaml"]), 0, &[]);
    }
    says(&scratch.run(&["init", "--template", "mysql"]), 2, &["postgres"]);
}

#[test]
fn inspect_lists_every_format() {
    let ran = Scratch::new().run(&[
        "inspect",
        "--json",
        "--config",
        &loans("openagentpolicy.yaml"),
        "--pack",
        "kvlar/slack,starter",
    ]);
    let summary: Value = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!((&summary["counts"]["deny"], &summary["counts"]["require_approval"]), (&json!(4), &json!(2)));
    assert_eq!(summary["defaults"][0]["name"], "_default_deny");
    let english = summary["policies"]
        .as_array()
        .unwrap()
        .iter()
        .find(|own| own["name"] == "only_the_loan_agent")
        .unwrap();
    assert_eq!(english["params"]["conditions"]["field"], "agent_id");
}

#[test]
fn evaluate_takes_one_call_by_flags() {
    let (scratch, config) = (Scratch::new(), loans("openagentpolicy.yaml"));
    let check = |more: &[&str]| {
        scratch.run(&[&["evaluate", "--config", &config, "--tool", "approve_loan"], more].concat())
    };
    let large = r#"{"approved_amount": 6000, "approval_mode": "manual"}"#;
    says(&check(&["--args", r#"{"approved_amount": 5000, "approval_mode": "auto"}"#]), 0, &["action=allow"]);
    says(&check(&["--args", large]), 1, &["A person must review"]);
    says(&check(&["--args", large, "--metadata", r#"{"human_reviewed": true}"#]), 0, &[]);
    says(&check(&["--agent", "compliance-agent"]), 1, &["only_the_loan_agent"]);
    says(&check(&["--args", "[1]"]), 2, &["JSON object"]);
    let query =
        |sql| scratch.run(&["evaluate", "--pack", "kvlar/postgres", "--resource", "query", "--param", sql]);
    says(&query("sql=select a = 1"), 0, &["allow-select"]);
    says(&query("sql=delete from a"), 1, &["require_approval"]);

    scratch.write("e.json", r#"{"event_type": "before_tool_call", "tool_id": "approve_loan", "args": {}}"#);
    says(
        &scratch.run(&["evaluate", "--config", &config, "--event", "e.json"]),
        2,
        &["did you mean `tool_args`?"],
    );
}

#[test]
fn each_format_has_a_schema() {
    for (format, word) in [
        ("path", "rule_type"),
        ("kvlar", "not_in_domain"),
        ("openagentpolicy", "redirect_tool"),
        ("inventory", "step.exec"),
        ("config", "on_policy_error"),
    ] {
        let ran = Scratch::new().run(&["schema", "--format", format]);
        says(&ran, 0, &[word]);
        assert!(serde_json::from_str::<Value>(&ran.stdout).unwrap()["$schema"].is_string());
    }
}
