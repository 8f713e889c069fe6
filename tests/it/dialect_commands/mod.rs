//! The commands, on policies and steps of the current dialect.

#[cfg(unix)]
mod audit_log;
#[cfg(unix)]
mod backtest;
mod describing;
mod offline;
mod service;

use serde_json::{Value, json};

use crate::support::{Ran, Scratch, with};

/// A current step of agent `a` in task `t`, named after its kind. `kind` may end in a verb.
fn current(kind: &str, more: Value) -> Value {
    let (kind, verb) = kind.split_once(' ').map_or((kind, None), |(kind, verb)| (kind, Some(verb)));
    with(json!({"agent_id": "a", "task_id": "t", "kind": kind, "verb": verb, "step_name": kind}), more)
}

fn plain(kind: &str) -> Value {
    current(kind, json!({}))
}

/// A critical current policy.
fn policy(name: &str, rule_type: &str, params: Value) -> Value {
    json!({
        "name": name, "enforcement_point": "step_execution", "severity": "critical",
        "rule_type": rule_type, "params": params,
    })
}

fn exec_needs_gate() -> Value {
    policy("gated", "step_requires_gate", json!({"target_kinds": ["step.exec"], "gate_kind": "human"}))
}

/// Even an attempt at an exec violates it.
fn no_message_after_exec() -> Value {
    policy(
        "tainted",
        "tainted_path_block",
        json!({"taint_kind": "step.exec", "target_kinds": ["step.message"]}),
    )
}

/// The same in the earlier dialect, which does not see a blocked exec.
fn earlier_taint() -> Value {
    let params = json!({"taint_step_type": "step.exec", "target_step_types": ["step.message"]});
    with(crate::support::policy("tainted_path_block", params), json!({"name": "earlier"}))
}

/// Bars an agent that registers without `field`.
fn registration_needs(field: &str) -> Value {
    let policy = policy(&format!("has {field}"), "field_not_empty", json!({"field": field}));
    with(policy, json!({"enforcement_point": "agent_registration"}))
}

fn human_gate(output: Value) -> Value {
    current("step.gate", json!({"properties": {"kind": "human"}, "output": output}))
}

fn lines(values: &[Value]) -> String {
    values.iter().map(|value| format!("{value}\n")).collect()
}

/// A directory with `policies` in `p.json`.
fn scratch_with(policies: Value) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("p.json", policies.to_string());
    scratch
}

#[track_caller]
fn stdout(ran: Ran) -> String {
    assert_eq!(ran.code, Some(0), "{ran:?}");
    ran.stdout
}

/// Each row of `replay --json` as `ACTION SEQ`, with a `*` for an attempt.
#[track_caller]
fn verdicts(ran: Ran) -> Vec<String> {
    let brief = |row: &Value| {
        let attempt = if row["attempt"] == true { "*" } else { "" };
        format!("{} {}{attempt}", row["action"].as_str().unwrap(), row["seq"])
    };
    crate::support::json_lines(&stdout(ran)).iter().map(brief).collect()
}
