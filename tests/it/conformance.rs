//! Replays the conformance cases of `../shared` over unary gRPC and over Pipeline.
//! `../shared/conformance/check.py` does the same over HTTP.

use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;

use crate::support::grpc::pb::pipeline_request::Call;
use crate::support::grpc::pb::pipeline_response::Outcome;
use crate::support::grpc::{behavior, pb, to_struct};
use crate::support::{Scratch, Server, json_lines, repository, with};

fn context(context: &Value) -> Option<pb::EvalContext> {
    let text = |key: &str| context[key].as_str().unwrap_or_default().to_string();
    Some(pb::EvalContext {
        agent_id: text("agent_id"),
        task_id: text("task_id"),
        environment: text("environment"),
        risk_classification: text("risk_classification"),
        project_root: text("project_root"),
        agent_allowed_tools: serde_json::from_value(context["agent_allowed_tools"].clone())
            .unwrap_or_default(),
        cross_execution_counts: serde_json::from_value(context["cross_execution_counts"].clone())
            .unwrap_or_default(),
        ..Default::default()
    })
}

/// A current pattern can tell `5.0` from `5` and sees the order of keys. A Struct keeps neither, so text is sent.
fn exact(step: &Value) -> Option<pb::Behavior> {
    let mut sent = behavior(step)?;
    if sent.dialect() == pb::Dialect::Current {
        if sent.input.take().is_some() {
            sent.input_json = step["input"].to_string();
        }
        if sent.properties.take().is_some() {
            sent.properties_json = step["properties"].to_string();
        }
    }
    Some(sent)
}

fn verdict(result: Option<pb::EvalResult>, ignored: &Value) -> Value {
    let result = result.unwrap();
    let counts = |policy: &&pb::PolicyResult| {
        policy.violated && !ignored.as_array().is_some_and(|names| names.contains(&json!(policy.name)))
    };
    let mut violated: Vec<_> = result.policies.iter().filter(counts).map(|policy| &policy.name).collect();
    violated.sort();
    let action = result.action().as_str_name().trim_start_matches("ACTION_").to_lowercase();
    json!({"action": action, "risk_score": result.risk_score, "evaluated": result.policies.len(), "violated": violated})
}

async fn unary(
    server: &mut pb::decision_service_client::DecisionServiceClient<tonic::transport::Channel>,
    call: Call,
) -> Outcome {
    let outcome = match call {
        Call::Evaluate(request) => {
            server.evaluate(request).await.map(|reply| Outcome::Evaluate(reply.into_inner()))
        }
        Call::Record(request) => {
            server.record(request).await.map(|reply| Outcome::Record(reply.into_inner()))
        }
        Call::Release(request) => {
            server.release(request).await.map(|reply| Outcome::Release(reply.into_inner()))
        }
        Call::EndTask(request) => {
            server.end_task(request).await.map(|reply| Outcome::EndTask(reply.into_inner()))
        }
    };
    outcome.unwrap_or_else(|status| {
        Outcome::Error(pb::Error { code: status.code().into(), ..Default::default() })
    })
}

async fn replay(case: &Value, pipelined: bool) {
    let server = match case["manifest"].as_str() {
        Some(path) => {
            Server::start(
                Scratch::new(),
                &["--policies", repository("../shared").join(path).to_str().unwrap()],
                &[],
            )
            .await
        }
        None => Server::with_policies(case["policies"].clone(), &[]).await,
    };
    let mut client = server.decisions().await;
    let (requests, receiver) = mpsc::channel(1);
    let mut replies = client.pipeline(ReceiverStream::new(receiver)).await.unwrap().into_inner();
    // Over HTTP a task may be ended without its agent.
    let mut agent_of = json!({});
    for (number, call) in case["calls"].as_array().unwrap().iter().enumerate() {
        let (body, text) =
            (&call["body"], |key: &str| call["body"][key].as_str().unwrap_or_default().to_string());
        let context = context(&body["context"]);
        if let Some(task) = body["step"]["task_id"].as_str() {
            agent_of[task] = body["step"]["agent_id"].clone();
        }
        let request = match call["post"].as_str().unwrap() {
            "/evaluate" => Ok(Call::Evaluate(pb::EvaluateRequest {
                intended: exact(&body["intended"]),
                context,
                hold: body["hold"].as_bool().unwrap_or(body["intended"]["step_type"].is_null()),
                ..Default::default()
            })),
            "/record" => Ok(Call::Record(pb::RecordRequest { step: exact(&body["step"]), context })),
            "/release" => Ok(Call::Release(pb::ReleaseRequest {
                agent_id: text("agent_id"),
                task_id: text("task_id"),
                action_id: text("action_id"),
            })),
            "/end_task" => {
                let agent_id = body["agent_id"]
                    .as_str()
                    .or(agent_of[text("task_id")].as_str())
                    .unwrap_or("nobody")
                    .into();
                Ok(Call::EndTask(pb::EndTaskRequest { agent_id, task_id: text("task_id") }))
            }
            _ => Err(pb::EvaluateRegistrationRequest {
                agent_data: to_struct(&body["agent_data"]),
                context,
                ..Default::default()
            }),
        };
        let outcome = match request {
            Ok(call) if pipelined => {
                requests.send(pb::PipelineRequest { call: Some(call), ..Default::default() }).await.unwrap();
                replies.message().await.unwrap().unwrap().outcome.unwrap()
            }
            Ok(call) => unary(&mut client, call).await,
            Err(registration) => {
                let result = client.evaluate_registration(registration).await.unwrap().into_inner().result;
                Outcome::Evaluate(pb::EvaluateResponse { result, ..Default::default() })
            }
        };
        let seen = match outcome {
            Outcome::Evaluate(response) => {
                let recorded =
                    json!({"recorded_seq": (response.recorded_step > 0).then_some(response.recorded_step)});
                with(verdict(response.result, &case["ignore"]), recorded)
            }
            Outcome::Record(response) => json!({"step": response.step, "seq": response.step}),
            Outcome::Error(error) => match Code::from(error.code) {
                Code::InvalidArgument => json!({"status": 422}),
                Code::FailedPrecondition => json!({"status": 409}),
                _ => json!({"status": 500}),
            },
            Outcome::Release(_) | Outcome::EndTask(_) => json!({}),
        };
        let place = format!("{}, call {}, pipelined={pipelined}", case["name"], number + 1);
        assert_eq!(
            seen["status"].as_u64().unwrap_or(200),
            call["expect"]["status"].as_u64().unwrap_or(200),
            "{place}"
        );
        for (key, wanted) in
            call["expect"].as_object().into_iter().flatten().filter(|(key, _)| *key != "status")
        {
            assert_eq!(&seen[key], wanted, "{key} in {place}");
        }
    }
}

#[tokio::test]
#[ignore = "needs ../shared; .ci/run runs it"]
async fn on_shared_cases_give_the_same_verdicts_over_grpc() {
    let files = [
        "conformance/rules.jsonl",
        "conformance/edges.jsonl",
        "public/kyvvu/cases.jsonl",
        "conformance/current/rules.jsonl",
        "conformance/current/edges.jsonl",
        "public/kyvvu-current/cases.jsonl",
    ];
    let cases = files
        .iter()
        .flat_map(|file| json_lines(&std::fs::read_to_string(repository("../shared").join(file)).unwrap()));
    let cases: Vec<_> = cases.filter(|case| case["calls"].is_array()).collect();
    assert!(cases.len() > 400);
    for case in &cases {
        tokio::join!(replay(case, false), replay(case, true));
    }
    println!("{} cases with calls agree over unary gRPC and over Pipeline", cases.len());
}
