//! AwaitApproval and WatchApprovals.

use serde_json::json;

use super::{blocked, pay, payment, resolve, serve, settled};
use crate::support::PATIENCE;
use crate::support::grpc::pb::{self, ApprovalState};

#[tokio::test]
async fn the_agent_waits_for_the_answer_and_waiting_uses_nothing_up() {
    let server = serve(&[]).await;
    let id = blocked(&server, payment(), "pending").await;
    let (approval, answer) = tokio::join!(settled(&server, &id), resolve(&server, &id, true));
    assert_eq!((approval.state(), answer), (ApprovalState::Approved, Ok(())));
    assert_eq!(settled(&server, &id).await.state(), ApprovalState::Approved);

    let foreign = pb::AwaitApprovalRequest { agent_id: "other".into(), approval_id: id };
    assert_eq!(
        server.decisions().await.await_approval(foreign).await.unwrap_err().code(),
        tonic::Code::NotFound
    );
    assert_eq!(server.evaluate(payment()).await["action"], "allow");
}

#[tokio::test]
async fn a_watcher_sees_what_is_pending_and_then_each_change() {
    let server = serve(&[]).await;
    let first = blocked(&server, payment(), "pending").await;
    let request = pb::WatchApprovalsRequest { agent_id: "a".into() };
    let mut changes = server.admin().await.watch_approvals(request).await.unwrap().into_inner();
    let mut next = async || {
        let change = tokio::time::timeout(PATIENCE, changes.message()).await.unwrap();
        let approval = change.unwrap().unwrap().approval.unwrap();
        (approval.state(), approval.id)
    };
    assert_eq!(next().await, (ApprovalState::Pending, first.clone()));
    blocked(&server, pay(json!({"agent_id": "other"})), "pending").await;
    let second = blocked(&server, pay(json!({"task_id": "u"})), "pending").await;
    assert_eq!(next().await, (ApprovalState::Pending, second.clone()));
    resolve(&server, &first, true).await.unwrap();
    assert_eq!(next().await, (ApprovalState::Approved, first.clone()));
    server.evaluate(payment()).await;
    assert_eq!(next().await, (ApprovalState::Used, first));
    server.post("/end_task", json!({"agent_id": "a", "task_id": "u"})).await.ok();
    assert_eq!(next().await, (ApprovalState::Expired, second));
}
