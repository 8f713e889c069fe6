//! What every store must do. On Redis the calls alternate between two replicas.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::fleet::{Backend, Fleet};
use super::*;
use crate::support::{eventually, secret_read, send};

on_every_store!(
    history_is_kept_whole_until_the_task_ends,
    a_retried_record_counts_once,
    holds_count_until_they_are_released_or_recorded,
    a_task_is_ended_by_its_id_only_if_that_is_unambiguous,
    no_id_reaches_into_another,
    counts_span_tasks_and_outlive_them,
    counts_reach_back_further_than_the_spare_steps,
    parallel_holds_stop_at_the_limit,
    a_refused_record_marks_its_task,
    an_abandoned_task_leaves_a_tombstone_and_frees_its_holds,
    a_task_must_be_started_if_the_operator_says_so,
    an_approval_lets_one_call_pass,
);

async fn history_is_kept_whole_until_the_task_ends(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    fleet.expect(send(), ALLOWED).await;
    let odd = with(secret_read(), json!({"input": {"text": "a\n\u{0}é:1"}, "output": {"rows": [1, 2]}}));
    for (number, step) in [(1, gate()), (2, odd), (3, model())] {
        assert_eq!(fleet.next().record(step).await["step"], number);
    }
    let before = history(fleet.next(), "t").await;
    assert!(before.len() == 3 && before[1].step_name == "read_secret");
    fleet.restart().await;
    assert_eq!(history(fleet.next(), "t").await, before);
    fleet.expect(send(), TAINTED).await;
    fleet.expect(exec(), ALLOWED).await;
    fleet.expect(in_task("other", send()), ALLOWED).await;

    // Begun again, and as long as before, all unseen by the other replica.
    let replica = fleet.next();
    end(replica, "t").await;
    for number in 1..=3 {
        assert_eq!(replica.record(model()).await["step"], number);
    }
    for _ in 0..2 {
        fleet.expect(send(), ALLOWED).await;
        fleet.expect(exec(), UNGATED).await;
        fleet.restart().await;
    }
}

async fn a_retried_record_counts_once(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(2), &[]).await;
    let retries = (0..6).map(|_| fleet.next().record(with_id("x", model())));
    assert!(join_all(retries).await.iter().all(|reply| reply["step"] == 1));
    fleet.restart().await;
    assert_eq!(fleet.next().record(with_id("x", model())).await["step"], 1);
    assert_eq!(fleet.next().post("/record", json!({"step": with_id("x", exec())})).await.status, 422);
    fleet.expect(model(), INCOMPLETE).await;
    assert_eq!(fleet.next().record(with_id("z", exec())).await["step"], 2);
    fleet.expect(model(), ALLOWED).await;
    assert_eq!(fleet.next().record(with_id("y", model())).await["step"], 3);
    fleet.expect(model(), OVER_RATE).await;
}

async fn holds_count_until_they_are_released_or_recorded(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(2), &[]).await;
    for (id, step) in [("secret", secret_read()), ("gate", gate()), ("1", model()), ("1:2", model())] {
        assert_eq!(fleet.next().hold(with_id(id, step)).await["blocked"], false);
    }
    fleet.restart().await;
    fleet.expect(send(), TAINTED).await;
    fleet.expect(exec(), UNGATED).await;
    fleet.expect(in_task("other", model()), OVER_RATE).await;
    fleet.expect(with_id("1", model()), ALLOWED).await;

    fleet.next().record(with_id("1:2", model())).await;
    fleet.expect(in_task("other", model()), OVER_RATE).await;
    for id in ["secret", "1", "unknown"] {
        fleet.next().post("/release", json!({"agent_id": "a", "task_id": "t", "action_id": id})).await.ok();
    }
    for _ in 0..2 {
        fleet.expect(send(), ALLOWED).await;
        fleet.expect(in_task("other", model()), ALLOWED).await;
        fleet.restart().await;
    }
    fleet.next().hold(model()).await;
    fleet.expect(in_task("other", model()), OVER_RATE).await;
    end(fleet.next(), "t").await;
    fleet.expect(in_task("other", model()), ALLOWED).await;
}

async fn a_task_is_ended_by_its_id_only_if_that_is_unambiguous(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    let of_b = |step| with(step, json!({"agent_id": "b"}));
    for step in [secret_read(), of_b(secret_read()), in_task("t2", secret_read())] {
        fleet.next().record(step).await;
    }
    fleet.restart().await;
    assert_eq!(fleet.next().post("/end_task", json!({"task_id": "t"})).await.status, 409);
    end(fleet.next(), "t").await;
    fleet.expect(of_b(send()), TAINTED).await;
    for task in ["t", "unknown"] {
        fleet.next().post("/end_task", json!({"task_id": task})).await.ok();
    }
    fleet.expect(of_b(send()), ALLOWED).await;
    fleet.expect(in_task("t2", send()), TAINTED).await;
}

pub(super) async fn no_id_reaches_into_another(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    let ids = [
        ("a", "b:c"),
        ("a:b", "c"),
        ("a", "b"),
        ("a", "b!"),
        ("a1:b", "1:c"),
        ("}{", "{x}"),
        ("{}", "\0"),
        ("é", "*"),
    ];
    let of = |(agent, task), step| with(step, json!({"agent_id": agent, "task_id": task}));
    for id in ids {
        assert_eq!(fleet.next().record(of(id, secret_read())).await["step"], 1);
    }
    fleet.restart().await;
    for id in ids {
        fleet.expect(of(id, send()), TAINTED).await;
        fleet.next().post("/end_task", json!({"task_id": id.1})).await.ok();
        fleet.expect(of(id, send()), ALLOWED).await;
    }
}

async fn counts_span_tasks_and_outlive_them(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(3), &[]).await;
    for task in ["1", "2", "3"] {
        fleet.expect(in_task(task, model()), ALLOWED).await;
        fleet.next().record(in_task(task, model())).await;
        end(fleet.next(), task).await;
    }
    fleet.restart().await;
    fleet.expect(model(), OVER_RATE).await;
    fleet.expect(with(model(), json!({"agent_id": "b"})), ALLOWED).await;
}

async fn counts_reach_back_further_than_the_spare_steps(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(40), &[]).await;
    // Several times the bytes that are kept to spare, and more than one page from Redis.
    let large = with(model(), json!({"input": {"text": "x".repeat(60_000)}}));
    for _ in 0..39 {
        fleet.next().record(large.clone()).await;
    }
    fleet.restart().await;
    fleet.expect(model(), ALLOWED).await;
    assert_eq!(fleet.next().record(large).await["step"], 40);
    fleet.expect(in_task("other", model()), OVER_RATE).await;
}

/// How many of 64 holds, made at once, are admitted.
pub(super) async fn admitted(fleet: &Fleet, step: impl Fn(usize) -> Value) -> usize {
    let results = join_all((0..64).map(|number| fleet.next().hold(step(number)))).await;
    results.iter().filter(|result| result["blocked"] == false).count()
}

async fn parallel_holds_stop_at_the_limit(backend: Backend) {
    let fleet = Fleet::start(backend, policies(10), &[]).await;
    assert_eq!(admitted(&fleet, |number| in_task(&number.to_string(), model())).await, 10);
}

async fn a_refused_record_marks_its_task(backend: Backend) {
    let limits = [
        ("PATHWARDEN_MAX_TASK_STEPS", "2"),
        ("PATHWARDEN_MAX_IN_FLIGHT", "1"),
        ("PATHWARDEN_MAX_MEMORY_BYTES", "50000"),
    ];
    let mut fleet = Fleet::start(backend, policies(9), &limits).await;
    fleet.next().hold(in_task("held", send())).await;
    let second = json!({"intended": in_task("held", send()), "hold": true});
    assert_eq!(fleet.next().post("/evaluate", second).await.status, 429);

    let large = in_task("large", with(send(), json!({"output": {"text": "x".repeat(60_000)}})));
    for (step, status) in [(send(), 200), (send(), 200), (send(), 429), (send(), 429), (large, 429)] {
        assert_eq!(fleet.next().post("/record", json!({"step": step})).await.status, status);
    }
    fleet.restart().await;
    fleet.expect(in_task("held", send()), ALLOWED).await;
    for task in ["t", "large"] {
        fleet.expect(in_task(task, send()), INCOMPLETE).await;
        end(fleet.next(), task).await;
        fleet.expect(in_task(task, send()), ALLOWED).await;
    }
}

async fn an_abandoned_task_leaves_a_tombstone_and_frees_its_holds(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(1), &QUICK_SWEEP).await;
    assert_eq!(fleet.next().hold(model()).await["blocked"], false);
    let is_freed =
        async || objections(fleet.next(), in_task("other", model())).await.is_empty().then_some(());
    eventually("the hold stops counting", is_freed).await;
    fleet.restart().await;
    fleet.expect(send(), EXPIRED).await;
    fleet.expect(in_task("other", model()), ALLOWED).await;
    fleet.next().record(send()).await;
    fleet.restart().await;
    fleet.expect(send(), EXPIRED).await;
    fleet.next().post("/end_task", json!({"task_id": "t"})).await.ok();
    fleet.restart().await;
    fleet.expect(send(), ALLOWED).await;
}

async fn a_task_must_be_started_if_the_operator_says_so(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[("PATHWARDEN_REQUIRE_TASK_START", "true")]).await;
    let start = step("task.start", json!({}));
    fleet.expect(send(), ["task_not_started"]).await;
    fleet.expect(start.clone(), ALLOWED).await;
    fleet.next().record(start).await;
    fleet.restart().await;
    fleet.expect(send(), ALLOWED).await;
    end(fleet.next(), "t").await;
    fleet.expect(send(), ["task_not_started"]).await;
}

pub(super) fn needs_approval() -> Value {
    let effect = json!({"type": "require_approval", "reason": "a person decides"});
    let rule = json!({"id": "ask", "description": "ask first", "match_on": {"resources": ["deploy"]}, "effect": effect});
    json!({"name": "approvals", "description": "deploys", "version": "1", "rules": [rule]})
}

pub(super) fn deploy() -> Value {
    step("step.unknown", json!({"step_name": "deploy", "event": "tool_call", "input": {"to": "prod"}}))
}

async fn an_approval_lets_one_call_pass(backend: Backend) {
    let mut fleet = Fleet::start(backend, needs_approval(), &[]).await;
    let pending = async |fleet: &Fleet| {
        let listed = fleet.next().admin().await.list_approvals(pb::ListApprovalsRequest::default()).await;
        listed.unwrap().into_inner().approvals.into_iter().map(|approval| approval.id).collect::<Vec<_>>()
    };
    let asked = join_all((0..4).map(|_| fleet.next().evaluate(deploy()))).await;
    let id = asked[0]["approval"]["id"].as_str().unwrap().to_string();
    assert!(asked.iter().all(|result| result["blocked"] == true && result["approval"]["id"] == id));
    fleet.restart().await;
    assert_eq!(pending(&fleet).await, [id.as_str()]);

    let approve = pb::ResolveApprovalRequest { approval_id: id, approve: true, ..Default::default() };
    fleet.next().admin().await.resolve_approval(approve).await.unwrap();
    fleet.restart().await;
    let results = join_all((0..8).map(|_| fleet.next().evaluate(deploy()))).await;
    assert_eq!(results.iter().filter(|result| result["blocked"] == false).count(), 1);
    fleet.restart().await;
    assert_eq!(fleet.next().evaluate(deploy()).await["blocked"], true);
    assert_eq!(pending(&fleet).await.len(), 1);
    end(fleet.next(), "t").await;
    assert!(pending(&fleet).await.is_empty());
}

#[tokio::test]
async fn a_long_window_does_not_keep_what_only_a_short_one_counted() {
    let window = |name: &str, seconds: u32| {
        let params = json!({"step_type": "step.model", "property_filter": {"step_name": name}, "limit": 100, "window_seconds": seconds, "per": "agent"});
        with(policy("window_limit", params), json!({"name": name}))
    };
    let server = Server::with_policies(
        json!([window("rare", 86_400), window("tool", 1)]),
        &["--max-memory-bytes", "300000"],
    )
    .await;
    server.record(with(model(), json!({"step_name": "rare"}))).await;
    // Each is counted for a second after its task has ended, and two do not fit at once.
    let large =
        json!({"step": with(model(), json!({"task_id": "large", "input": {"prompt": "x".repeat(160_000)}}))});
    for _ in 0..2 {
        eventually("there is room", async || {
            (server.post("/record", large.clone()).await.status == 200).then_some(())
        })
        .await;
        end(&server, "large").await;
    }
}
