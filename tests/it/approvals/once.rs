//! An approval lets one call pass, once, and opens nothing else.

use futures_util::future::join_all;
use serde_json::json;
use tonic::Code;

use super::{approved, blocked, pay, payment, resolve, serve, settled};
use crate::support::grpc::pb::{self, ApprovalState};
use crate::support::{Reply, eventually, secret_read, step, violated};

#[tokio::test]
async fn asking_again_gives_the_same_id_and_an_approval_is_used_once() {
    let server = serve(&[]).await;
    let id = blocked(&server, payment(), "pending").await;
    assert_eq!(blocked(&server, pay(json!({"input": {"amount": 5.0, "to": "ann"}})), "pending").await, id);
    resolve(&server, &id, true).await.unwrap();
    let result = server.evaluate(payment()).await;
    assert_eq!([&result["action"], &result["approval"]["state"]], ["allow", "used"]);
    assert_ne!(blocked(&server, payment(), "pending").await, id);
}

#[tokio::test]
async fn an_approval_sent_twice_counts_once() {
    let server = serve(&[]).await;
    let id = approved(&server, payment()).await;
    assert_eq!(resolve(&server, &id, true).await, Err(Code::FailedPrecondition));
    assert_eq!(server.evaluate(payment()).await["action"], "allow");
    assert_eq!(resolve(&server, &id, true).await, Err(Code::FailedPrecondition));
    blocked(&server, payment(), "pending").await;
}

#[tokio::test]
async fn of_parallel_callers_one_passes() {
    for store in ["memory", "file:state"] {
        let server = serve(&["--store", store]).await;
        approved(&server, payment()).await;
        let results = join_all((0..32).map(|_| server.evaluate(payment()))).await;
        assert_eq!(results.iter().filter(|result| result["action"] != "block").count(), 1, "{store}");
    }
}

#[tokio::test]
async fn it_is_bound_to_the_arguments_the_tool_the_task_and_the_agent() {
    let server = serve(&[]).await;
    let input = |amount: i64, token: &str| json!({"input": {"amount": amount, "token": token}});
    let call = pay(input(5, "x"));
    let id = approved(&server, call.clone()).await;
    // The second differs only in what the approver was not shown.
    let changes = [
        input(500, "x"),
        input(5, "y"),
        json!({"input": null}),
        json!({"step_name": "refund"}),
        json!({"task_id": "other"}),
        json!({"agent_id": "other"}),
    ];
    for change in changes {
        assert_ne!(blocked(&server, crate::support::with(call.clone(), change), "pending").await, id);
    }
    assert_eq!(server.evaluate(call).await["action"], "allow");
}

#[tokio::test]
async fn it_cannot_be_granted_or_used_late() {
    let server = serve(&["--approval-lifetime-seconds", "2"]).await;
    // On a slow machine an approval may expire before it is granted.
    let granted = eventually("an approval is granted in time", async || {
        let id = blocked(&server, payment(), "pending").await;
        resolve(&server, &id, true).await.ok().map(|()| id)
    })
    .await;
    let unanswered = blocked(&server, pay(json!({"task_id": "other"})), "pending").await;
    assert_eq!(settled(&server, &unanswered).await.state(), ApprovalState::Expired);
    assert_eq!(resolve(&server, &unanswered, true).await, Err(Code::FailedPrecondition));
    assert_ne!(blocked(&server, payment(), "pending").await, granted);
}

#[tokio::test]
async fn a_denial_stands_even_if_the_task_is_ended() {
    let server = serve(&[]).await;
    let id = blocked(&server, payment(), "pending").await;
    resolve(&server, &id, false).await.unwrap();
    assert_eq!(resolve(&server, &id, true).await, Err(Code::FailedPrecondition));
    assert_eq!(blocked(&server, payment(), "denied").await, id);
    server.post("/end_task", json!({"agent_id": "a", "task_id": "t"})).await.ok();
    assert_eq!(blocked(&server, payment(), "denied").await, id);
}

#[tokio::test]
async fn ending_the_task_voids_it() {
    let server = serve(&[]).await;
    let granted = approved(&server, payment()).await;
    let pending = blocked(&server, pay(json!({"step_name": "refund"})), "pending").await;
    server.post("/end_task", json!({"agent_id": "a", "task_id": "t"})).await.ok();
    assert_eq!(resolve(&server, &pending, true).await, Err(Code::FailedPrecondition));
    assert_ne!(blocked(&server, payment(), "pending").await, granted);
}

#[tokio::test]
async fn it_opens_no_gate() {
    let server = serve(&[]).await;
    approved(&server, payment()).await;
    assert_eq!(server.evaluate(payment()).await["action"], "allow");
    server.record(payment()).await;
    assert_eq!(violated(&server.evaluate(step("step.exec", json!({}))).await), ["step_requires_gate"]);
}

#[tokio::test]
async fn none_is_offered_or_used_while_something_else_blocks() {
    let server = serve(&[]).await;
    let message = pay(json!({"step_type": "step.message", "verb": "POST", "event": "tool_call"}));
    let granted = approved(&server, message.clone()).await;
    server.record(secret_read()).await;
    for call in [message, pay(json!({"step_type": "step.exec", "step_name": "refund"}))] {
        let result = server.evaluate(call).await;
        assert!(result["action"] == "block" && result["approval"].is_null(), "{result}");
    }
    assert_eq!(settled(&server, &granted).await.state(), ApprovalState::Approved);
    let listed = server.admin().await.list_approvals(pb::ListApprovalsRequest::default()).await.unwrap();
    assert_eq!(listed.into_inner().approvals, []);
}

#[tokio::test]
async fn an_agent_cannot_settle_its_own() {
    let server = serve(&["--auth", "auth.yaml"]).await;
    let ask = async || {
        let request = server.client.post(server.url("/evaluate")).bearer_auth("a");
        Reply::of(request.json(&json!({"intended": payment()}))).await.ok()
    };
    let id = ask().await["approval"]["id"].as_str().unwrap().to_string();
    let approve = |token| {
        server.scratch.run(&["approvals", "approve", &id, "--server", &server.grpc, "--token", token])
    };
    let refused = approve("a");
    assert!(refused.code == Some(2) && refused.stderr.contains("may not make this call"), "{refused:?}");
    assert_eq!(ask().await["action"], "block");
    assert!(approve("ops").stdout.contains("settled by  ops"));
    assert_eq!(ask().await["action"], "allow");
}
