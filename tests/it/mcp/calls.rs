//! What reaches the server and what reaches the client, with the decider in the proxy.

use serde_json::json;

use super::rig::*;

#[tokio::test]
async fn a_call_in_flight_taints_and_a_denial_leaves_the_connection_usable() {
    let mut rig = Rig::in_process(&[]).await;
    assert_eq!(rig.run(call(1, "send"), said("sent")).await, answer(1, said("sent")));
    rig.forward(call(2, "read_secret")).await;
    assert_denied(&rig.client.ask(call(3, "send")).await, "read_secret");
    rig.reply(answer(2, said("s3cret"))).await;
    assert_denied(&rig.client.ask(call(4, "send")).await, "tainted_path_block: step 3 (read_secret)");
    rig.assert_quiet().await;
}

#[tokio::test]
async fn reading_a_resource_is_a_step_too() {
    let mut rig = Rig::in_process(&[]).await;
    rig.run(request(1, "resources/read", json!({"uri": "file:///a"})), json!({"contents": []})).await;
    assert_denied(&rig.client.ask(call(2, "send")).await, "resources/read");
}

#[tokio::test]
async fn bytes_pass_as_they_were_written_wherever_a_read_ends() {
    let mut rig = Rig::in_process(&[]).await;
    let numbers =
        r#"{"a": 9007199254740993, "b": 123456789012345678901234567890, "c": 1.10, "d": "\u00e9€"}"#;
    let asked = format!(
        r#" {{"id": 9007199254740993, "method":"tools/call", "params":{{"name":"x","arguments":{numbers}}}}}"#
    );
    let answered = format!(r#"{{"result": {numbers},  "id": 9007199254740993}}"#);
    let elicited = [
        r#"{"id":9007199254740993,"method":"elicitation/create"}"#,
        r#"{"id": 9007199254740993, "result": {}}"#,
    ];
    for (line, to_server) in
        [(&*asked, true), (elicited[0], false), (elicited[1], true), ("a log", false), (&answered, false)]
    {
        let (from, to) =
            if to_server { (&mut rig.client, &mut rig.server) } else { (&mut rig.server, &mut rig.client) };
        let line = format!("{line}\r\n");
        let (start, rest) = line.as_bytes().split_at(line.find('€').unwrap_or(0) + 1);
        from.write(start).await;
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        from.write(rest).await;
        assert_eq!(to.line().await, line);
    }
}

#[tokio::test]
async fn no_form_of_a_call_reaches_the_server_unjudged() {
    let mut rig = Rig::in_process(&["--max-message-bytes", "1000"]).await;
    let shell = call(1, "shell");
    rig.client.send(json!({"jsonrpc": "2.0", "method": "tools/call", "params": {"name": "shell"}})).await;
    for disguised in [
        r#"{"id":1,"method":"tools/call","params":{"name":"shell"},"method":"ping"}"#.to_string(),
        r#"{"id":1,"method":"tools/call","params":{"name":"shell","name":"fine"}}"#.into(),
        r#"{"id":1,"method":"ping","Method":"tools/call","params":{"name":"shell"}}"#.into(),
        format!("{{\"method\":\"ping\",\"params\":\r{shell}\r}}"),
        format!("{{}}{shell}"),
        format!("[[{shell}]]"),
        format!("{}{shell}", " ".repeat(100_000)),
    ] {
        assert!(rig.client.ask(&disguised).await["error"]["message"].as_str().unwrap().contains("refused"));
    }
    rig.assert_quiet().await;

    let replies = rig.client.ask(json!([call(1, "read_secret"), call(2, "send"), call(3, "shell")])).await;
    assert_denied(&replies[0], "read_secret");
    assert_denied(&replies[1], "no shell here");
    assert_eq!(rig.server.next().await, json!([call(1, "read_secret")]));
}

#[tokio::test]
async fn an_allowed_notification_counts() {
    let mut rig = Rig::in_process(&[]).await;
    rig.forward(json!({"jsonrpc": "2.0", "method": "tools/call", "params": {"name": "deploy"}})).await;
    assert_denied(&rig.client.ask(call(1, "deploy")).await, "execution_max_steps");
}

#[tokio::test]
async fn obligations_change_only_what_they_name() {
    let mut rig = Rig::in_process(&[]).await;
    let pay = |limit| {
        format!(
            r#"{{"id":1,"method":"tools/call","params":{{"name":"pay","arguments":{{"n":123456789012345678901234567890,"limit":{limit}}}}}}}"#
        )
    };
    rig.client.send(pay(99)).await;
    assert_eq!(rig.server.line().await, pay(10) + "\n");
    rig.client.send(call(2, "wire")).await;
    assert_eq!(rig.server.next().await["params"]["name"], "pay_later");
    assert_denied(
        &rig.client.ask(call_with(3, json!({"name": "pay", "arguments": {"Limit": 99}}))).await,
        "cap",
    );
    rig.assert_quiet().await;
}

#[tokio::test]
async fn a_result_is_redacted_whatever_happens_to_its_id() {
    let mut rig = Rig::in_process(&[]).await;
    rig.forward(call(1, "lookup")).await;
    for reuse in [request(1, "ping", json!({})), request("1", "ping", json!({})), call(1, "other")] {
        assert_eq!(rig.client.ask(reuse).await["error"]["code"], -32600);
    }
    assert_redacted(&rig.reply(answer(1, private())).await);
    rig.forward(call(9007199254740993_u64, "lookup")).await;
    assert_redacted(&rig.reply(json!([answer(9007199254740992_u64, private())])).await);
    assert_eq!(rig.run(call(1, "other"), private()).await, answer(1, private()));
}

#[tokio::test]
async fn a_result_is_checked_to_its_end_or_not_shown() {
    let mut rig = Rig::in_process(&["--max-request-bytes", "20000", "--max-message-bytes", "200000"]).await;
    let long = "x".repeat(100_000);
    assert_eq!(rig.run(call(1, "lookup"), said(&long)).await, answer(1, said(&long)));
    let late = json!({"content": long.clone() + "private", "password": "hunter2"});
    let reply = rig.run(call(2, "lookup"), late).await;
    assert_redacted(&reply);
    assert!(reply["result"]["content"] == long.clone() + "private");
    let reply = rig.run(call(3, "lookup"), said(&long.repeat(3))).await;
    assert!(reply["error"]["message"].as_str().unwrap().contains("--max-message-bytes"));
    rig.forward(call(4, "lookup")).await;
    rig.server.send(r#"{"id":4,"result":{"password":"hunter2","n":oops}}"#).await;
    assert_eq!(rig.client.next().await["error"]["code"], -32603);
}

#[tokio::test]
async fn a_cancelled_call_counts_and_its_late_result_is_dropped() {
    let mut rig = Rig::in_process(&[]).await;
    rig.forward(call(1, "read_secret")).await;
    rig.forward(cancel(1)).await;
    rig.server.send(answer(1, private())).await;
    rig.assert_quiet().await;
    assert_denied(&rig.client.ask(call(2, "send")).await, "step 2 (read_secret)");
}

#[tokio::test]
async fn a_client_names_its_task_only_if_it_is_trusted() {
    let in_task =
        |id, name, task| call_with(id, json!({"name": name, "_meta": {"pathwarden/task_id": task}}));
    for (flags, is_trusted) in
        [(&[][..], false), (&["--trust-task-id", "--task-id", "t"], false), (&["--trust-task-id"], true)]
    {
        let mut rig = Rig::in_process(flags).await;
        rig.run(in_task(1, "read_secret", "one"), said("")).await;
        assert_denied(&rig.client.ask(in_task(2, "send", "one")).await, "read_secret");
        match is_trusted {
            true => rig.forward(in_task(3, "send", "two")).await,
            false => assert_denied(&rig.client.ask(in_task(3, "send", "two")).await, "read_secret"),
        }
    }
}

#[tokio::test]
async fn an_approval_is_asked_of_the_webhook_or_refused_at_once() {
    let mut alone = Rig::in_process(&[]).await;
    assert_denied(&alone.client.ask(call(1, "drop")).await, "no approver");

    let (listener, address) = listener().await;
    let decide = async |axum::Json(asked): axum::Json<serde_json::Value>| {
        let decision = if asked["arguments"]["table"] == "old" { "approved" } else { "denied" };
        axum::Json(json!({"decision": decision, "reason": "not that one"}))
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(decide)).into_future());
    let mut rig = Rig::in_process(&["--approval-webhook", &format!("http://{address}/")]).await;
    let drop_table = |id, table| call_with(id, json!({"name": "drop", "arguments": {"table": table}}));
    assert_denied(&rig.client.ask(drop_table(1, "users")).await, "not that one");
    rig.forward(drop_table(2, "old")).await;
}
