use serde_json::json;

use super::{metric, scrape};
use crate::sinks::no_mail;
use crate::support::{Server, grpc, repository, secret_read, send, with};

#[tokio::test]
async fn calls_are_counted_by_what_became_of_them() {
    let watching = with(no_mail(), json!({"name": "a \"new\"\nrule\\", "mode": "shadow"}));
    let server = Server::with_policies(json!([no_mail(), watching]), &[]).await;
    server.evaluate(send()).await;
    server.evaluate(secret_read()).await;
    server.decisions().await.evaluate(grpc::evaluate(&send())).await.unwrap();
    for _ in 0..2 {
        server.record(with(secret_read(), json!({"action_id": "once"}))).await;
    }
    server.post("/end_task", json!({"task_id": "t"})).await.ok();
    assert_eq!(server.post("/evaluate", json!({})).await.status, 422);

    let expected = [
        (r#"decisions_total{action="block",front="http"}"#, 1.0),
        (r#"decisions_total{action="block",front="grpc"}"#, 1.0),
        (r#"decisions_total{action="allow",front="http"}"#, 1.0),
        (r#"decisions_total{action="warn",front="http"}"#, 0.0),
        (r#"violations_total{policy="no mail"}"#, 2.0),
        (r#"shadow_violations_total{policy="a \"new\"\nrule\\"}"#, 2.0),
        ("decision_duration_seconds_count", 3.0),
        (r#"decision_duration_seconds_bucket{le="+Inf"}"#, 3.0),
        (r#"refusals_total{code="invalid_argument"}"#, 1.0),
        ("steps_recorded_total", 1.0),
        (r#"tasks_ended_total{reason="ended"}"#, 1.0),
        ("policies", 2.0),
        ("policies_stale", 0.0),
        ("enforcing_nothing", 0.0),
    ];
    for (series, value) in expected {
        assert_eq!(metric(&server, series).await, value, "{series}");
    }
    assert!(metric(&server, "decision_duration_seconds_sum").await > 0.0);
    assert_eq!(server.get("/health").await.ok()["decisions"], json!({"allow": 1, "warn": 0, "block": 2}));
}

#[tokio::test]
async fn shadow_policies_alone_enforce_nothing() {
    let server = Server::with_policies(json!([with(no_mail(), json!({"mode": "shadow"}))]), &[]).await;
    assert_eq!(metric(&server, "enforcing_nothing").await, 1.0);
}

#[tokio::test]
async fn labels_are_bounded_and_hold_no_callers_text() {
    let policies = (0..520).map(|number| with(no_mail(), json!({"name": format!("rule {number}")})));
    let server = Server::with_policies(policies.collect(), &[]).await;
    for _ in 0..2 {
        server
            .evaluate(with(send(), json!({"agent_id": "mine", "task_id": "mine", "step_name": "mine"})))
            .await;
    }
    let text = scrape(&server).await;
    assert_eq!(text.matches("\npathwarden_violations_total{").count(), 501);
    assert_eq!(metric(&server, r#"violations_total{policy="_other"}"#).await, 40.0);
    assert!(!text.contains("mine"));
}

#[tokio::test]
async fn every_metric_is_declared_once_and_documented() {
    let server = Server::with_policies(
        json!([no_mail()]),
        &["--incident-endpoint", "stdout", "--log-endpoint", "stdout"],
    )
    .await;
    server.evaluate(send()).await;
    let (text, manual) =
        (scrape(&server).await, std::fs::read_to_string(repository("docs/telemetry.md")).unwrap());
    assert!(text.ends_with("\n# EOF\n") && text.matches("# EOF").count() == 1);
    let declared: Vec<_> =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' ')).collect();
    assert!(declared.len() > 20);
    for (name, kind) in declared {
        assert_eq!(text.matches(&format!("# TYPE {name} ")).count(), 1, "{name}");
        let row = format!("| `{name}{}` | {kind} |", if kind == "counter" { "_total" } else { "" });
        assert!(manual.contains(&row), "docs/telemetry.md lacks {row}");
    }
}
