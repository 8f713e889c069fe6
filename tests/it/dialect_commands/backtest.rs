//! Backtests of logs that hold attempts and barred agents.

use serde_json::{Value, json};

use super::{
    current, earlier_taint, exec_needs_gate, human_gate, lines, no_message_after_exec, plain, policy,
    registration_needs,
};
use crate::audit::{LOG, Trail, stop};
use crate::support::{Server, with};

const NO_CHANGE: [&str; 0] = [];

async fn register(server: &Server, agent_data: Value) {
    server
        .post("/register_agent", json!({"agent_data": agent_data, "context": {"agent_id": "a"}}))
        .await
        .ok();
}

/// Leaves out the log's lines up to the first that `is_last` picks.
fn prune(trail: &Trail, is_last: impl Fn(&Value) -> bool) {
    let all = trail.lines();
    let (policies, last) = (trail.events("policies"), all.iter().position(is_last).unwrap());
    trail.0.write(LOG, lines(&[&policies[..], &all[last + 1..]].concat()));
}

#[tokio::test]
async fn attempts_are_replayed_as_each_dialect_sees_them() {
    let (trail, policies) = (Trail::new(), json!([exec_needs_gate(), earlier_taint()]));
    let server = trail.serve(policies.clone(), &[]).await;
    for _ in 0..2 {
        server.record(plain("task.start")).await;
        server.evaluate(current("step.exec", json!({"input": {"password": "hunter2"}}))).await;
        server.evaluate(plain("step.message POST")).await;
        server.record(plain("task.end")).await;
        server.post("/end_task", json!({"task_id": "t"})).await.ok();
    }
    stop(server).await;

    assert_eq!(trail.changes_under(policies), NO_CHANGE);
    let reading_the_secret = json!({
        "taint_step_type": "step.exec", "taint_property_filter": {"input.password": "hunter2"},
        "target_step_types": ["step.message"],
    });
    let blind = with(earlier_taint(), json!({"params": reading_the_secret}));
    assert_eq!(trail.changes_under(json!([exec_needs_gate(), blind])), NO_CHANGE);
    let tainted = trail.changes_under(json!([exec_needs_gate(), no_message_after_exec()]));
    assert_eq!(tainted, ["step.message allow block tainted"; 2]);
}

#[tokio::test]
async fn a_log_that_lacks_the_start_of_a_task_is_still_replayed() {
    let trail = Trail::new();
    let server = trail.serve(json!([exec_needs_gate()]), &[]).await;
    server.record(plain("task.start")).await;
    server.record(human_gate(json!({"decision": "pass"}))).await;
    server.evaluate(plain("step.exec")).await;
    server.evaluate(plain("step.message POST")).await;
    stop(server).await;
    prune(&trail, |line| line["resource"] == "step.gate");

    assert_eq!(trail.changes_under(json!([exec_needs_gate()])), NO_CHANGE);
    let only_execs = policy("execs", "current_is", json!({"kind": "step.exec"}));
    assert_eq!(trail.changes_under(json!([only_execs])), ["step.message allow block execs"]);
    let renamed = with(exec_needs_gate(), json!({"name": "new"}));
    assert_eq!(trail.changes_under(json!([renamed])), ["step.exec allow unknown new"]);
}

#[tokio::test]
async fn a_masked_status_makes_a_new_current_policy_unknown() {
    let trail = Trail::new();
    let server = trail.serve(json!([no_message_after_exec()]), &["--redact-keys", "status"]).await;
    server.record(plain("task.start")).await;
    server.record(human_gate(json!({"decision": "pass", "status": "failed"}))).await;
    server.evaluate(plain("step.exec")).await;
    stop(server).await;
    assert_eq!(trail.changes_under(json!([exec_needs_gate()])), ["step.exec allow unknown gated"]);
}

#[tokio::test]
async fn bars_are_replayed() {
    let (trail, policies) = (Trail::new(), json!([registration_needs("purpose")]));
    let server = trail.serve(policies.clone(), &[]).await;
    server.record(plain("task.start")).await;
    register(&server, json!({"name": "Mail"})).await;
    server.evaluate(plain("step.model")).await;
    register(&server, json!({"purpose": "Sorts mail"})).await;
    server.evaluate(plain("step.exec")).await;
    stop(server).await;
    let barred: Value = trail.events("decision").iter().map(|line| line["barred"].clone()).collect();
    assert_eq!(barred, json!([null, true, null, null]));

    assert_eq!(trail.changes_under(policies.clone()), NO_CHANGE);
    let swapped = [
        "block allow has purpose",
        "step.model block allow has purpose",
        "allow block has name",
        "step.exec allow block has name",
    ];
    assert_eq!(trail.changes_under(json!([registration_needs("name")])), swapped);

    prune(&trail, |line| line["action_type"] == "registration");
    assert_eq!(trail.changes_under(policies), NO_CHANGE);
    assert_eq!(
        trail.changes_under(json!([registration_needs("name")]))[0],
        "step.model block unknown has name"
    );
}

#[tokio::test]
async fn a_bar_that_a_restart_dropped_is_no_change() {
    let (trail, policies) = (Trail::new(), json!([registration_needs("purpose")]));
    let server = trail.serve(policies.clone(), &[]).await;
    register(&server, json!({})).await;
    stop(server).await;
    let server = trail.serve(policies.clone(), &[]).await;
    server.record(plain("task.start")).await;
    assert_eq!(server.evaluate(plain("step.exec")).await["action"], "allow");
    stop(server).await;

    assert_eq!(trail.changes_under(policies), NO_CHANGE);
    let gated = trail.changes_under(json!([registration_needs("purpose"), exec_needs_gate()]));
    assert_eq!(gated, ["step.exec allow block gated"]);
    assert_eq!(
        trail.changes_under(json!([registration_needs("name")])),
        ["step.exec allow unknown has name"]
    );
}

#[tokio::test]
async fn a_bar_that_hangs_on_a_redacted_value_is_unknown() {
    let is_listed = json!({"field": "metadata.password", "values": ["hunter2"]});
    let listed = with(registration_needs("it"), json!({"rule_type": "field_in_list", "params": is_listed}));
    let trail = Trail::new();
    let server = trail.serve(json!([listed]), &[]).await;
    register(&server, json!({"metadata": {"password": "hunter2"}})).await;
    server.record(plain("task.start")).await;
    server.evaluate(plain("step.model")).await;
    stop(server).await;

    assert_eq!(trail.changes_under(json!([listed])), NO_CHANGE);
    let renamed = trail.changes_under(json!([with(listed, json!({"name": "new"}))]));
    assert_eq!(renamed, ["allow unknown new", "step.model allow unknown new"]);
}
