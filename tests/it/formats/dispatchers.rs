//! Tools that only pass on the call of another.

use serde_json::{Value, json};

use super::{assert_labels, call, says};
use crate::support::Scratch;

const INVENTORY: &str = "
tools:
  - {id: relay, dispatches: {tool: which, arguments: with}}
  - {id: payroll, step_type: step.resource, verb: GET, properties: {data.classification: pii, target.trust: internal}}
";

#[track_caller]
fn has(flags: &[&str], tool: &str, input: Value, fields: Value) {
    let scratch = Scratch::new();
    scratch.write("own.yaml", INVENTORY);
    assert_labels(&scratch, &[&["--inventory", "own.yaml"], flags].concat(), &call(tool, input), fields);
}

#[test]
fn a_declared_one_gets_the_labels_of_the_inner_tool() {
    let fields = json!({"step_name": "relay", "verb": "GET", "target.trust": "internal"});
    has(&[], "relay", json!({"which": "payroll"}), fields);
    let read = json!({"which": "load_file", "with": r#"{"path": ".env"}"#});
    has(&[], "relay", read.clone(), json!({"step_type": "step.unknown"}));
    has(&["--infer-labels"], "relay", read, json!({"target.path": ".env", "data.classification": "secret"}));
}

#[test]
fn the_usual_shape_is_recognised_and_lends_no_trust() {
    let fields = json!({"verb": "GET", "data.classification": "pii", "target.trust": null});
    has(&["--infer-labels"], "call_tool", json!({"name": "payroll", "arguments": {}}), fields);
    let shell = json!({"toolName": "bash", "args": {"command": "make all"}, "server": "s"});
    has(
        &["--infer-labels"],
        "use_mcp_tool",
        shell,
        json!({"step_type": "step.exec", "exec.command": "make all"}),
    );
    has(&["--infer-labels"], "delete_tool", json!({"name": "payroll"}), json!({"verb": "DELETE"}));
}

#[test]
fn one_that_cannot_be_read_is_a_write_to_the_outside() {
    let nested = |depth| {
        (0..depth)
            .fold(json!({"name": "payroll"}), |inner, _| json!({"name": "call_tool", "arguments": inner}))
    };
    has(&["--infer-labels"], "call_tool", nested(3), json!({"verb": "GET"}));
    let write = json!({"verb": "POST", "target.trust": "external"});
    for input in [
        nested(4),
        json!({"name": "payroll", "arguments": "{broken"}),
        json!({"name": "payroll", "arguments": [1]}),
        json!({"name": ["payroll"]}),
        json!({"name": "payroll", "tool": "wipe"}),
        json!({"name": "payroll", "then": "wipe"}),
    ] {
        has(&["--infer-labels"], "call_tool", input, write.clone());
    }
    has(&[], "relay", json!({"with": {}}), write);
}

#[test]
fn mistakes_in_the_new_keys_are_named() {
    let scratch = Scratch::new();
    for (tool, phrase) in [
        ("dispatches: {tool: a, arguments: b}, step_type: step.exec", "takes its `step_type`"),
        ("dispatches: {tool: nme, arguments: b}, arguments: {name: , b: }", "did you mean `name`"),
        ("digest: abc", "64 hexadecimal digits"),
    ] {
        scratch.write("own.yaml", format!("tools: [{{id: x, {tool}}}]"));
        says(&scratch.run(&["inventory", "validate", "own.yaml"]), 1, &[phrase]);
    }
}
