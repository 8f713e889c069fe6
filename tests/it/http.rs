//! The HTTP routes.

use serde_json::{Value, json};

use crate::support::{
    Reply, Scratch, Server, policy, repository, secret_read, send, step, taint_policy, violated, with,
};

#[tokio::test]
async fn a_task_is_blocked_by_its_past_until_it_ends() {
    let server = Server::with_policies(json!([with(taint_policy(), json!({"id": 7}))]), &[]).await;
    let allowed = server
        .post("/evaluate", json!({"intended": send(), "context": {"agent_id": "a"}, "unknown": 1}))
        .await
        .ok();
    let listed = json!({"policy_id": 7, "name": "tainted_path_block", "severity": "critical", "violated": false, "violation_details": null});
    assert_eq!(
        with(allowed, json!({"policy_set_version": ""})),
        json!({"action": "allow", "risk_score": 0.0, "blocked": false, "policies": [listed], "policy_set_version": ""})
    );
    assert_eq!(server.record(secret_read()).await, json!({"step": 1, "task_id": "t"}));
    let blocked = server.post("/evaluate", json!({"intended": send(), "explain": true})).await.ok();
    assert_eq!((&blocked["action"], &blocked["blocked"]), (&json!("block"), &json!(true)));
    assert!(blocked["explanation"].as_str().unwrap().contains("step 1 (read_secret)"));
    assert_eq!(server.evaluate(with(send(), json!({"agent_id": "b"}))).await["action"], "allow");

    assert_eq!(
        server.post("/end_task", json!({"task_id": "t"})).await.ok(),
        json!({"status": "ok", "task_id": "t"})
    );
    let after = server.post("/evaluate", json!({"intended": send(), "violations_only": true})).await.ok();
    assert_eq!((&after["action"], &after["policies"]), (&json!("allow"), &json!([])));
    let health = server.get("/health").await.ok();
    assert_eq!((&health["policy_count"], &health["decisions"]["block"]), (&json!(1), &json!(1)));
    assert_eq!(server.get("/ready").await.status, 200);
}

#[tokio::test]
async fn ending_a_task_id_that_two_agents_use_needs_the_agent() {
    let server = Server::with_policies(json!([taint_policy()]), &[]).await;
    server.record(secret_read()).await;
    server.record(with(secret_read(), json!({"agent_id": "b"}))).await;
    assert_eq!(server.post("/end_task", json!({"task_id": "t"})).await.status, 409);
    server.post("/end_task", json!({"task_id": "t", "agent_id": "b"})).await.ok();
    assert_eq!(server.evaluate(send()).await["action"], "block");
    assert_eq!(server.evaluate(with(send(), json!({"agent_id": "b"}))).await["action"], "allow");
}

#[tokio::test]
async fn bad_input_names_its_field_and_records_nothing() {
    let server = Server::with_policies(json!([taint_policy()]), &[]).await;
    let deep = (0..64).fold(json!({}), |inner, _| json!({"a": inner}));
    for (change, field, words) in [
        (json!({"agent_id": null}), "step.agent_id", "is required"),
        (json!({"task_id": ""}), "step.task_id", "must not be empty"),
        (json!({"task_id": "x".repeat(257)}), "step.task_id", "256 bytes"),
        (json!({"step_name": 5}), "step.step_name", "must be text"),
        (json!({"step_type": "step.teleport"}), "step.step_type", "step.resource"),
        (json!({"verb": null}), "step.verb", "GET, POST, PATCH, DELETE"),
        (json!({"scope": "task"}), "step.scope", "\"step\""),
        (json!({"input": "text"}), "step.input", "must be an object"),
        (json!({"output": deep}), "step.output", "64 levels"),
        (json!({"timestamp": "yesterday"}), "step.timestamp", "not a time"),
    ] {
        let Reply { status, body } =
            server.post("/record", json!({"step": with(secret_read(), change)})).await;
        assert_eq!((status, &body["error"]["field"], &body["blocked"]), (422, &json!(field), &json!(true)));
        assert!(body["error"]["message"].as_str().unwrap().contains(words), "{body}");
    }
    let contradicted =
        server.post("/evaluate", json!({"intended": send(), "context": {"task_id": "other"}})).await;
    assert_eq!((contradicted.status, &contradicted.body["error"]["field"]), (422, &json!("context.task_id")));
    for body in ["", "[]", "{\"intended\":", &"[".repeat(100_000)] {
        let request = server.client.post(server.url("/evaluate")).header("content-type", "application/json");
        assert_eq!(Reply::of(request.body(body.to_string())).await.status, 422);
    }
    let huge = with(secret_read(), json!({"output": {"text": "x".repeat(5 << 20)}}));
    assert_eq!(server.post("/record", json!({"step": huge})).await.status, 413);
    assert_eq!(crate::support::violated(&server.evaluate(send()).await), ["history_incomplete"]);
}

#[tokio::test]
async fn a_web_page_cannot_reach_the_service() {
    let server = Server::with_policies(json!([taint_policy()]), &[]).await;
    let status = async |headers: &[(&str, &str)]| {
        let request =
            server.client.post(server.url("/evaluate")).body(json!({"intended": send()}).to_string());
        Reply::of(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)))
            .await
            .status
    };
    let json = ("content-type", "Application/JSON; charset=utf-8");
    assert_eq!(status(&[json]).await, 200);
    assert_eq!(status(&[json, ("origin", &server.url(""))]).await, 200);
    assert_eq!(status(&[("content-type", "text/plain")]).await, 415);
    assert_eq!(status(&[]).await, 415);
    for origin in ["https://pages.example", "null", "http://localhost:1"] {
        assert_eq!(status(&[json, ("origin", origin)]).await, 403);
    }
    assert_eq!(status(&[json, ("origin", "http://rebound.example"), ("host", "rebound.example")]).await, 403);
}

#[tokio::test]
async fn integers_keep_all_their_bits() {
    let server = Server::with_policies(
        json!([policy("field_in_list", json!({"field": "input.id", "values": [9007199254740993_u64]}))]),
        &[],
    )
    .await;
    let with_id = |id: u64| step("step.exec", json!({"input": {"id": id}}));
    assert_eq!(server.evaluate(with_id(9007199254740993)).await["action"], "allow");
    assert_eq!(server.evaluate(with_id(9007199254740992)).await["action"], "block");
}

/// The fenced block of the README that follows `marker`.
fn readme_block(marker: &str) -> String {
    let readme = std::fs::read_to_string(repository("README.md")).unwrap();
    readme.split_once(marker).unwrap().1.split_once("```").unwrap().0.into()
}

#[tokio::test]
async fn with_no_source_the_starter_pack_gives_the_readmes_answer() {
    let server = Server::start(Scratch::new(), &[], &[]).await;
    assert!(server.stderr().contains("`starter`"), "{}", server.stderr());
    let request: Value = serde_json::from_str(readme_block(" -d '").split_once('\'').unwrap().0).unwrap();
    let answer: Value = serde_json::from_str(&readme_block("```json\n")).unwrap();
    assert_eq!(server.post("/evaluate", request).await.ok(), answer);
    let registration = server.post("/register_agent", json!({"agent_data": {"name": "desk"}})).await.ok();
    assert_eq!(violated(&registration), ["An agent states its purpose"]);
}
