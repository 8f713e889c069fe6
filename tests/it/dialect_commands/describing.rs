//! `validate`, `inspect`, `rules`, `schema` and `inventory generate`.

use serde_json::{Value, json};

use super::{current, earlier_taint, exec_needs_gate, lines, plain, policy, scratch_with, stdout};
use crate::support::Scratch;

fn printed(scratch: &Scratch, args: &[&str]) -> Value {
    serde_json::from_str(&stdout(scratch.run(args))).unwrap()
}

#[test]
fn a_mixed_file_is_validated_and_inspected() {
    let scratch = scratch_with(json!({"name": "mixed", "policies": [exec_needs_gate(), earlier_taint()]}));
    assert_eq!(stdout(scratch.run(&["validate", "--strict", "p.json"])), "p.json: ok, 2 policies\n");
    let text = stdout(scratch.run(&["inspect", "p.json"]));
    let marked: Vec<_> = text.lines().filter(|line| line.ends_with("current dialect")).collect();
    assert!(marked.len() == 1 && marked[0].contains("gated"), "{text}");
    assert_eq!(printed(&scratch, &["inspect", "--json", "p.json"])["policies"][0]["dialect"], "current");
}

#[test]
fn rules_are_listed_by_dialect_and_each_current_example_loads() {
    let scratch = Scratch::new();
    let run = |flags: &[&str]| scratch.run(&[&["rules"], flags].concat());
    assert_eq!(stdout(run(&[])), stdout(run(&["--dialect", "earlier"])));
    let rules = printed(&scratch, &["rules", "--dialect", "current", "--json"]);
    assert!(!rules.to_string().contains("step_type"), "{rules:#}");
    let example = |rule: &Value| {
        let name = rule["name"].as_str().unwrap();
        policy(name, name, rule["example_params"].clone())
    };
    scratch.write("p.json", rules.as_array().unwrap().iter().map(example).collect::<Value>().to_string());
    assert!(stdout(scratch.run(&["validate", "p.json"])).ends_with("ok, 25 policies\n"));

    let of_agents = stdout(run(&["--dialect", "current", "--scope", "agent_registration"]));
    assert!(of_agents.contains("field_not_empty") && !of_agents.contains("step_requires_gate"));
    assert!(stdout(run(&["--dialect", "current", "step_requires_gate"])).contains("gate_kind"));
    assert!(run(&["--dialect", "current", "pii_in_request"]).stderr.contains("only the earlier dialect"));
}

#[test]
fn the_schema_gives_each_dialect_its_own_keys_and_parameters() {
    let schema = printed(&Scratch::new(), &["schema"]);
    for (prefix, own, other) in [
        ("", ["\"scope\"", "target_step_types", "pii_in_request"], ["enforcement_point", "target_kinds"]),
        (
            "current_",
            ["enforcement_point", "target_kinds", "manifest_id"],
            ["\"scope\"", "target_step_types"],
        ),
    ] {
        let text =
            ["policy", "condition"].map(|name| schema["definitions"][format!("{prefix}{name}")].to_string());
        let text = text.concat();
        assert!(own.iter().all(|word| text.contains(word)), "{prefix}");
        assert!(!other.iter().any(|word| text.contains(word)), "{prefix}");
        assert_eq!(
            text.matches("#/definitions/").count(),
            text.matches(&format!("/{prefix}condition")).count()
        );
    }
}

#[test]
fn an_inventory_is_drafted_from_current_steps() {
    let scratch = Scratch::new();
    let named = |kind, name| current(kind, json!({"step_name": name, "input": {"id": 7}}));
    let steps = [
        plain("task.start"),
        plain("step.model"),
        named("step.resource GET", "fetch"),
        named("step.credential GET", "vault"),
        named("step.credential DELETE", "vault"),
        named("step.credential POST", "mint"),
    ];
    scratch.write("trace.jsonl", lines(&steps));
    stdout(scratch.run(&["inventory", "generate", "trace.jsonl", "-o", "tools.json"]));
    let draft: Value = serde_json::from_slice(&std::fs::read(scratch.path("tools.json")).unwrap()).unwrap();
    let tools = draft["tools"].as_array().unwrap().iter().map(|tool| json!([tool["id"], tool["step_type"]]));
    assert_eq!(
        tools.collect::<Value>(),
        json!([["fetch", "step.resource"], ["mint", null], ["vault", null]])
    );
    stdout(scratch.run(&["inventory", "validate", "tools.json"]));
}
