//! Steps in flight, retries and limits, against the running service.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::{Server, grpc, policy, secret_read, send, step, taint_policy, violated, with};

fn job(more: Value) -> Value {
    step("step.exec", more)
}

fn at_most(jobs: u32) -> Value {
    policy("execution_max_steps", json!({"step_type": "step.exec", "max_steps": jobs}))
}

#[tokio::test]
async fn sixty_four_parallel_holds_against_a_limit_of_ten_admit_exactly_ten() {
    let server = Server::with_policies(json!([at_most(10)]), &[]).await;
    for round in 0..5 {
        let results =
            join_all((0..64).map(|_| server.hold(job(json!({"task_id": format!("t{round}")}))))).await;
        assert_eq!(results.iter().filter(|result| result["action"] == "allow").count(), 10);
    }
}

#[tokio::test]
async fn so_do_sixty_four_tasks_against_one_agents_limit() {
    let limit = policy(
        "cross_execution_rate_limit",
        json!({"step_type": "step.exec", "max_count": 10, "window_minutes": 60}),
    );
    let server = Server::with_policies(json!([limit]), &[]).await;
    let hold = async |task: u32| {
        let request = grpc::pb::EvaluateRequest {
            hold: true,
            ..grpc::evaluate(&job(json!({"task_id": task.to_string()})))
        };
        server.decisions().await.evaluate(request).await.unwrap().into_inner().result.unwrap().blocked
    };
    assert_eq!(join_all((0..64).map(hold)).await.into_iter().filter(|blocked| !blocked).count(), 10);
}

#[tokio::test]
async fn a_hold_lasts_until_it_is_released_or_recorded() {
    let server = Server::with_policies(json!([at_most(1), taint_policy()]), &[]).await;
    let id = server.hold(job(json!({}))).await["action_id"].clone();
    assert_eq!(server.evaluate(job(json!({}))).await["action"], "block");
    for _ in 0..2 {
        server.post("/release", json!({"agent_id": "a", "task_id": "t", "action_id": id})).await.ok();
    }
    assert_eq!(server.evaluate(job(json!({}))).await["action"], "allow");

    server.hold(with(secret_read(), json!({"action_id": "r"}))).await;
    let details = server.evaluate(send()).await["policies"][1]["violation_details"].clone();
    assert_eq!((&details["in_flight"], &details["step_name"]), (&json!("r"), &json!("read_secret")));
    server.record(with(secret_read(), json!({"action_id": "r"}))).await;
    server.post("/release", json!({"agent_id": "a", "task_id": "t", "action_id": "r"})).await.ok();
    assert_eq!(server.evaluate(send()).await["policies"][1]["violation_details"]["step"], 1);
}

#[tokio::test]
async fn an_action_id_makes_retries_harmless_and_hides_no_other_step() {
    let server = Server::with_policies(json!([at_most(1)]), &[]).await;
    let (first, other) =
        (job(json!({"action_id": "x"})), job(json!({"action_id": "x", "step_name": "other"})));
    let status = async |route, body| server.post(route, body).await.status;
    for _ in 0..2 {
        assert_eq!(server.hold(first.clone()).await["action"], "allow");
    }
    assert_eq!(status("/evaluate", json!({"intended": other, "hold": true})).await, 422);
    for _ in 0..2 {
        assert_eq!(server.record(first.clone()).await["step"], 1);
    }
    assert_eq!(
        status("/evaluate", json!({"intended": with(send(), json!({"action_id": "x"})), "hold": true})).await,
        422
    );
    assert_eq!(status("/record", json!({"step": other})).await, 422);
    assert_eq!(server.record(send()).await["step"], 2);
}

#[tokio::test]
async fn a_record_refused_for_lack_of_room_blocks_the_rest_of_its_task() {
    let server =
        Server::with_policies(json!([taint_policy()]), &["--max-task-steps", "2", "--aggregator", "mean"])
            .await;
    server.record(send()).await;
    server.record(send()).await;
    let refused = server.post("/record", json!({"step": secret_read()})).await;
    assert_eq!(refused.status, 429);
    assert!(refused.body["error"]["message"].as_str().unwrap().contains("--max-task-steps"));
    let result = server.evaluate(send()).await;
    assert_eq!((&result["action"], violated(&result)), (&json!("block"), vec!["history_incomplete"]));
    server.post("/end_task", json!({"task_id": "t"})).await.ok();
    assert_eq!(server.evaluate(send()).await["action"], "allow");
}

#[tokio::test]
async fn a_full_memory_drops_no_live_task_and_an_ended_one_makes_room() {
    let server = Server::with_policies(json!([taint_policy()]), &["--max-memory-bytes", "30000"]).await;
    let read = |task| json!({"step": with(secret_read(), json!({"task_id": task, "output": {"text": "x".repeat(20_000)}}))});
    server.post("/record", read("t")).await.ok();
    assert_eq!(server.post("/record", read("u")).await.status, 429);
    assert_eq!(violated(&server.evaluate(send()).await), ["tainted_path_block"]);
    assert_eq!(
        violated(&server.evaluate(with(send(), json!({"task_id": "u"}))).await),
        ["history_incomplete"]
    );
    server.post("/end_task", json!({"task_id": "t"})).await.ok();
    server.post("/record", read("v")).await.ok();
}

#[tokio::test]
async fn a_hold_past_the_limit_is_refused_and_changes_nothing() {
    let server = Server::with_policies(json!([taint_policy()]), &["--max-in-flight", "1"]).await;
    server.hold(job(json!({}))).await;
    assert_eq!(server.post("/evaluate", json!({"intended": secret_read(), "hold": true})).await.status, 429);
    assert_eq!(server.evaluate(send()).await["action"], "allow");
}

#[tokio::test]
async fn weights_are_given_by_policy_id() {
    let policies =
        json!([with(at_most(0), json!({"id": 1})), with(at_most(0), json!({"id": 2, "severity": "low"}))]);
    let server =
        Server::with_policies(policies, &["--aggregator", "weighted_sum", "--weight", "1=0.5"]).await;
    assert_eq!(server.evaluate(job(json!({}))).await["risk_score"], 0.75);
}

#[tokio::test]
async fn judging_and_recording_under_a_holds_id_does_not_erase_the_hold() {
    let server = Server::with_policies(json!([taint_policy()]), &[]).await;
    server.hold(with(secret_read(), json!({"action_id": "h"}))).await;
    let step = grpc::behavior(&with(send(), json!({"action_id": "h"})));
    let refused = server
        .decisions()
        .await
        .evaluate_and_record(grpc::pb::EvaluateAndRecordRequest { step, ..Default::default() })
        .await;
    assert_eq!(refused.unwrap_err().message(), "step.action_id: is in flight for a different step");
    assert_eq!(server.evaluate(send()).await["action"], "block");
}

#[tokio::test]
async fn no_key_makes_text_pass_for_other_arguments() {
    let only_dry_runs = policy("field_in_list", json!({"field": "input.dry_run", "values": [true]}));
    let server = Server::with_policies(json!([only_dry_runs]), &["--store", "file:store"]).await;
    let key = "$serde_json::private::RawValue";
    assert_eq!(
        server.evaluate(job(json!({"input": {key: r#"{"dry_run": true}"#}}))).await["action"],
        "block"
    );

    let (mut client, odd) =
        (server.decisions().await, job(json!({"input": {"dry_run": true, "x": {key: "no JSON"}}})));
    client.evaluate(grpc::pb::EvaluateRequest { hold: true, ..grpc::evaluate(&odd) }).await.unwrap();
    client.record(grpc::record(&odd)).await.unwrap();
    let history =
        grpc::pb::GetHistoryRequest { agent_id: "a".into(), task_id: "t".into(), ..Default::default() };
    assert_eq!(client.get_history(history).await.unwrap().into_inner().steps.len(), 1);
}

#[tokio::test]
async fn a_hold_is_charged_for_what_it_takes_once_parsed() {
    let server = Server::with_policies(json!([taint_policy()]), &["--max-memory-bytes", "1000000"]).await;
    let hold = async |input| {
        server.post("/evaluate", json!({"intended": job(json!({"input": input})), "hold": true})).await.status
    };
    assert_eq!(hold(json!({"x": vec![[0]; 10_000]})).await, 429);
    assert_eq!(hold(json!({"x": "[0],".repeat(10_000)})).await, 200);
}

#[tokio::test]
async fn no_approval_is_offered_for_a_number_that_cannot_be_told_from_another() {
    let rule = json!({"id": "ask", "match_on": {}, "effect": {"type": "require_approval", "reason": "ask"}});
    let server = Server::with_policies(json!({"name": "payments", "rules": [rule]}), &[]).await;
    let result = server.evaluate(job(json!({"input": {"amount": 1e20}}))).await;
    assert_eq!((violated(&result), &result["approval"]), (vec!["ask", "approval_impossible"], &json!(null)));
    assert_eq!(
        server.evaluate(job(json!({"input": {"amount": u64::MAX}}))).await["approval"]["state"],
        "pending"
    );
}

#[tokio::test]
async fn a_subtask_whose_parent_was_swept_is_blocked() {
    let scratch = crate::support::Scratch::new();
    scratch.write("p.json", json!([taint_policy()]).to_string());
    let ages =
        [("KV_TASK_MAX_AGE_SECONDS", "3"), ("KV_SWEEP_INTERVAL_SECONDS", "1"), ("KV_LOG_ENDPOINT", "stdout")];
    let server = Server::start(scratch, &["--policies", "p.json"], &ages).await;
    let in_child = |step| with(step, json!({"task_id": "child"}));
    server.record(job(json!({}))).await;
    server
        .record(in_child(step("task.start", json!({"inherit": true, "meta": {"parent_task_id": "t"}}))))
        .await;
    server.record(secret_read()).await;
    crate::support::eventually("the parent is swept", async || {
        server.record(in_child(step("task.idle", json!({})))).await;
        server.stdout().contains("read_secret").then_some(())
    })
    .await;
    assert_eq!(server.evaluate(in_child(send())).await["action"], "block");
}
