//! What is sent, and when nothing is.

use serde_json::{Value, json};

use super::endpoint::Endpoint;
use super::{block, end_task, no_mail, serve};
use crate::support::{Scratch, Server, eventually, json_lines, policy, send, step, with};
use crate::telemetry::metric_reaches;

fn without_time(mut body: Value) -> Value {
    let time = body.as_object_mut().unwrap().shift_remove("timestamp").unwrap();
    let time = time.as_str().unwrap();
    assert!(time.ends_with("+00:00") && chrono::DateTime::parse_from_rfc3339(time).is_ok(), "{time}");
    body
}

fn chat() -> Value {
    step(
        "step.model POST",
        json!({
            "step_name": "chat", "properties": {"model": {"name": "m"}}, "timestamp": "2026-04-23T12:00:00+02:00",
            "input": {"question": "two\nlines", "id": 9_007_199_254_740_993_u64}, "output": {"answer": "yes"},
        }),
    )
}

async fn stdout_lines(server: &Server, count: usize) -> Vec<Value> {
    let whole = |text: &String| text.matches('\n').count() >= count && text.ends_with('\n');
    json_lines(&eventually("the lines are written", async || Some(server.stdout()).filter(whole)).await)
}

#[tokio::test]
async fn an_incident_has_the_platforms_body_and_headers() {
    let endpoint = Endpoint::up();
    let server = serve(&[], &[("KV_INCIDENT_ENDPOINT", &endpoint.url), ("KV_API_KEY", "k-1")]).await;
    let result = server.evaluate(send()).await;
    let details = &result["policies"][0]["violation_details"];
    assert_eq!(
        without_time(endpoint.bodies(1).await.remove(0)),
        json!({
            "agent_id": "a", "scope": "step_execution", "task_id": "t", "step_name": "send",
            "step_type": "step.message", "action": "block", "risk_score": 1.0,
            "violations": [{"policy_name": "no mail", "severity": "critical", "details": details}],
        })
    );
    let request = endpoint.requests().remove(0);
    let instance = request.headers["x-kyvvu-instance-id"].to_str().unwrap();
    assert_eq!(request.uri.query().unwrap(), format!("instance={instance}"));
    assert_eq!(request.headers["authorization"], "Bearer k-1");
}

#[tokio::test]
async fn warnings_and_registrations_are_incidents_and_shadow_violations_are_not() {
    let endpoint = Endpoint::up();
    let policies = json!([
        with(no_mail(), json!({"severity": "low"})),
        with(policy("current_is", json!({"step_type": "task.end"})), json!({"mode": "shadow"})),
        with(policy("field_not_empty", json!({"field": "purpose"})), json!({"scope": "agent_registration"})),
    ]);
    let server = Server::with_policies(policies, &["--incident-endpoint", &endpoint.url]).await;
    assert_eq!(server.evaluate(chat()).await["action"], "allow");
    server.evaluate(send()).await;
    let registered =
        server.post("/register_agent", json!({"agent_data": {}, "context": {"agent_id": "new"}})).await.ok();

    let [warning, registration] = endpoint.bodies(2).await.try_into().unwrap();
    assert_eq!((&warning["action"], &warning["risk_score"]), (&json!("warn"), &json!(0.25)));
    assert_eq!(warning["violations"].as_array().unwrap().len(), 1);
    let details = &registered["policies"][0]["violation_details"];
    assert_eq!(
        without_time(registration),
        json!({
            "agent_id": "new", "scope": "agent_registration", "action": "block", "risk_score": 1.0,
            "violations": [{"policy_name": "field_not_empty", "severity": "critical", "details": details}],
        })
    );
}

#[tokio::test]
async fn an_ended_task_is_one_message_with_its_steps() {
    let endpoint = Endpoint::up();
    let server = serve(&["--log-endpoint", &endpoint.url], &[]).await;
    end_task(&server, "never-seen").await;
    server.record(chat()).await;
    server
        .record(step("task.end", json!({"meta": {"why": "done"}, "timestamp": "2026-04-23T10:00:01.5Z"})))
        .await;
    end_task(&server, "t").await;
    let expected = json!({"agent_id": "a", "task_id": "t", "steps": [
        {
            "step_type": "step.model", "verb": "POST", "step_name": "chat", "properties": {"model": {"name": "m"}},
            "meta": null, "input": chat()["input"], "output": {"answer": "yes"},
            "timestamp": "2026-04-23T10:00:00+00:00",
        },
        {
            "step_type": "task.end", "verb": null, "step_name": "tool", "properties": {}, "meta": {"why": "done"},
            "input": null, "output": null, "timestamp": "2026-04-23T10:00:01.500+00:00",
        },
    ]});
    assert_eq!(endpoint.bodies(1).await, [expected]);
}

#[tokio::test]
async fn metadata_only_keeps_the_shape_and_no_value() {
    let server = serve(&[], &[("KV_LOG_ENDPOINT", "stdout"), ("KV_LOG_PAYLOADS", "metadata_only")]).await;
    server.record(with(chat(), json!({"output": null}))).await;
    end_task(&server, "t").await;
    let logged = &stdout_lines(&server, 1).await[0]["steps"][0];
    assert_eq!(logged["input"], json!({"redacted": true, "keys": ["question", "id"], "length": 2}));
    assert_eq!((&logged["output"], &logged["properties"]), (&Value::Null, &chat()["properties"]));
}

#[tokio::test]
async fn both_sinks_share_standard_output_a_line_at_a_time() {
    let server = serve(&["--incident-endpoint", "stdout", "--log-endpoint", "stdout"], &[]).await;
    for task in super::numbered(10) {
        server
            .record(with(chat(), json!({"task_id": task, "output": {"page": "words ".repeat(4_000)}})))
            .await;
        end_task(&server, &task).await;
        block(&server, &[task]).await;
    }
    let lines = stdout_lines(&server, 20).await;
    assert_eq!((lines.len(), lines.iter().filter(|line| line["action"] == "block").count()), (20, 10));
}

#[tokio::test]
async fn an_empty_log_endpoint_is_off() {
    let server = serve(&["--incident-endpoint", "stdout"], &[("KV_LOG_ENDPOINT", "")]).await;
    server.record(chat()).await;
    end_task(&server, "t").await;
    block(&server, &["t"]).await;
    metric_reaches(&server, r#"sink_delivered_total{sink="incidents"}"#, 1.0).await;
    assert!(!crate::telemetry::scrape(&server).await.contains(r#"sink="steps""#));
    assert_eq!(stdout_lines(&server, 1).await.len(), 1);
}

#[tokio::test]
async fn a_swept_task_is_logged_unless_that_is_switched_off() {
    for (flush, expected) in [("true", &["idle", "t"][..]), ("False", &["t"])] {
        let endpoint = Endpoint::up();
        let env = [
            ("KV_LOG_ENDPOINT", endpoint.url.as_str()),
            ("KV_SWEEP_FLUSH_ON_EVICT", flush),
            ("KV_TASK_MAX_AGE_SECONDS", "2"),
            ("KV_SWEEP_INTERVAL_SECONDS", "0.1"),
        ];
        let server = serve(&[], &env).await;
        server.record(with(chat(), json!({"task_id": "idle"}))).await;
        metric_reaches(&server, r#"tasks_ended_total{reason="swept"}"#, 1.0).await;
        server.record(chat()).await;
        end_task(&server, "t").await;
        assert_eq!(endpoint.tasks(expected.len()).await, expected);
    }
}

#[test]
fn a_bad_setting_stops_the_start_and_shows_no_secret() {
    let settings = [
        ("KV_INCIDENT_ENDPOINT", "hooks/s3cret"),
        ("KV_LOG_ENDPOINT", "file:///s3cret"),
        ("KV_LOG_PAYLOADS", "some"),
        ("KV_SWEEP_FLUSH_ON_EVICT", "maybe"),
        ("PATHWARDEN_SINK_QUEUE_SIZE", "0"),
    ];
    for (name, value) in settings {
        let scratch = Scratch::new();
        let output = scratch.command(&["serve", "--port", "0", "--grpc-port", "0"]).env(name, value).output();
        let ran = crate::support::Ran::from(output.unwrap());
        assert!(
            ran.code == Some(2) && ran.stderr.contains(name) && !ran.stderr.contains("s3cret"),
            "{ran:?}"
        );
    }
}
