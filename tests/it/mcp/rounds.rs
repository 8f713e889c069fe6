//! Calls that take more than one exchange: `input_required`, and MCP tasks.

use serde_json::{Value, json};

use super::rig::*;

fn wants_input(state: &str) -> Value {
    json!({"resultType": "input_required", "requestState": state})
}

fn repeat(id: u32, name: &str, state: &str) -> Value {
    call_with(id, json!({"name": name, "requestState": state, "inputResponses": {}}))
}

#[tokio::test]
async fn a_repeated_call_counts_once_and_only_the_true_repeat_does() {
    let service = service(&[]).await;
    let mut rig = Rig::through(&service).await;
    assert_eq!(rig.run(call(1, "deploy"), wants_input("a")).await, answer(1, wants_input("a")));
    let other_arguments =
        call_with(2, json!({"name": "deploy", "requestState": "a", "arguments": {"to": "prod"}}));
    for impostor in [call(2, "deploy"), repeat(2, "deploy", "guessed"), other_arguments] {
        assert_denied(&rig.client.ask(impostor).await, "execution_max_steps");
    }
    rig.run(repeat(3, "deploy", "a"), wants_input("b")).await;
    rig.forward(repeat(4, "deploy", "b")).await;
    assert_denied(&rig.client.ask(repeat(5, "deploy", "b")).await, "execution_max_steps");
    rig.reply(answer(4, said("done"))).await;
    let steps = history(&service, "t").await;
    assert_eq!((steps.len(), &steps[1].output_json), (2, &said("done").to_string()));
}

#[tokio::test]
async fn a_repeat_is_judged_on_the_path_as_it_is_by_then() {
    let service = service(&[]).await;
    let mut rig = Rig::through(&service).await;
    rig.run(call(1, "send"), wants_input("a")).await;
    rig.run(call(2, "read_secret"), said("s3cret")).await;
    assert_denied(&rig.client.ask(repeat(3, "send", "a")).await, "read_secret");
    assert_eq!(names(&service, "t").await, ["mcp-proxy", "read_secret", "send"]);
}

#[tokio::test]
async fn the_output_of_a_task_is_recorded_once_and_redacted_each_time() {
    let service = service(&[]).await;
    let mut rig = Rig::through(&service).await;
    let about = |id: u32, method, task| request(id, method, json!({"taskId": task}));
    let completed = json!({"taskId": "new", "status": "completed", "result": private()});
    rig.run(call(1, "lookup"), json!({"resultType": "task", "taskId": "new", "status": "working"})).await;
    rig.run(about(2, "tasks/get", "new"), json!({"taskId": "new", "status": "working"})).await;
    assert_eq!(names(&service, "t").await, ["mcp-proxy"]);
    assert_redacted(&rig.reply(json!({"method": "notifications/tasks", "params": completed})).await);
    assert_redacted(&rig.run(about(3, "tasks/get", "new"), completed).await);

    rig.run(call_with(4, json!({"name": "lookup", "task": {}})), json!({"task": {"taskId": "old"}})).await;
    rig.run(about(5, "tasks/get", "old"), json!({"taskId": "old", "status": "completed"})).await;
    assert_redacted(&rig.run(about(6, "tasks/result", "old"), private()).await);
    let steps = history(&service, "t").await;
    assert_eq!(
        Vec::from_iter(steps[1..].iter().map(|step| step.output_json.clone())),
        vec![private().to_string(); 2]
    );
}

#[tokio::test]
async fn calls_that_never_finish_are_recorded_when_the_proxy_stops() {
    let service = service(&[]).await;
    let mut rig = Rig::through(&service).await;
    rig.run(call(1, "deploy"), wants_input("a")).await;
    rig.run(call(2, "lookup"), json!({"resultType": "task", "taskId": "x"})).await;
    rig.forward(call(3, "read_secret")).await;
    drop(rig.server);
    assert!(rig.client.next().await["error"]["message"].as_str().unwrap().contains("upstream server closed"));
    assert_eq!(rig.proxy.exit_code().await, Some(2));
    assert_eq!(names(&service, "t").await, ["mcp-proxy", "read_secret", "deploy", "lookup"]);
}

fn as_task(id: u32, name: &str) -> Value {
    call_with(id, json!({"name": name, "task": {}}))
}

fn started(task: &str) -> Value {
    json!({"task": {"taskId": task, "status": "working"}})
}

#[tokio::test]
async fn output_beside_word_that_a_call_goes_on_is_redacted() {
    let mut rig = Rig::in_process(&[]).await;
    let inline = json!({"taskId": "t", "status": "completed", "result": private()});
    for (id, mut result) in [
        (1, json!({"resultType": "input_required", "requestState": "s"})),
        (2, json!({"resultType": "task", "taskId": "t"})),
    ] {
        result["structuredContent"] = private()["structuredContent"].clone();
        assert_redacted(&rig.run(call(id, "creds"), result).await);
    }
    assert_redacted(&rig.run(as_task(3, "creds"), json!({"task": inline})).await);
    assert_redacted(&rig.run(request(4, "tasks/get", json!({"taskId": "t"})), inline).await);
}

#[tokio::test]
async fn the_outcome_of_an_unknown_or_cancelled_task_is_withheld() {
    let mut rig = Rig::in_process(&[]).await;
    rig.run(as_task(1, "other"), started("1")).await;
    for params in [json!({"taskId": "2"}), json!({"taskId": 1}), json!(["1"])] {
        assert_failed(&rig.run(request(2, "tasks/result", params), private()).await, 2, "does not know");
    }
    rig.server
        .send(json!({"method": "notifications/tasks", "params": {"taskId": "2", "result": private()}}))
        .await;
    let cancelled = json!({"taskId": "1", "status": "cancelled"});
    let reply = rig.run(request(3, "tasks/get", json!({"taskId": "1"})), cancelled.clone()).await;
    assert_eq!(reply, answer(3, cancelled));
    let reply = rig.run(request(4, "tasks/result", json!({"taskId": "1"})), private()).await;
    assert_failed(&reply, 4, "as cancelled");
}

#[tokio::test]
async fn each_outcome_of_a_task_that_is_shown_is_stored() {
    let service = service(&[]).await;
    let mut rig = Rig::through(&service).await;
    let fetch = |id: u32| request(id, "tasks/result", json!({"taskId": "1"}));
    rig.run(as_task(1, "other"), started("1")).await;
    rig.forward(fetch(2)).await;
    rig.reply(json!({"id": 2, "error": {"code": 1, "message": "not yet"}})).await;
    for id in [3, 4] {
        assert_eq!(rig.run(fetch(id), said("done")).await, answer(id, said("done")));
    }
    let steps = history(&service, "t").await;
    assert_eq!((steps.len(), &steps[2].output_json), (3, &said("done").to_string()));
}

#[tokio::test]
async fn connections_do_not_share_the_ids_of_tasks() {
    let (listener, address) = listener().await;
    let (mut proxy, _) =
        Proxy::start(scratch(), &[&POLICIES[..], &["--port", "0", "--upstream", &address]].concat(), &[]);
    let (listening, mut ends) = (proxy.fact("tcp").await, Vec::new());
    for name in ["lookup", "other"] {
        let mut client = Peer::over(tokio::net::TcpStream::connect(&listening).await.unwrap());
        let mut server = Peer::accept(&listener).await;
        client.send(as_task(1, name)).await;
        server.next().await;
        server.send(answer(1, started("1"))).await;
        client.next().await;
        ends.push((client, server));
    }
    let (client, server) = &mut ends[0];
    client.send(request(2, "tasks/result", json!({"taskId": "1"}))).await;
    server.next().await;
    server.send(answer(2, private())).await;
    assert_redacted(&client.next().await);
}
