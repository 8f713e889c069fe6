//! Delegating sheds no taint and inherits no gate, on any store.

use serde_json::{Value, json};

use super::fleet::{Backend, Fleet};
use super::*;
use crate::support::{secret_read, send};

on_every_store!(
    a_taint_is_inherited_and_a_gate_is_not,
    what_happens_above_reaches_a_grandchild,
    an_unknown_parent_makes_the_history_incomplete,
    a_parent_that_ends_hands_down_its_last_steps,
    a_parent_that_ends_with_a_step_in_flight_leaves_its_subtasks_incomplete,
);

fn start_under(parent: &str, task: &str) -> Value {
    let meta = json!({"parent_agent_id": "a", "parent_task_id": parent});
    step("task.start", json!({"task_id": task, "inherit": true, "meta": meta}))
}

async fn a_taint_is_inherited_and_a_gate_is_not(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    let of_helper = |step| with(step, json!({"agent_id": "helper", "task_id": "child"}));
    let apart = with(start_under("t", "apart"), json!({"inherit": false}));
    for step in [gate(), secret_read(), of_helper(start_under("t", "child")), apart] {
        fleet.next().record(step).await;
    }
    fleet.expect(of_helper(send()), TAINTED).await;
    fleet.expect(of_helper(exec()), UNGATED).await;
    fleet.expect(in_task("apart", send()), ALLOWED).await;

    end(fleet.next(), "t").await;
    fleet.restart().await;
    fleet.expect(of_helper(send()), TAINTED).await;
    fleet.next().record(of_helper(gate())).await;
    fleet.expect(of_helper(exec()), ALLOWED).await;
}

async fn what_happens_above_reaches_a_grandchild(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    for step in [model(), start_under("t", "child"), start_under("child", "grandchild")] {
        fleet.next().record(step).await;
    }
    fleet.expect(in_task("grandchild", send()), ALLOWED).await;
    end(fleet.next(), "child").await;
    fleet.restart().await;
    fleet.next().hold(with_id("x", secret_read())).await;
    fleet.expect(in_task("grandchild", send()), TAINTED).await;
    fleet.next().record(with_id("x", secret_read())).await;
    fleet.expect(in_task("grandchild", send()), TAINTED).await;
    end(fleet.next(), "t").await;
    fleet.restart().await;
    fleet.expect(in_task("grandchild", send()), TAINTED).await;
    assert_eq!(history(fleet.next(), "grandchild").await.len(), 1);
}

async fn an_unknown_parent_makes_the_history_incomplete(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    fleet.next().record(start_under("nobody", "child")).await;
    fleet.restart().await;
    fleet.expect(in_task("child", send()), INCOMPLETE).await;
}

async fn a_parent_that_ends_hands_down_its_last_steps(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    let start = with_id("start", start_under("t", "child"));
    for step in [model(), start.clone(), start_under("child", "grandchild"), secret_read()] {
        fleet.next().record(step).await;
    }
    fleet.restart().await;
    end(fleet.next(), "t").await;
    // A retry of the start finds no parent, and must not count that against the subtask.
    fleet.next().record(start).await;
    fleet.expect(in_task("child", send()), TAINTED).await;
    fleet.expect(in_task("grandchild", send()), TAINTED).await;
}

async fn a_parent_that_ends_with_a_step_in_flight_leaves_its_subtasks_incomplete(backend: Backend) {
    let fleet = Fleet::start(backend, policies(9), &[]).await;
    for step in
        [model(), start_under("t", "child"), start_under("child", "grandchild"), start_under("t", "done")]
    {
        fleet.next().record(step).await;
    }
    end(fleet.next(), "done").await;
    assert_eq!(fleet.next().hold(secret_read()).await["action"], "allow");
    fleet.expect(in_task("child", send()), TAINTED).await;
    end(fleet.next(), "t").await;
    fleet.expect(in_task("child", send()), INCOMPLETE).await;
    fleet.expect(in_task("grandchild", send()), INCOMPLETE).await;
    fleet.expect(in_task("done", send()), []).await;
}
