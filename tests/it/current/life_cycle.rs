//! Open and closed tasks, recorded attempts, and the fail mode.

use super::*;
use crate::support::grpc::{behavior, pb};
use crate::support::{Scratch, eventually};

fn gated() -> Value {
    json!([policy("step_requires_gate", json!({"target_kinds": ["step.exec"]}))])
}

/// The status that `/evaluate` and then `/record` answer.
async fn statuses(server: &Server, step: Value) -> [u16; 2] {
    let asked = server.post("/evaluate", json!({"intended": step})).await;
    [asked.status, server.post("/record", json!({"step": step})).await.status]
}

#[tokio::test]
async fn a_step_outside_an_open_task_is_a_conflict_that_changes_nothing() {
    let server = Server::with_policies(gated(), &[]).await;
    assert_eq!(statuses(&server, bare("step.model")).await, [409, 409]);
    assert_eq!(server.record(bare("task.start")).await, json!({"seq": 1, "task_id": "t"}));
    assert_eq!(statuses(&server, bare("task.start")).await, [409, 409]);
    assert!(passes(&server, bare("step.model")).await);

    let last = step("task.error", json!({"action_id": "last"}));
    for _retry in 0..2 {
        assert_eq!(server.record(last.clone()).await["seq"], 2);
    }
    for kind in ["step.model", "task.end", "task.start"] {
        assert_eq!(statuses(&server, bare(kind)).await, [409, 409], "{kind}");
    }
    server.post("/end_task", json!({"task_id": "t"})).await.ok();
    assert_eq!(statuses(&server, bare("task.start")).await, [200, 200]);
}

#[tokio::test]
async fn blocked_and_unfinished_steps_are_recorded_as_attempts() {
    let server = open(gated()).await;
    let blocked = server.evaluate(bare("step.exec")).await;
    assert_eq!((&blocked["action"], &blocked["recorded_seq"]), (&json!("block"), &json!(2)));
    let held =
        server.evaluate(step("step.credential PATCH", json!({"meta": {"kyvvu.eval": 1, "own": 2}}))).await;
    assert!(held["action_id"].is_string() && held["recorded_seq"].is_null());
    assert!(server.evaluate(step("task.end", json!({"action_id": "x"}))).await["action_id"].is_null());
    for id in [&blocked["action_id"], &held["action_id"]] {
        let again = step("step.exec", json!({"action_id": id}));
        assert_eq!(server.post("/evaluate", json!({"intended": again})).await.status, 422);
    }
    assert_eq!(server.record(bare("task.end")).await["seq"], 4);

    let request = pb::GetHistoryRequest { agent_id: "a".into(), task_id: "t".into(), ..Default::default() };
    let steps = server.decisions().await.get_history(request).await.unwrap().into_inner().steps;
    let status = |place: usize| steps[place].output.as_ref().unwrap().fields["status"].clone();
    assert_eq!([status(1), status(2)], ["blocked".into(), "abandoned".into()]);
    assert_eq!((steps[2].dialect(), steps[2].verb()), (pb::Dialect::Current, pb::Verb::Patch));
    assert_eq!(Vec::from_iter(steps[2].meta.as_ref().unwrap().fields.keys()), ["own"]);
}

#[tokio::test]
async fn a_blocked_attempt_does_not_stand_for_a_step_whose_record_was_refused() {
    let server = open(gated()).await;
    assert_eq!(
        server.post("/record", json!({"step": step("step.model", json!({"input": 1}))})).await.status,
        422
    );
    for _ in 0..2 {
        assert_eq!(violated(&server.evaluate(bare("step.model")).await), ["history_incomplete"]);
    }
    server.record(bare("step.model")).await;
    assert!(passes(&server, bare("step.model")).await);
}

#[tokio::test]
async fn a_block_that_waits_for_an_approval_is_not_recorded() {
    let rule = json!({"id": "ask", "match_on": {"resources": ["tool"]}, "effect": {"type": "require_approval", "reason": "ask"}});
    let server = open(json!({"name": "tools", "version": "1", "rules": [rule]})).await;
    for _ in 0..2 {
        let result = server.evaluate(step("step.exec", json!({"action_id": "x"}))).await;
        assert_eq!(
            (&result["approval"]["state"], &result["recorded_seq"]),
            (&json!("pending"), &Value::Null)
        );
    }
}

#[tokio::test]
async fn grpc_judges_a_current_step_the_same_way() {
    let server = open(json!({"name": "desk rules", "policies": gated()})).await;
    let request =
        pb::EvaluateRequest { intended: behavior(&bare("step.exec")), hold: true, ..Default::default() };
    let reply = server.decisions().await.evaluate(request).await.unwrap().into_inner();
    let provenance = reply.result.unwrap().policies.remove(0).provenance.unwrap();
    assert_eq!(
        (reply.recorded_step, &*provenance.rule_type, &*provenance.manifest_name),
        (2, "step_requires_gate", "desk rules")
    );
}

#[tokio::test]
async fn with_no_fail_mode_chosen_only_current_steps_are_blocked_for_lack_of_policies() {
    for (flags, wanted) in [(&[][..], [true, false]), (&["--fail-mode", "open"], [false, false])] {
        let server = Server::with_policies(json!([]), flags).await;
        for (step, is_blocked) in
            [bare("task.start"), support::step("task.start", json!({}))].into_iter().zip(wanted)
        {
            assert_eq!(server.evaluate(step).await["blocked"], is_blocked, "{flags:?}");
        }
    }
}

#[tokio::test]
async fn a_swept_task_is_blocked_as_expired() {
    let scratch = Scratch::new();
    scratch.write("policies.json", gated().to_string());
    let env =
        [("KV_TASK_MAX_AGE_SECONDS", "1"), ("KV_SWEEP_INTERVAL_SECONDS", "1"), ("KV_LOG_ENDPOINT", "stdout")];
    let server = Server::start(scratch, &["--policies", "policies.json"], &env).await;
    server.record(bare("task.start")).await;
    eventually("the task is swept", async || server.stdout().contains("task.start").then_some(())).await;
    assert_eq!(violated(&server.evaluate(bare("step.model")).await), ["task_expired"]);
}

#[tokio::test]
async fn a_full_task_still_explains_a_block_and_can_be_closed() {
    let server = Server::with_policies(gated(), &["--max-task-steps", "2"]).await;
    server.record(bare("task.start")).await;
    server.record(bare("step.model")).await;
    let blocked = server.evaluate(bare("step.exec")).await;
    assert_eq!((violated(&blocked), &blocked["recorded_seq"]), (vec!["step_requires_gate"], &Value::Null));
    assert_eq!(server.record(bare("task.end")).await["seq"], 3);
}

#[tokio::test]
async fn a_record_under_a_blocked_id_leaves_a_gap_only_if_the_step_ran() {
    let server = open(gated()).await;
    server.evaluate(step("step.exec", json!({"action_id": "x"}))).await;
    let report = |id, status| step("step.exec", json!({"action_id": id, "output": {"status": status}}));
    for (status, leaves_gap) in [("blocked", false), ("failed", false), ("ok", true)] {
        assert_eq!(server.post("/record", json!({"step": report("x", status)})).await.status, 422);
        assert_eq!(passes(&server, bare("step.model")).await, !leaves_gap, "{status}");
    }
    server.record(report("y", "ok")).await;
    assert!(passes(&server, bare("step.model")).await);
}
