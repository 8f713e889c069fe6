//! Proxies that decide through a running service, and `gate`.

use serde_json::{Value, json};

use super::rig::*;
use crate::support::grpc::pb;
use crate::support::{Scratch, Server, eventually, policy, step};

async fn pending(service: &Server, count: usize) -> Vec<pb::Approval> {
    eventually("the approvals are asked for", async || {
        let listed = service.admin().await.list_approvals(pb::ListApprovalsRequest::default()).await;
        Some(listed.unwrap().into_inner().approvals).filter(|approvals| approvals.len() == count)
    })
    .await
}

async fn resolve(service: &Server, approve: bool) {
    let approval_id = pending(service, 1).await.remove(0).id;
    let request = pb::ResolveApprovalRequest { approval_id, approve, ..Default::default() };
    service.admin().await.resolve_approval(request).await.unwrap();
}

#[tokio::test]
async fn proxies_share_a_history_that_outlives_any_one_of_them() {
    let service = service(&["--require-task-start"]).await;
    let (mut files, mut mail) = (Rig::through(&service).await, Rig::through(&service).await);
    mail.run(call(1, "send"), said("sent")).await;
    files.run(call(1, "read_secret"), said("s3cret")).await;
    files.client.stop_sending();
    assert_eq!(files.server.line().await, "");
    drop(files.server);
    assert_eq!(files.proxy.exit_code().await, Some(0));
    assert_denied(&mail.client.ask(call(2, "send")).await, "read_secret");
    assert_eq!(names(&service, "t").await, ["mcp-proxy", "send", "read_secret"]);
}

#[tokio::test]
async fn a_task_of_the_proxys_own_ends_with_it() {
    let service = service(&[]).await;
    let mut rig = Rig::start(&["--server", &service.grpc]).await;
    let task = rig.proxy.fact("task").await;
    rig.forward(call(1, "read_secret")).await;
    rig.client.stop_sending();
    assert_eq!(rig.reply(answer(1, said("late"))).await, answer(1, said("late")));
    assert_eq!((names(&service, &task).await.len(), rig.server.line().await.len()), (2, 0));
    drop(rig.server);
    assert_eq!(rig.proxy.exit_code().await, Some(0));
    assert!(names(&service, &task).await.is_empty());
}

#[tokio::test]
async fn an_idle_proxy_keeps_its_task_from_being_swept() {
    let sweeping = [("KV_TASK_MAX_AGE_SECONDS", "4"), ("KV_SWEEP_INTERVAL_SECONDS", "1")];
    let service = Server::start(scratch(), &POLICIES, &sweeping).await;
    let mut rig =
        Rig::start(&["--server", &service.grpc, "--task-id", "t", "--keep-alive-seconds", "0.1"]).await;
    rig.run(call(1, "read_secret"), said("")).await;
    // A younger task that nobody keeps alive shows that the sweeper has been by.
    let idle = || step("step.exec", json!({"task_id": "idle"}));
    service.record(idle()).await;
    tokio::time::sleep(std::time::Duration::from_secs(7)).await;
    assert!(service.evaluate(idle()).await.to_string().contains("task_expired"));
    assert_denied(&rig.client.ask(call(2, "send")).await, "read_secret");
    assert_eq!(names(&service, "t").await.len(), 2);
}

#[tokio::test]
async fn without_its_service_the_proxy_blocks_calls_and_withholds_results() {
    let service = service(&[]).await;
    let mut rig = Rig::through(&service).await;
    rig.forward(call(1, "lookup")).await;
    drop(service);
    let reply = rig.reply(answer(1, private())).await;
    assert!(reply["error"]["message"].as_str().unwrap().contains("could not record"), "{reply}");
    assert_denied(&rig.client.ask(call(2, "anything")).await, "unavailable");
    rig.assert_quiet().await;
}

#[tokio::test]
async fn failures_and_outputs_past_the_services_limits_are_recorded() {
    let service = service(&["--max-request-bytes", "30000", "--max-json-depth", "20"]).await;
    let mut rig = Rig::through(&service).await;
    let deep = (0..100).fold(json!(1), |inner, _| json!({"a": inner}));
    for (id, result) in [(1, said(&"é".repeat(100_000))), (2, deep)] {
        assert!(rig.run(call(id, "big"), result.clone()).await == answer(id, result), "{id}");
    }
    rig.forward(call(3, "deeper")).await;
    let deeper = format!(r#"{{"id":3,"result":{{"a":{}{}}}}}"#, "[".repeat(500), "]".repeat(500));
    rig.server.send(&deeper).await;
    assert_eq!(rig.client.line().await, deeper + "\n");
    rig.forward(call(4, "broken")).await;
    rig.reply(json!({"id": 4, "error": {"code": 1, "message": "no"}})).await;

    let steps = history(&service, "t").await;
    assert_eq!(
        Vec::from_iter(steps[1..4].iter().map(|step| &step.meta_json)),
        [r#"{"output_truncated":true}"#; 3]
    );
    assert!(steps[1].output_json.contains("éééé"));
    assert_eq!((steps.len(), &*steps[4].output_json), (5, r#"{"error":{"code":1,"message":"no"}}"#));
}

#[tokio::test]
async fn a_result_too_large_for_the_service_to_redact_is_withheld() {
    let service = service(&["--max-request-bytes", "30000"]).await;
    let mut rig = Rig::through(&service).await;
    assert_redacted(&rig.run(call(1, "lookup"), private()).await);
    let reply = rig.run(call(2, "lookup"), said(&("x".repeat(100_000) + "private"))).await;
    assert!(reply["error"]["message"].as_str().unwrap().contains("too large"));
    assert_eq!(names(&service, "t").await, ["mcp-proxy", "lookup", "lookup"]);
}

#[tokio::test]
async fn a_call_waits_for_its_approval_while_others_go_on() {
    let service = service(&[]).await;
    let mut rig = Rig::through(&service).await;
    let drop_table = |id: u32| call_with(id, json!({"name": "drop", "arguments": {"table": id}}));
    rig.client.send(drop_table(1)).await;
    rig.run(call(2, "other"), said("")).await;
    resolve(&service, true).await;
    assert_eq!(rig.server.next().await, drop_table(1));

    rig.client.send(drop_table(3)).await;
    resolve(&service, false).await;
    assert_denied(&rig.client.next().await, "denied");

    rig.client.send(drop_table(4)).await;
    rig.forward(cancel(4)).await;
    resolve(&service, true).await;
    // The approval is still unused, so the cancelled call did not run on it.
    let again = call_with(5, drop_table(4)["params"].clone());
    assert_eq!(rig.run(again, Value::Null).await["id"], 5);
}

#[tokio::test]
async fn gate_opens_a_step_for_one_task() {
    let needs_gate = policy(
        "step_requires_gate",
        json!({"target_step_types": ["step.unknown"], "gate_check_type": "review"}),
    );
    let service = Server::with_policies(json!([needs_gate]), &[]).await;
    let mut rig = Rig::through(&service).await;
    let gate = |flags: &[&str]| Scratch::new().run(&[&["gate", "--server", &service.grpc], flags].concat());
    assert_denied(&rig.client.ask(call(1, "x")).await, "step_requires_gate");
    assert!(gate(&["--task-id", "typo", "--check-type", "review"]).stderr.contains("had no steps"));
    assert_eq!(gate(&["--task-id", "t", "--check-type", "review", "--result", "fail"]).code, Some(0));
    assert_eq!(gate(&["--task-id", "t"]).code, Some(0));
    assert_denied(&rig.client.ask(call(2, "x")).await, "step_requires_gate");
    assert!(gate(&["--task-id", "t", "--check-type", "review"]).stdout.contains("as step 4"));
    rig.forward(call(3, "x")).await;
    assert_eq!(gate(&["--task-id", " "]).code, Some(2));
}

#[tokio::test]
async fn a_match_past_the_cut_of_any_field_is_not_missed() {
    let scratch = scratch();
    scratch.write(
        "policies/notes.yaml",
        "{id: notes, trigger: {event: after_tool_call, tool_id: pay_later}, action: {type: redact_result},
          conditions: {field: tool_result.structuredContent.notes, operator: contains, value: private}}",
    );
    let service =
        Server::start(scratch, &[&POLICIES[..], &["--max-request-bytes", "30000"]].concat(), &[]).await;
    let mut rig = Rig::through(&service).await;
    let late = json!({"structuredContent": {"notes": "x".repeat(100_000) + "private"}});
    let reply = rig.run(call(1, "pay_later"), late.clone()).await;
    assert!(reply["error"]["message"].as_str().unwrap().contains("too large"));
    assert!(rig.run(call(2, "other"), late.clone()).await == answer(2, late));
    assert_eq!(rig.run(call(3, "pay_later"), said("short")).await, answer(3, said("short")));
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_call_that_could_not_be_recorded_is_recorded_before_the_next() {
    let redis = crate::stores::redis_server::Redis::start(&[]).await;
    let service = service(&["--store", &format!("redis://{}", redis.host())]).await;
    let mut rig = Rig::through(&service).await;
    rig.forward(call(1, "read_secret")).await;
    redis.run::<()>(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    assert_failed(&rig.reply(answer(1, said("s3cret"))).await, 1, "could not record it");
    redis.run::<()>(&["CONFIG", "SET", "min-replicas-to-write", "0"]);

    rig.run(call(2, "read_notes"), said("nothing")).await;
    assert_denied(&rig.client.ask(call(3, "send")).await, "read_secret");
    assert_eq!(names(&service, "t").await, ["mcp-proxy", "read_secret", "read_notes"]);
}
