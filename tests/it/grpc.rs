//! The gRPC services.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tonic::Code;
use tonic_types::StatusExt;

use crate::support::grpc::pb::pipeline_request::Call;
use crate::support::grpc::pb::pipeline_response::Outcome;
use crate::support::grpc::{behavior, evaluate, pb, record, to_struct};
use crate::support::{Server, eventually, secret_read, send, taint_policy, with};

async fn server() -> Server {
    Server::with_policies(json!([taint_policy()]), &[]).await
}

fn end() -> pb::EndTaskRequest {
    pb::EndTaskRequest { agent_id: "a".into(), task_id: "t".into() }
}

fn action(response: &pb::EvaluateResponse) -> pb::Action {
    response.result.as_ref().unwrap().action()
}

#[tokio::test]
async fn unary_calls_follow_a_task() {
    let server = server().await;
    let mut client = server.decisions().await;
    let together = |step: Value| pb::EvaluateAndRecordRequest { step: behavior(&step), ..Default::default() };
    assert_eq!(client.evaluate_and_record(together(send())).await.unwrap().into_inner().step, 1);
    let held = client
        .evaluate(pb::EvaluateRequest { hold: true, ..evaluate(&secret_read()) })
        .await
        .unwrap()
        .into_inner();
    assert_eq!(action(client.evaluate(evaluate(&send())).await.unwrap().get_ref()), pb::Action::Block);
    client
        .release(pb::ReleaseRequest { agent_id: "a".into(), task_id: "t".into(), action_id: held.action_id })
        .await
        .unwrap();
    assert_eq!(action(client.evaluate(evaluate(&send())).await.unwrap().get_ref()), pb::Action::Allow);

    assert_eq!(client.record(record(&secret_read())).await.unwrap().into_inner().step, 2);
    let blocked = client.evaluate_and_record(together(send())).await.unwrap().into_inner();
    let policy = &blocked.result.unwrap().policies[0];
    assert_eq!((blocked.step, policy.violated, policy.severity()), (0, true, pb::Severity::Critical));
    assert!(
        policy.reason.starts_with("step 2 (read_secret)")
            && policy.violation_details.as_ref().unwrap().fields.contains_key("step")
    );
    assert_eq!(client.end_task(end()).await.unwrap().into_inner().task_id, "t");
    assert_eq!(action(client.evaluate(evaluate(&send())).await.unwrap().get_ref()), pb::Action::Allow);

    let registration = pb::EvaluateRegistrationRequest { agent_data_json: "{}".into(), ..Default::default() };
    assert_eq!(
        client.evaluate_registration(registration).await.unwrap().into_inner().result.unwrap().action(),
        pb::Action::Allow
    );
}

#[tokio::test]
async fn history_is_paged_and_each_part_comes_back_in_the_form_it_was_sent() {
    let server = server().await;
    let mut client = server.decisions().await;
    let output_json = r#"{"id":9007199254740993}"#.to_string();
    for _ in 0..3 {
        let step =
            behavior(&secret_read()).map(|step| pb::Behavior { output_json: output_json.clone(), ..step });
        client.record(pb::RecordRequest { step, context: None }).await.unwrap();
    }
    let page = |page_token| pb::GetHistoryRequest {
        agent_id: "a".into(),
        task_id: "t".into(),
        page_size: 2,
        page_token,
    };
    let first = client.get_history(page(String::new())).await.unwrap().into_inner();
    let last = client.get_history(page(first.next_page_token)).await.unwrap().into_inner();
    assert_eq!((first.steps.len(), last.next_page_token.as_str()), (2, ""));
    let step = &last.steps[0];
    assert_eq!(
        (step.step, step.scope(), &step.output_json, &step.output),
        (3, pb::Scope::Step, &output_json, &None)
    );
    assert_eq!(
        (&step.properties, step.timestamp.is_some()),
        (&to_struct(&secret_read()["properties"]), true)
    );
    assert_eq!(client.get_history(page("x".into())).await.unwrap_err().code(), Code::InvalidArgument);
}

#[tokio::test]
async fn bad_input_and_limits_have_their_codes_and_name_the_field() {
    let server = server().await;
    let good = behavior(&secret_read()).unwrap();
    let deep = (0..70).fold(json!({}), |inner, _| json!({"a": inner}));
    let huge = |bytes: usize| json!({"text": "x".repeat(bytes)}).to_string();
    for (step, code, field) in [
        (pb::Behavior { step_type: 0, ..good.clone() }, Code::InvalidArgument, Some("step.step_type")),
        (pb::Behavior { verb: 99, ..good.clone() }, Code::InvalidArgument, Some("step.verb")),
        (pb::Behavior { verb: 0, ..good.clone() }, Code::InvalidArgument, Some("step.verb")),
        (pb::Behavior { scope: 1, ..good.clone() }, Code::InvalidArgument, Some("step.scope")),
        (
            pb::Behavior { properties_json: "{}".into(), ..good.clone() },
            Code::InvalidArgument,
            Some("step.properties"),
        ),
        (
            pb::Behavior { input_json: "[".into(), ..good.clone() },
            Code::InvalidArgument,
            Some("step.input_json"),
        ),
        (
            pb::Behavior { input: to_struct(&deep), ..good.clone() },
            Code::ResourceExhausted,
            Some("step.input"),
        ),
        (
            pb::Behavior { output_json: huge(5 << 20), ..good.clone() },
            Code::ResourceExhausted,
            Some("request"),
        ),
        (pb::Behavior { output_json: huge(17 << 20), ..good.clone() }, Code::ResourceExhausted, None),
    ] {
        let status = server
            .decisions()
            .await
            .record(pb::RecordRequest { step: Some(step), context: None })
            .await
            .unwrap_err();
        let named = status.get_details_bad_request().map(|bad| bad.field_violations[0].field.clone());
        assert_eq!((status.code(), named.as_deref()), (code, field), "{status}");
    }
    assert_eq!(crate::support::violated(&server.evaluate(send()).await), ["history_incomplete"]);
}

fn pipelined(id: usize, call: Option<Call>) -> pb::PipelineRequest {
    pb::PipelineRequest { id: id.to_string(), traceparent: String::new(), call }
}

#[tokio::test]
async fn a_pipeline_keeps_its_order_and_outlives_bad_messages() {
    let server = server().await;
    let oversize = with(send(), json!({"input": {"text": "x".repeat(5 << 20)}}));
    let too_deep = with(send(), json!({"input": (0..70).fold(json!({}), |inner, _| json!({"a": inner}))}));
    let calls = [
        Some(Call::Evaluate(evaluate(&send()))),
        Some(Call::Record(record(&secret_read()))),
        None,
        Some(Call::Evaluate(evaluate(&oversize))),
        Some(Call::Evaluate(evaluate(&too_deep))),
        Some(Call::Evaluate(evaluate(&send()))),
        Some(Call::Release(pb::ReleaseRequest {
            agent_id: "a".into(),
            task_id: "t".into(),
            action_id: "x".into(),
        })),
        Some(Call::EndTask(end())),
        Some(Call::Evaluate(evaluate(&send()))),
    ];
    let requests =
        stream::iter(calls.into_iter().enumerate().map(|(id, call)| pipelined(id, call)).collect::<Vec<_>>());
    let replies: Vec<_> =
        server.decisions().await.pipeline(requests).await.unwrap().into_inner().try_collect().await.unwrap();
    let summary = replies.iter().map(|reply| match reply.outcome.as_ref().unwrap() {
        Outcome::Evaluate(response) => format!("{} {:?}", reply.id, action(response)),
        Outcome::Record(response) => format!("{} step {}", reply.id, response.step),
        Outcome::Error(error) => format!("{} {:?} {}", reply.id, Code::from(error.code), error.field),
        Outcome::Release(_) | Outcome::EndTask(_) => format!("{} done", reply.id),
    });
    assert_eq!(
        summary.collect::<Vec<_>>().join(", "),
        "0 Allow, 1 step 1, 2 InvalidArgument call, 3 ResourceExhausted request, 4 ResourceExhausted intended.input, \
         5 Block, 6 done, 7 done, 8 Allow"
    );
}

#[tokio::test]
async fn each_of_the_three_streams_answers_every_message_in_order() {
    let server = server().await;
    let mut client = server.decisions().await;
    let records = [None, Some(record(&secret_read()))].map(|request| pb::StreamRecordRequest {
        id: "r".into(),
        request,
        ..Default::default()
    });
    let replies: Vec<_> =
        client.stream_record(stream::iter(records)).await.unwrap().into_inner().try_collect().await.unwrap();
    use pb::stream_record_response::Outcome as Recorded;
    assert!(matches!(&replies[0].outcome, Some(Recorded::Error(error)) if error.field == "request"));
    assert!(matches!(&replies[1].outcome, Some(Recorded::Response(response)) if response.step == 1));

    let mut other = client.clone();
    let mut verdicts = async || {
        let asked = (0..50).map(|id| pb::StreamEvaluateRequest {
            id: id.to_string(),
            request: Some(evaluate(&send())),
            ..Default::default()
        });
        let replies: Vec<_> = other
            .stream_evaluate(stream::iter(asked))
            .await
            .unwrap()
            .into_inner()
            .try_collect()
            .await
            .unwrap();
        assert!(replies.iter().map(|reply| reply.id.parse::<i32>().unwrap()).eq(0..50));
        let Some(pb::stream_evaluate_response::Outcome::Response(last)) = &replies[49].outcome else {
            panic!("{replies:?}")
        };
        action(last)
    };
    assert_eq!(verdicts().await, pb::Action::Block);
    let ends = [pb::StreamEndTaskRequest { id: "e".into(), request: Some(end()), ..Default::default() }];
    let replies: Vec<_> =
        client.stream_end_task(stream::iter(ends)).await.unwrap().into_inner().try_collect().await.unwrap();
    assert_eq!(replies[0].id, "e");
    assert_eq!(verdicts().await, pb::Action::Allow);
}

#[tokio::test]
async fn a_sender_that_reads_no_replies_is_held_back_and_loses_none() {
    const TOTAL: usize = 2_000;
    let server = server().await;
    let sent = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&sent);
    // The id is echoed, so a large one fills the windows in both directions quickly.
    let requests = stream::iter(0..TOTAL).map(move |_| {
        counter.fetch_add(1, Ordering::Relaxed);
        pb::PipelineRequest {
            id: "x".repeat(16 << 10),
            ..pipelined(0, Some(Call::Evaluate(evaluate(&send()))))
        }
    });
    let replies = server.decisions().await.pipeline(requests).await.unwrap().into_inner();
    let stalled_at = eventually("the sender stalls", async || {
        let before = sent.load(Ordering::Relaxed);
        tokio::time::sleep(Duration::from_millis(300)).await;
        (before > 0 && before == sent.load(Ordering::Relaxed)).then_some(before)
    })
    .await;
    assert!(stalled_at < TOTAL / 2, "{stalled_at} messages were taken with no reply read");
    assert_eq!(server.evaluate(send()).await["action"], "allow");
    assert_eq!(replies.try_fold(0, async |count, _| Ok(count + 1)).await.unwrap(), TOTAL);
}

#[tokio::test]
async fn the_admin_service_lists_and_validates() {
    let server = server().await;
    let mut admin = server.admin().await;
    let listed = admin.list_policies(pb::ListPoliciesRequest {}).await.unwrap().into_inner();
    assert_eq!(listed.policy_set_version, server.evaluate(send()).await["policy_set_version"]);
    assert_eq!(
        (&listed.policies[0].params, listed.policies[0].source.as_str()),
        (&to_struct(&taint_policy()["params"]), "policies.json")
    );

    let rules = admin
        .list_rules(pb::ListRulesRequest { scope: "agent_registration".into() })
        .await
        .unwrap()
        .into_inner()
        .rules;
    assert!(
        rules
            .iter()
            .any(|rule| rule.name == "not" && rule.params_schema.is_some() && rule.example_params.is_some())
    );
    assert!(rules.iter().all(|rule| rule.name != "step_requires_gate"));

    let content = "- name: p\n  scope: step_execution\n  rule_type: currant_is\n".to_string();
    let checked = admin
        .validate_policies(pb::ValidatePoliciesRequest { content, file_name: "p.yaml".into() })
        .await
        .unwrap()
        .into_inner();
    let error = &checked.errors[0];
    assert_eq!(
        (checked.valid, error.line, error.policy.as_str(), error.help.as_str()),
        (false, 3, "p", "did you mean `current_is`?")
    );
}

#[tokio::test]
async fn health_and_reflection_are_served() {
    use tonic_health::pb::{
        HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
    };
    use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
    use tonic_reflection::pb::v1::{
        ServerReflectionRequest, server_reflection_request::MessageRequest,
        server_reflection_response::MessageResponse,
    };

    let server = server().await;
    for service in ["", "pathwarden.v1.DecisionService", "liveness"] {
        let reply = HealthClient::new(server.channel().await)
            .check(HealthCheckRequest { service: service.into() })
            .await;
        assert_eq!(reply.unwrap().into_inner().status(), ServingStatus::Serving);
    }
    let asked = [
        MessageRequest::FileContainingSymbol("pathwarden.v1.DecisionService".into()),
        MessageRequest::FileByFilename("google/protobuf/struct.proto".into()),
    ];
    let asked =
        asked.map(|request| ServerReflectionRequest { host: String::new(), message_request: Some(request) });
    let replies =
        ServerReflectionClient::new(server.channel().await).server_reflection_info(stream::iter(asked)).await;
    let replies: Vec<_> = replies.unwrap().into_inner().try_collect().await.unwrap();
    assert_eq!(
        replies
            .iter()
            .filter(|reply| matches!(
                reply.message_response,
                Some(MessageResponse::FileDescriptorResponse(_))
            ))
            .count(),
        2
    );
}

#[cfg(unix)]
#[tokio::test]
async fn a_health_watcher_hears_of_the_shutdown_and_does_not_hold_it_up() {
    use tonic_health::pb::{
        HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
    };

    let mut server =
        Server::with_policies(json!([taint_policy()]), &["--shutdown-timeout-seconds", "600"]).await;
    let mut watch = HealthClient::new(server.channel().await)
        .watch(HealthCheckRequest::default())
        .await
        .unwrap()
        .into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    server.signal(nix::sys::signal::SIGTERM);
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    assert!(server.exited().await.success());
}
