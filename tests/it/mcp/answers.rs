//! An answer passes only as the answer to its own request, however it is written.

use serde_json::{Value, json};

use super::rig::*;

fn with_nan(id: u32, result: Value) -> String {
    answer(id, result).to_string().replace(r#""result":{"#, r#""result":{"score":NaN,"#)
}

#[tokio::test]
async fn ids_that_a_server_could_confuse_are_not_open_together() {
    let mut rig = Rig::in_process(&[]).await;
    for (first, second) in [
        (json!(7.0), json!(7)),
        (json!("8"), json!(8)),
        (json!(9.5), json!(9)),
        (json!(9007199254740993_u64), json!(9007199254740992_u64)),
    ] {
        rig.forward(call(first, "lookup")).await;
        assert_failed(&rig.client.ask(call(second.clone(), "other")).await, second, "its id belongs");
    }
    rig.forward(call(0.25, "other")).await;
    rig.forward(call(0.75, "other")).await;
    assert_redacted(&rig.reply(answer(7, private())).await);
}

#[tokio::test]
async fn a_result_that_answers_no_open_request_is_dropped() {
    let mut rig = Rig::in_process(&[]).await;
    let stray = answer(99, json!({}));
    assert_eq!(rig.reply(stray.clone()).await, stray, "no call has been made");
    assert_failed(&rig.client.ask(call(Value::Null, "lookup")).await, Value::Null, "must not be null");
    rig.forward(json!({"method": "notifications/initialized", "id": null})).await;
    rig.forward(json!({"method": "tools/call", "params": {"name": "lookup"}})).await;
    assert_redacted(&rig.run(call(1, "lookup"), private()).await);
    for stray in [answer(Value::Null, private()), json!({"result": private()}), answer(1, private())] {
        rig.server.send(json!([[stray]])).await;
        rig.server.send(stray).await;
    }
    let unattributed =
        json!({"jsonrpc": "2.0", "id": null, "error": {"code": -32700, "message": "Parse error"}});
    assert_eq!(rig.reply(unattributed.clone()).await, unattributed);
}

#[tokio::test]
async fn an_id_is_known_again_at_any_length() {
    let mut rig = Rig::in_process(&[]).await;
    let id = "é".repeat(200);
    rig.forward(call(id.clone(), "lookup")).await;
    rig.server.send(answer(id, private()).to_string().replace('é', r"\u00e9")).await;
    assert_redacted(&rig.client.next().await);
}

#[tokio::test]
async fn a_complaint_about_another_message_frees_no_result() {
    let mut rig = Rig::in_process(&[]).await;
    rig.forward(call(1, "lookup")).await;
    assert_failed(
        &rig.client.ask(json!({"jsonrpc": "2.0", "id": 1})).await,
        Value::Null,
        "must have `method`",
    );
    assert_redacted(&rig.reply(answer(1, private())).await);

    let complaint = json!({"id": 2, "error": {"code": -32600, "message": "Invalid Request"}});
    rig.forward(call(2, "lookup")).await;
    rig.forward(answer(2, json!({}))).await;
    assert_eq!(rig.reply(complaint.clone()).await, complaint);
    assert_failed(&rig.client.ask(request(2, "ping", json!({}))).await, 2, "its id belongs");
    rig.server.send(answer(2, private())).await;
    rig.assert_quiet().await;
}

#[tokio::test]
async fn a_flood_of_requests_frees_no_id() {
    let mut rig = Rig::in_process(&[]).await;
    rig.forward(call(0, "lookup")).await;
    rig.forward(cancel(0)).await;
    for batch in 0..5 {
        rig.forward((1..=819).map(|n| json!({"id": batch * 1_000 + n, "method": "ping"})).collect()).await;
    }
    assert_failed(&rig.client.ask(request("more", "ping", json!({}))).await, "more", "too many");
    assert_failed(&rig.client.ask(call(0, "other")).await, 0, "its id belongs");
}

#[tokio::test]
async fn an_answer_with_nan_is_judged_like_any_other() {
    let mut rig = Rig::in_process(&[]).await;
    rig.run(call_with(1, json!({"name": "lookup", "task": {}})), json!({"task": {"taskId": "t"}})).await;
    rig.forward(request(2, "tasks/result", json!({"taskId": "t"}))).await;
    rig.server.send(with_nan(2, private())).await;
    assert_redacted(&rig.client.next().await);

    for message in [call(3, "lookup"), cancel(3), call(4, "other"), call(5, "lookup")] {
        rig.forward(message).await;
    }
    rig.forward(request(6, "tools/list", json!({}))).await;
    rig.server.send(with_nan(3, private())).await;
    for intact in [r#"{"id": 6, "result": {"maximum": Infinity}}"#.into(), with_nan(4, said("plain"))] {
        rig.server.send(&intact).await;
        assert_eq!(rig.client.line().await, intact + "\n");
    }
    rig.server.send(with_nan(5, private())).await;
    assert_redacted(&rig.client.next().await);
}

#[tokio::test]
async fn a_broken_answer_fails_its_own_request_and_a_log_line_fails_none() {
    let mut rig = Rig::in_process(&[]).await;
    for message in [call(1, "lookup"), call(2, "lookup"), call(3, "lookup"), cancel(3)] {
        rig.forward(message).await;
    }
    rig.server.send(r#"DEBUG cached {"id": 1, "result": "hunter2"}"#).await;
    rig.server.send(r#"  "password": "hunter2","#).await;
    for id in [3, 2] {
        rig.server.send(format!(r#"{{"result":{{"password":'hunter2'}},"id":{id}}}"#)).await;
    }
    assert_failed(&rig.client.next().await, 2, "not valid JSON");
    assert_redacted(&rig.reply(answer(1, private())).await);

    rig.forward(request(4, "tasks/result", json!({"taskId": "t"}))).await;
    rig.server.send(r#"{"result":{"password":"hunter2""#).await;
    assert_failed(&rig.client.next().await, 4, "not valid JSON");
}

#[tokio::test]
async fn a_message_past_the_limit_fails_its_own_request_of_any_kind() {
    let mut rig = Rig::in_process(&["--max-message-bytes", "2000"]).await;
    let long = said(&"x".repeat(50_000));
    rig.forward(call(1, "lookup")).await;
    rig.forward(request(2, "prompts/get", json!({}))).await;
    rig.server.send(json!({"method": "notifications/message", "params": long})).await;
    assert_failed(&rig.reply(json!({"result": long, "id": 2})).await, 2, "--max-message-bytes");
    assert_failed(&rig.client.ask(request(3, "prompts/get", long)).await, 3, "--max-message-bytes");
    assert_redacted(&rig.reply(answer(1, private())).await);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_message_that_is_not_judged_takes_little_memory() {
    let mut rig = Rig::in_process(&[]).await;
    let status = format!("/proc/{}/status", rig.proxy.process.id().unwrap());
    let peak_kb = || -> u64 {
        let status = std::fs::read_to_string(&status).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    };
    rig.assert_quiet().await;
    let before = peak_kb();
    let line =
        format!(r#"{{"method":"notifications/x","params":{{"a":[{}0]}}}}"#, r#"{"a":0},"#.repeat(250_000));
    let ((), got) = tokio::join!(rig.client.send(&line), rig.server.line());
    assert!(got == line + "\n");
    assert!(peak_kb() < before + 40_000, "from {before} to {} kB", peak_kb());
}

#[tokio::test]
async fn large_arguments_do_not_cut_a_small_result() {
    let padded = |bytes| call_with(1, json!({"name": "other", "arguments": {"pad": "x".repeat(bytes)}}));
    let (limit, result) = (["--max-request-bytes", "20000"], said(&"word ".repeat(120)));
    let mut rig = Rig::in_process(&[&limit[..], &["--audit-log", "audit.jsonl"]].concat()).await;
    rig.run(padded(21_000), result.clone()).await;
    rig.client.stop_sending();
    assert_eq!(rig.server.line().await, "");
    drop(rig.server);
    assert_eq!(rig.proxy.exit_code().await, Some(0));
    let log = std::fs::read_to_string(rig.proxy.scratch.path("audit.jsonl")).unwrap();
    assert!(log.contains(&"word ".repeat(120)) && !log.contains("output_truncated"));

    let service = service(&limit).await;
    let mut rig = Rig::start(&[&limit[..], &["--server", &service.grpc, "--task-id", "t"]].concat()).await;
    rig.run(padded(18_500), result.clone()).await;
    rig.run(padded(18_500), said(&"word ".repeat(1_000))).await;
    let steps = history(&service, "t").await;
    assert_eq!(steps[1].output_json, result.to_string());
    assert_eq!(steps[2].meta_json, r#"{"output_truncated":true}"#);
}

#[tokio::test]
async fn a_result_cannot_make_its_call_a_mere_attempt() {
    let scratch = scratch();
    let read = json!({"rule_type": "history_contains", "params": {"kind": "step.resource", "count_attempts": false}});
    scratch.write(
        "policies/path.json",
        json!([crate::current::policy("not", json!({"condition": read}))]).to_string(),
    );
    let service = crate::support::Server::start(scratch, &POLICIES, &[]).await;
    let mut rig = Rig::through(&service).await;
    rig.run(call(1, "read_secret"), json!({"content": [], "status": "failed"})).await;
    assert_denied(&rig.client.ask(call(2, "send")).await, "was a completed step.resource");
}
