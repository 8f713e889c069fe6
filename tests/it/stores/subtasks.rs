//! Delegating sheds no taint and inherits no gate, on any store.

use serde_json::{Value, json};

use super::fleet::{Backend, Fleet};
use super::*;
use crate::support::{eventually, secret_read, send};

on_every_store!(
    a_taint_is_inherited_and_a_gate_is_not,
    what_happens_above_reaches_a_grandchild,
    an_unknown_parent_makes_the_history_incomplete,
    a_parent_that_ends_hands_down_its_last_steps,
    a_parent_that_ends_with_a_step_in_flight_leaves_its_subtasks_incomplete,
    a_parent_that_is_swept_and_then_ended_leaves_its_subtask_incomplete,
    what_a_parent_inherits_later_reaches_its_subtask,
    a_task_inherits_from_an_earlier_one_with_its_own_id,
    a_parents_gate_opens_nothing_beside_a_taint,
);

pub(super) fn start_under(parent: &str, task: &str) -> Value {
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

async fn a_parent_that_is_swept_and_then_ended_leaves_its_subtask_incomplete(backend: Backend) {
    let env = [("KV_TASK_MAX_AGE_SECONDS", "2"), QUICK_SWEEP[1], ("KV_LOG_ENDPOINT", "stdout")];
    let fleet = Fleet::start(backend, policies(9), &env).await;
    for step in [gate(), start_under("t", "child"), secret_read()] {
        fleet.next().record(step).await;
    }
    // A Record keeps the subtask alive, and does not look at its parent.
    let is_swept = async || {
        fleet.next().record(in_task("child", gate())).await;
        fleet.replicas.iter().any(|server| server.stdout().contains("read_secret")).then_some(())
    };
    eventually("the parent is swept", is_swept).await;
    end(fleet.next(), "t").await;
    fleet.expect(in_task("child", send()), INCOMPLETE).await;
}

async fn what_a_parent_inherits_later_reaches_its_subtask(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    // Whichever of the two above it has ended by the time that the subtask looks.
    for (round, ended) in
        [&[][..], &["top"], &["middle"], &["top", "middle"], &["middle", "top"]].into_iter().enumerate()
    {
        let [top, middle, bottom] = ["top", "middle", "bottom"].map(|name| format!("{name}{round}"));
        for step in [
            in_task(&top, gate()),
            in_task(&middle, gate()),
            start_under(&middle, &bottom),
            start_under(&top, &middle),
            in_task(&top, secret_read()),
        ] {
            fleet.next().record(step).await;
        }
        for name in ended {
            end(fleet.next(), &format!("{name}{round}")).await;
        }
        fleet.expect(in_task(&bottom, send()), TAINTED).await;
    }
    fleet.restart().await;
    fleet.expect(in_task("bottom4", send()), TAINTED).await;
}

async fn a_task_inherits_from_an_earlier_one_with_its_own_id(backend: Backend) {
    let fleet = Fleet::start(backend, policies(9), &[]).await;
    for step in [secret_read(), start_under("t", "relay")] {
        fleet.next().record(step).await;
    }
    end(fleet.next(), "t").await;
    // The last makes a circle, which is harmless.
    for step in [start_under("relay", "t"), start_under("t", "relay")] {
        fleet.next().record(step).await;
        fleet.expect(send(), TAINTED).await;
    }
    fleet.expect(in_task("relay", send()), TAINTED).await;
}

async fn a_parents_gate_opens_nothing_beside_a_taint(backend: Backend) {
    let once = json!({"required_step_type": "step.gate", "fields": ["input.to"], "single_use": true, "target_step_types": ["step.message"]});
    let conditions = [taint_policy(), policy("matching_predecessor_required", once)]
        .map(|it| json!({"rule_type": it["rule_type"], "params": it["params"]}));
    let fleet =
        Fleet::start(backend, json!([policy("any_of", json!({"conditions": conditions}))]), &[]).await;
    let to_kim = |step| with(step, json!({"input": {"to": "kim"}}));
    for step in [secret_read(), to_kim(gate()), start_under("t", "child")] {
        fleet.next().record(step).await;
    }
    fleet.expect(to_kim(send()), ALLOWED).await;
    fleet.expect(in_task("child", to_kim(send())), ["any_of"]).await;
    fleet.next().record(in_task("child", to_kim(gate()))).await;
    assert_eq!(fleet.next().hold(in_task("child", to_kim(send()))).await["blocked"], false);
    fleet.expect(in_task("child", to_kim(send())), ["any_of"]).await;
}
