//! Kvlar and openagentpolicy files, the inventory, and the commands that write and read them.

mod builtin;
mod coercion;
mod commands;
mod compile;
mod dispatchers;
mod inventory;
mod kvlar;
mod mock;
mod openagentpolicy;
mod service;

use serde_json::{Value, json};

use crate::support::{Ran, Scratch, policy, repository, step, violated, with};

/// A bare call of `tool`, as an MCP proxy would send it.
fn call(tool: &str, input: Value) -> Value {
    step("step.unknown", json!({"step_name": tool, "input": input}))
}

/// A file of the loan example.
fn loans(name: &str) -> String {
    repository("examples/tools/loans").join(name).to_str().unwrap().into()
}

/// An openagentpolicy policy that runs before any call, with the members of `more` set over its own.
fn before(id: &str, action: &str, more: Value) -> Value {
    with(json!({"id": id, "trigger": {"event": "before_tool_call"}, "action": {"type": action}}), more)
}

fn leaf(field: &str, operator: &str, value: Value) -> Value {
    json!({"field": field, "operator": operator, "value": value})
}

/// The result of `evaluate` for a step or an event.
#[track_caller]
fn judge(scratch: &Scratch, flags: &[&str], question: &Value) -> Value {
    scratch.write(".question.json", question.to_string());
    let ran = scratch.run(&[&["evaluate", ".question.json", "--json"], flags].concat());
    let result = serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"));
    with(result, json!({"exit": ran.code}))
}

/// Asserts that under `flags` a path policy sees each field of `step` with its value.
#[track_caller]
fn assert_labels(scratch: &Scratch, flags: &[&str], step: &Value, fields: Value) {
    let equals = |(field, value): (&String, &Value)| {
        with(policy("field_in_list", json!({"field": field, "values": [value]})), json!({"name": field}))
    };
    scratch
        .write("labels.json", Value::from_iter(fields.as_object().unwrap().iter().map(equals)).to_string());
    let result = judge(scratch, &[&["--policies", "labels.json"], flags].concat(), step);
    assert_eq!(violated(&result), [""; 0], "{step} should have {fields}");
}

/// A result in brief: its action and the policies that it lists, as in `block deny-shell`.
fn brief(result: &Value) -> String {
    let names = result["policies"].as_array().unwrap().iter().map(|policy| &policy["name"]);
    [&result["action"]]
        .into_iter()
        .chain(names)
        .map(|text| text.as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

/// The library's result for `step` under one file, in brief.
#[track_caller]
fn decide(file: &Value, step: Value) -> String {
    let policies = pathwarden::Loader::new().load("policy.json", file.to_string()).unwrap();
    let step = serde_json::from_value(step).unwrap();
    brief(&json!(pathwarden::Engine::new(policies).evaluate(&step, &Default::default()).unwrap()))
}

/// Asserts the exit code, and that the command said each of `phrases`.
#[track_caller]
fn says(ran: &Ran, code: i32, phrases: &[&str]) {
    let said = |phrase: &&str| ran.stdout.contains(phrase) || ran.stderr.contains(phrase);
    assert!(ran.code == Some(code) && phrases.iter().all(said), "wanted {code} and {phrases:?}: {ran:#?}");
}
