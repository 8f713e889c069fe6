//! Each role is refused what is not its own.

use tokio_stream::StreamExt;
use tonic::{Code, Request};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use super::*;
use crate::support::grpc::{self, pb};
use crate::support::step;

const TOKENS: [&str; 5] = ["wrong", "b", "approver", "a", "admin"];
const AGENT: &[&str] = &["a", "admin"];
const APPROVER: &[&str] = &["approver", "admin"];
const EITHER: &[&str] = &["a", "approver", "admin"];
const ADMIN: &[&str] = &["admin"];

fn by<T>(token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

/// How `token` must be refused a call about agent `a` that only `entitled` may make.
fn refusal_of(token: &str, entitled: &[&str]) -> Option<Code> {
    match token {
        "wrong" => Some(Code::Unauthenticated),
        _ => (!entitled.contains(&token)).then_some(Code::PermissionDenied),
    }
}

fn gate() -> Value {
    step("step.gate", json!({"properties": {"guard": {"check_type": "human_approval", "result": "pass"}}}))
}

/// A request whose `agent_id` is `a`.
macro_rules! about_a {
    ($type:ident $(, $field:ident: $value:expr)*) => {{
        #[allow(clippy::needless_update)]
        let request = pb::$type { agent_id: "a".into(), $($field: $value.into(),)* ..Default::default() };
        request
    }};
}

#[tokio::test]
async fn over_unary_grpc() {
    let server = serve_callers(&["--gates-need-approver"]).await;
    let (mut decisions, mut admin) = (server.decisions().await, server.admin().await);
    macro_rules! check {
        ($client:ident.$call:ident($message:expr), $entitled:expr) => {
            for token in TOKENS {
                // An approval that does not exist is all that an entitled caller can run into.
                let code = $client.$call(by(token, $message)).await.err().map(|status| status.code());
                let code = code.filter(|code| *code != Code::NotFound);
                assert_eq!(code, refusal_of(token, $entitled), "{} by {token}", stringify!($call));
            }
        };
    }
    let at_once =
        |step: Value| pb::EvaluateAndRecordRequest { step: grpc::behavior(&step), ..Default::default() };
    let registration = pb::EvaluateRegistrationRequest {
        agent_data_json: "{}".into(),
        context: Some(about_a!(EvalContext)),
        ..Default::default()
    };
    check!(decisions.evaluate(grpc::evaluate(&send())), AGENT);
    check!(decisions.record(grpc::record(&send())), AGENT);
    check!(decisions.record(grpc::record(&gate())), APPROVER);
    check!(decisions.evaluate_and_record(at_once(send())), AGENT);
    check!(decisions.evaluate_and_record(at_once(gate())), APPROVER);
    check!(decisions.evaluate_registration(registration.clone()), AGENT);
    check!(decisions.release(about_a!(ReleaseRequest, task_id: "t", action_id: "x")), AGENT);
    check!(decisions.get_history(about_a!(GetHistoryRequest, task_id: "t")), EITHER);
    check!(decisions.await_approval(about_a!(AwaitApprovalRequest, approval_id: "x")), EITHER);
    check!(decisions.end_task(about_a!(EndTaskRequest, task_id: "t")), AGENT);
    check!(admin.list_approvals(about_a!(ListApprovalsRequest)), APPROVER);
    check!(admin.list_approvals(pb::ListApprovalsRequest::default()), APPROVER);
    check!(admin.watch_approvals(about_a!(WatchApprovalsRequest)), APPROVER);
    check!(admin.resolve_approval(about_a!(ResolveApprovalRequest, approval_id: "x")), APPROVER);
    check!(admin.get_policy_status(pb::GetPolicyStatusRequest::default()), ADMIN);
    check!(admin.reload_policies(pb::ReloadPoliciesRequest::default()), ADMIN);
    check!(admin.list_policies(pb::ListPoliciesRequest::default()), ADMIN);
    check!(admin.list_rules(pb::ListRulesRequest::default()), ADMIN);
    check!(admin.validate_policies(pb::ValidatePoliciesRequest::default()), ADMIN);

    let of_b = pb::ListApprovalsRequest { agent_id: "b".into(), ..Default::default() };
    assert_eq!(admin.list_approvals(by("approver", of_b)).await.unwrap_err().code(), Code::PermissionDenied);
}

#[tokio::test]
async fn over_streams() {
    let server = serve_callers(&["--gates-need-approver"]).await;
    let mut decisions = server.decisions().await;
    macro_rules! check {
        ($call:ident($type:ident { $field:ident: $value:expr }), $replies:ident, $entitled:expr) => {
            for token in TOKENS {
                let message = pb::$type { $field: Some($value), ..Default::default() };
                let code = match decisions.$call(by(token, tokio_stream::once(message))).await {
                    Err(status) => Some(status.code()),
                    Ok(replies) => match replies.into_inner().next().await.unwrap().unwrap().outcome.unwrap()
                    {
                        pb::$replies::Outcome::Error(error) => Some(Code::from(error.code)),
                        _ => None,
                    },
                };
                assert_eq!(code, refusal_of(token, $entitled), "{} by {token}", stringify!($value));
            }
        };
    }
    use pb::pipeline_request::Call;
    let end = || about_a!(EndTaskRequest, task_id: "t");
    let release = || about_a!(ReleaseRequest, task_id: "t", action_id: "x");
    check!(
        stream_evaluate(StreamEvaluateRequest { request: grpc::evaluate(&send()) }),
        stream_evaluate_response,
        AGENT
    );
    check!(
        stream_record(StreamRecordRequest { request: grpc::record(&send()) }),
        stream_record_response,
        AGENT
    );
    check!(
        stream_record(StreamRecordRequest { request: grpc::record(&gate()) }),
        stream_record_response,
        APPROVER
    );
    check!(stream_end_task(StreamEndTaskRequest { request: end() }), stream_end_task_response, AGENT);
    check!(
        pipeline(PipelineRequest { call: Call::Evaluate(grpc::evaluate(&send())) }),
        pipeline_response,
        AGENT
    );
    check!(pipeline(PipelineRequest { call: Call::Record(grpc::record(&send())) }), pipeline_response, AGENT);
    check!(
        pipeline(PipelineRequest { call: Call::Record(grpc::record(&gate())) }),
        pipeline_response,
        APPROVER
    );
    check!(pipeline(PipelineRequest { call: Call::Release(release()) }), pipeline_response, AGENT);
    check!(pipeline(PipelineRequest { call: Call::EndTask(end()) }), pipeline_response, AGENT);
}

#[tokio::test]
async fn over_http() {
    let server = serve_callers(&["--gates-need-approver"]).await;
    for (route, body, entitled) in [
        ("/evaluate", json!({"intended": send()}), AGENT),
        ("/record", json!({"step": send()}), AGENT),
        ("/record", json!({"step": gate()}), APPROVER),
        ("/register_agent", json!({"agent_data": {}, "context": {"agent_id": "a"}}), AGENT),
        ("/release", json!({"agent_id": "a", "task_id": "t", "action_id": "x"}), AGENT),
        ("/end_task", json!({"agent_id": "a", "task_id": "t"}), AGENT),
    ] {
        for token in TOKENS {
            let wanted = match refusal_of(token, entitled) {
                None => 200,
                Some(Code::Unauthenticated) => 401,
                Some(_) => 403,
            };
            assert_eq!(
                post_as(&server, token, route, body.clone()).await.status,
                wanted,
                "{route} by {token}"
            );
        }
    }
}

#[tokio::test]
async fn an_agent_records_its_own_gates_unless_they_are_reserved() {
    let server = serve_callers(&[]).await;
    for (token, status) in [("a", 200), ("approver", 200), ("b", 403)] {
        assert_eq!(post_as(&server, token, "/record", json!({"step": gate()})).await.status, status);
    }
}

#[tokio::test]
async fn one_agent_cannot_end_or_inherit_from_anothers_task() {
    let server = serve_callers(&[]).await;
    post_as(&server, "a", "/record", json!({"step": secret_read()})).await.ok();

    // Without an agent id, b finds no task of that id among its own.
    post_as(&server, "b", "/end_task", json!({"task_id": "t"})).await.ok();
    let meta = json!({"parent_agent_id": "a", "parent_task_id": "t"});
    let start = step("task.start", json!({"agent_id": "b", "inherit": true, "meta": meta}));
    assert_eq!(post_as(&server, "b", "/record", json!({"step": start})).await.status, 403);
    assert_eq!(
        post_as(&server, "b", "/evaluate", json!({"intended": start, "hold": true})).await.status,
        403
    );

    assert_eq!(post_as(&server, "b", "/evaluate", evaluation_for("b")).await.ok()["action"], "allow");
    assert_eq!(post_as(&server, "a", "/evaluate", evaluation_for("a")).await.ok()["action"], "block");
}

#[tokio::test]
async fn probes_need_no_credentials() {
    let server = serve_callers(&[]).await;
    assert_eq!(server.get("/ready").await.ok()["ready"], true);
    assert!(!server.get("/health").await.ok().to_string().contains("policies.json"));
    let health = HealthClient::new(server.channel().await).check(HealthCheckRequest::default()).await;
    assert_eq!(
        health.unwrap().into_inner().status(),
        tonic_health::pb::health_check_response::ServingStatus::Serving
    );
}
