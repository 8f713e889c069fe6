//! Kyvvu's current dialect, and sets and tasks that mix it with the earlier one.

mod life_cycle;
mod loading;
mod mixed;
mod rules;

use serde_json::{Value, json};

use crate::support::{self, Server, violated, with};

/// [`support::step`] in the current dialect.
pub fn step(kind: &str, more: Value) -> Value {
    let mut step = support::step(kind, more);
    step["kind"] = step.as_object_mut().unwrap().remove("step_type").unwrap();
    step
}

pub fn bare(kind: &str) -> Value {
    step(kind, json!({}))
}

/// [`support::policy`] in the current dialect.
pub fn policy(rule_type: &str, params: Value) -> Value {
    json!({"name": rule_type, "enforcement_point": "step_execution", "severity": "critical", "rule_type": rule_type, "params": params})
}

/// Bars an agent that registers with no `owner_id`.
pub fn needs_owner() -> Value {
    with(
        policy("field_not_empty", json!({"field": "owner_id"})),
        json!({"name": "owner", "enforcement_point": "agent_registration"}),
    )
}

pub fn gate(output: Value) -> Value {
    step("step.gate", json!({"properties": {"kind": "human"}, "output": output}))
}

/// A service in which the task `t` is open.
async fn open(policies: Value) -> Server {
    let server = Server::with_policies(policies, &[]).await;
    server.record(bare("task.start")).await;
    server
}

/// The names of the policies that the step violates. Asking changes nothing.
async fn objections(server: &Server, step: Value, context: Value) -> Vec<String> {
    let result =
        server.post("/evaluate", json!({"intended": step, "context": context, "hold": false})).await.ok();
    violated(&result).into_iter().map(String::from).collect()
}

async fn passes(server: &Server, step: Value) -> bool {
    objections(server, step, json!({})).await.is_empty()
}
