//! A step that has run is not forgotten, on any store, whatever becomes of its Record.

use futures_util::StreamExt;
use nix::sys::signal::Signal;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::contract::{deploy, needs_approval};
use super::fleet::{Backend, Fleet};
use super::*;
use crate::support::grpc::pb::pipeline_request::Call;
use crate::support::grpc::pb::pipeline_response::Outcome;
use crate::support::{Reply, Scratch, eventually, grpc, json_lines, secret_read, send};

on_every_store!(
    a_refused_record_blocks_its_task_until_that_step_is_recorded,
    a_parents_refused_record_blocks_its_subtask,
    two_refused_steps_of_one_name_need_two_records,
    a_record_keeps_what_only_its_hold_said,
    a_second_start_cannot_name_a_parent_unnoticed,
    a_release_that_overtakes_its_hold_leaves_none,
    ending_a_task_by_its_id_alone_voids_its_approval,
);

fn too_deep(step: Value) -> Value {
    with(step, json!({"output": (0..80).fold(json!({}), |inner, _| json!({"in": inner}))}))
}

async fn refuse(server: &Server, step: Value) {
    assert_eq!(server.post("/record", json!({"step": too_deep(step)})).await.status, 422);
}

async fn a_refused_record_blocks_its_task_until_that_step_is_recorded(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    let named = |name: &str| with(model(), json!({"step_name": name.repeat(500)}));
    for step in [with_id("x", secret_read()), named("a"), named("a")] {
        refuse(fleet.next(), step).await;
    }
    fleet.restart().await;
    fleet.expect(in_task("other", send()), ALLOWED).await;
    for step in [with_id("y", model()), with(named("a"), json!({"step_name": "a".repeat(501)})), named("a")] {
        fleet.expect(send(), INCOMPLETE).await;
        fleet.next().record(step).await;
    }
    let reason = &fleet.next().evaluate(send()).await["policies"][3]["violation_details"]["reason"];
    assert!(reason.as_str().unwrap().contains("read_secret (action_id x)"), "{reason}");
    fleet.next().record(with_id("x", secret_read())).await;
    fleet.restart().await;
    fleet.expect(send(), TAINTED).await;

    // The step is in the history, whatever is wrong with a retry.
    refuse(fleet.next(), with_id("x", secret_read())).await;
    fleet.expect(model(), ALLOWED).await;
    refuse(fleet.next(), gate()).await;
    fleet.expect(model(), INCOMPLETE).await;
    end(fleet.next(), "t").await;
    fleet.expect(send(), ALLOWED).await;
}

async fn two_refused_steps_of_one_name_need_two_records(backend: Backend) {
    let fleet = Fleet::start(backend, policies(9), &[]).await;
    let read = |path: &str| with(secret_read(), json!({"input": {"path": path}}));
    // The step itself is sound, but its context names another task.
    let refuse = async |step: Value| {
        let body = json!({"step": step, "context": {"task_id": "another"}});
        assert_eq!(fleet.next().post("/record", body).await.status, 422);
    };
    for path in ["a", "b", "a"] {
        refuse(read(path)).await;
    }
    for path in ["b", "a"] {
        fleet.expect(model(), INCOMPLETE).await;
        fleet.next().record(read(path)).await;
    }
    fleet.expect(model(), ALLOWED).await;

    // An id that is used again does not make another step a retry.
    fleet.next().record(with_id("x", read("c"))).await;
    refuse(with_id("x", read("d"))).await;
    fleet.expect(model(), INCOMPLETE).await;
    fleet.next().record(read("d, spelt anew")).await;
    fleet.expect(model(), ALLOWED).await;
}

async fn a_record_keeps_what_only_its_hold_said(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    let held = with(with_id("x", secret_read()), json!({"input": {"path": "keys"}}));
    assert_eq!(fleet.next().hold(held.clone()).await["blocked"], false);
    let bare = with(held, json!({"input": {}, "properties": {"data": {"bytes": 3}}, "output": {"n": 1}}));
    for _ in 0..2 {
        assert_eq!(fleet.next().record(bare.clone()).await["step"], 1);
        fleet.expect(send(), TAINTED).await;
        fleet.restart().await;
    }
    let refused_retry = json!({"step": bare, "context": {"task_id": "another"}});
    assert_eq!(fleet.next().post("/record", refused_retry).await.status, 422);
    fleet.expect(model(), ALLOWED).await;
}

async fn a_second_start_cannot_name_a_parent_unnoticed(backend: Backend) {
    let fleet = Fleet::start(backend, policies(9), &[]).await;
    let start = with_id("start", subtasks::start_under("t", "child"));
    for step in [secret_read(), with(start.clone(), json!({"inherit": false}))] {
        fleet.next().record(step).await;
    }
    assert_eq!(fleet.next().post("/record", json!({"step": start})).await.status, 422);
    fleet.expect(in_task("child", send()), INCOMPLETE).await;
}

async fn a_parents_refused_record_blocks_its_subtask(backend: Backend) {
    let fleet = Fleet::start(backend, policies(9), &[]).await;
    for step in [model(), subtasks::start_under("t", "child")] {
        fleet.next().record(step).await;
    }
    refuse(fleet.next(), gate()).await;
    fleet.expect(in_task("child", send()), INCOMPLETE).await;
    fleet.next().record(gate()).await;
    fleet.expect(in_task("child", send()), ALLOWED).await;
    refuse(fleet.next(), secret_read()).await;
    end(fleet.next(), "t").await;
    fleet.expect(in_task("child", send()), INCOMPLETE).await;
}

async fn a_release_that_overtakes_its_hold_leaves_none(backend: Backend) {
    let fleet = Fleet::start(backend, policies(1), &[]).await;
    let release = async |server: &Server, id| {
        server.post("/release", json!({"agent_id": "a", "task_id": "t", "action_id": id})).await.ok()
    };
    release(fleet.next(), "late").await;
    assert_eq!(violated(&fleet.next().hold(with_id("late", model())).await), ["already_released"]);
    fleet.expect(model(), ALLOWED).await;

    // An id whose hold came first can be held again, however often it was released.
    let server = fleet.next();
    for _ in 0..2 {
        assert_eq!(server.hold(with_id("again", model())).await["blocked"], false);
        release(server, "again").await;
        release(server, "again").await;
    }
}

async fn ending_a_task_by_its_id_alone_voids_its_approval(backend: Backend) {
    let fleet = Fleet::start(backend, needs_approval(), &[]).await;
    let approval_id = fleet.next().evaluate(deploy()).await["approval"]["id"].as_str().unwrap().into();
    let approve = pb::ResolveApprovalRequest { approval_id, approve: true, ..Default::default() };
    fleet.next().admin().await.resolve_approval(approve).await.unwrap();
    fleet.next().post("/end_task", json!({"task_id": "t"})).await.ok();
    assert_eq!(fleet.next().evaluate(deploy()).await["blocked"], true);
}

#[tokio::test]
async fn a_record_that_cannot_be_read_still_marks_its_task() {
    let server = Server::with_policies(policies(9), &["--max-request-bytes", "10000"]).await;
    let body = |task: &str, output: &str| {
        format!(
            r#"{{"step": {{"output": {output}, "step_type": "step.exec", "step_name": "run", "agent_id": "a", "task_id": "{task}"}}}}"#
        )
    };
    let large = json!({"text": "x".repeat(39_000)}).to_string();
    for (task, output, media_type, status) in [
        ("large", large.as_str(), "application/json", 413),
        ("deep", &("[".repeat(2_000) + &"]".repeat(2_000)), "application/json", 422),
        ("broken", "{'single': None}", "application/json", 422),
        ("plain", "{}", "text/plain", 415),
    ] {
        let request = server.client.post(server.url("/record")).header("content-type", media_type);
        assert_eq!(Reply::of(request.body(body(task, output))).await.status, status);
        assert_eq!(objections(&server, in_task(task, send())).await, INCOMPLETE);
        server.record(with(exec(), json!({"task_id": task, "step_name": "run"}))).await;
        assert_eq!(objections(&server, in_task(task, send())).await, ALLOWED);
    }

    let mut large = grpc::record(&exec());
    large.step.as_mut().unwrap().output_json = json!({"text": "x".repeat(39_000)}).to_string();
    server.decisions().await.record(large).await.unwrap_err();
    assert_eq!(objections(&server, send()).await, INCOMPLETE);

    let from_a_page = server.client.post(server.url("/record")).header("origin", "https://page.example");
    assert_eq!(Reply::of(from_a_page.body(body("victim", "{}"))).await.status, 403);
    assert_eq!(objections(&server, in_task("victim", send())).await, ALLOWED);
}

#[tokio::test]
async fn a_grpc_record_whose_output_is_not_utf8_marks_its_task() {
    #[derive(Clone, PartialEq, prost::Message)]
    struct Request {
        #[prost(bytes, tag = "1")]
        step: Vec<u8>,
    }
    let server = Server::with_policies(policies(9), &[]).await;
    let step = pb::Behavior { output_json: r#"{"text": "caf?"}"#.into(), ..grpc::behavior(&exec()).unwrap() };
    let in_latin_1 = |byte| if byte == b'?' { 0xE9 } else { byte };
    let step = prost::Message::encode_to_vec(&step).into_iter().map(in_latin_1).collect();

    let mut client = tonic::client::Grpc::new(server.channel().await);
    client.ready().await.unwrap();
    let path = "/pathwarden.v1.DecisionService/Record".parse().unwrap();
    let codec = tonic_prost::ProstCodec::<Request, pb::RecordResponse>::default();
    let refusal = client.unary(tonic::Request::new(Request { step }), path, codec).await.unwrap_err();
    assert!(refusal.message().contains("output_json"), "{refusal}");
    assert_eq!(objections(&server, send()).await, INCOMPLETE);
}

#[tokio::test]
async fn an_output_that_is_no_object_is_recorded_as_a_result() {
    let server = Server::with_policies(policies(9), &[]).await;
    server.record(with(exec(), json!({"output": [1, "two"]}))).await;
    let mut text = grpc::record(&exec());
    text.step.as_mut().unwrap().output_json = r#""three""#.into();
    server.decisions().await.record(text).await.unwrap();
    let steps = history(&server, "t").await;
    assert_eq!(steps[0].output, grpc::to_struct(&json!({"result": [1, "two"]})));
    assert_eq!(steps[1].output_json, r#"{"result":"three"}"#);
}

#[tokio::test]
async fn every_step_of_a_caller_that_hangs_up_is_stored_and_audited() {
    let flags = ["--store", "file:store", "--audit-log", "audit.jsonl"];
    let mut server = Server::start(Scratch::new(), &flags, &[]).await;
    let body = json!({"step": model()}).to_string();
    let head = format!(
        "POST /record HTTP/1.1\r\nhost: x\r\ncontent-type: application/json\r\ncontent-length: {}",
        body.len()
    );
    for wait in 0..60 {
        let mut line = tokio::net::TcpStream::connect(&server.http).await.unwrap();
        line.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
        std::thread::sleep(std::time::Duration::from_micros(50 * wait));
    }
    server.signal(Signal::SIGTERM);
    server.exited().await;

    let lines = json_lines(&std::fs::read_to_string(server.scratch.path("audit.jsonl")).unwrap());
    let store = format!("file:{}", server.scratch.path("store"));
    let stored = history(&Server::start(Scratch::new(), &["--store", &store], &[]).await, "t").await.len();
    assert!(stored > 0);
    assert_eq!(lines.iter().filter(|line| line["event"] == "step").count(), stored);
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_record_that_the_store_refused_marks_its_task_on_every_replica() {
    let mut fleet = Fleet::start(Backend::redis(&[]).await, policies(9), &[]).await;
    let (requests, queue) = tokio::sync::mpsc::channel(4);
    let queue = tokio_stream::wrappers::ReceiverStream::new(queue);
    let mut replies = fleet.replicas[0].decisions().await.pipeline(queue).await.unwrap().into_inner();
    let mut ask = async |call| {
        requests.send(pb::PipelineRequest { call: Some(call), ..Default::default() }).await.unwrap();
        replies.next().await.unwrap().unwrap().outcome.unwrap()
    };
    fleet.redis().run::<()>(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    assert!(matches!(ask(Call::Record(grpc::record(&with_id("x", secret_read())))).await, Outcome::Error(_)));
    fleet.redis().run::<()>(&["CONFIG", "SET", "min-replicas-to-write", "0"]);
    let Outcome::Evaluate(next) = ask(Call::Evaluate(grpc::evaluate(&send()))).await else { panic!() };
    assert!(next.result.unwrap().blocked);

    let is_marked = async || (objections(&fleet.replicas[1], send()).await == INCOMPLETE).then_some(());
    eventually("the other replica knows", is_marked).await;
    fleet.replicas[1].record(with_id("x", secret_read())).await;
    fleet.expect(send(), TAINTED).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_commit_that_is_late_is_audited_and_one_with_no_reply_is_called_unknown() {
    let env = [("PATHWARDEN_STORE_TIMEOUT", "1"), ("PATHWARDEN_AUDIT_LOG", "audit.jsonl")];
    let redis = redis_server::Redis::start(&[]).await;
    let relay = relay::Relay::to(redis.port).await;
    let store = format!("redis://127.0.0.1:{}", relay.port);
    let mut server = Server::start(Scratch::new(), &["--store", &store], &env).await;
    server.record(model()).await;

    for (id, cuts) in [("late", false), ("unanswered", true)] {
        let delayed = relay.delay_next_commit();
        assert_eq!(attempt(&server, "/record", json!({"step": with_id(id, exec())})).await, None);
        delayed.send(cuts).unwrap();
        let is_stored = async || attempt(&server, "/evaluate", json!({"intended": model()})).await;
        assert_eq!(eventually("the task is free", is_stored).await["blocked"], false);
    }
    assert_eq!(history(&server, "t").await.len(), 3);
    server.signal(Signal::SIGTERM);
    server.exited().await;

    let lines = json_lines(&std::fs::read_to_string(server.scratch.path("audit.jsonl")).unwrap());
    let events = |id: &str| {
        lines
            .iter()
            .filter(|line| line["action_id"] == id)
            .map(|line| line["event"].clone())
            .collect::<Vec<_>>()
    };
    assert_eq!((events("late"), events("unanswered")), (vec![json!("step")], vec![json!("outcome_unknown")]));
    let verified = server.scratch.run(&["audit", "verify", "-f", "audit.jsonl"]).stdout;
    assert!(verified.contains("never said whether they took effect: 1"), "{verified}");
}
