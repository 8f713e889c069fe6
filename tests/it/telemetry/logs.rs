use serde_json::json;

use crate::sinks::{no_mail, serve};
use crate::support::{Ran, Scratch, Server, json_lines, send, taint_policy, with};

const FORGERY: &str = "x\n2026-01-01T00:00:00Z ERROR forged\r\u{1b}[2J\u{85}\u{2028}\" action=allow";

#[tokio::test]
async fn debug_shows_each_policys_outcome_and_no_payload() {
    let watching = with(no_mail(), json!({"name": "watching", "mode": "shadow"}));
    let flags = ["--log-level", "debug", "--log-format", "json"];
    let server = Server::with_policies(json!([no_mail(), taint_policy(), watching]), &flags).await;
    for violations_only in [false, true] {
        let intended = with(send(), json!({"input": {"body": "private"}}));
        server
            .post("/evaluate", json!({"intended": intended, "violations_only": violations_only}))
            .await
            .ok();
    }
    let lines = json_lines(&server.stderr());
    let saying = |message| lines.iter().filter(move |line| line["message"] == message);
    assert_eq!(saying("policy loaded").count(), 3);
    assert_eq!(saying("policy evaluated").count(), 6);
    for (policy, outcome) in
        [("no mail", "violated"), ("tainted_path_block", "pass"), ("watching", "violated_in_shadow")]
    {
        let outcomes =
            saying("policy evaluated").filter(|line| line["policy"] == policy && line["outcome"] == outcome);
        assert_eq!(outcomes.count(), 2, "{policy}");
    }
    let decided = saying("decided").next().unwrap();
    assert_eq!([&decided["level"], &decided["action"], &decided["violated"]], ["INFO", "block", "no mail"]);
    assert!(!server.stderr().contains("private"));
}

#[tokio::test]
async fn by_default_a_decision_writes_no_line() {
    let server = serve(&[], &[]).await;
    server.evaluate(send()).await;
    assert!(
        !server.stderr().contains("decided") && !server.stderr().contains(" INFO "),
        "{}",
        server.stderr()
    );
}

#[tokio::test]
async fn a_caller_cannot_forge_a_line() {
    for format in ["text", "json"] {
        let server = serve(&[], &[("KV_LOG_LEVEL", "INFO"), ("PATHWARDEN_LOG_FORMAT", format)]).await;
        server.evaluate(with(send(), json!({"step_name": FORGERY}))).await;
        server.post("/evaluate", json!({"intended": with(send(), json!({"verb": FORGERY}))})).await;
        let log = server.stderr();
        assert!(!log.contains(['\r', '\u{1b}', '\u{85}', '\u{2028}']), "{log}");
        let lines: Vec<_> = log.lines().filter(|line| line.contains("forged")).collect();
        assert!(lines.len() == 2 && lines[0].contains("decided") && lines[1].contains("refused"), "{log}");
        match format {
            "json" => assert_eq!(json_lines(lines[0])[0]["step_name"], FORGERY),
            _ => assert!(lines[0].contains(r#"\" action=allow" violated="no mail""#), "{log}"),
        }
    }
}

#[tokio::test]
async fn the_listening_line_is_written_at_every_level() {
    let server = serve(&["--log-format", "json"], &[("KV_LOG_LEVEL", "CRITICAL")]).await;
    let [line] = json_lines(&server.stderr()).try_into().unwrap();
    let start = format!("pathwarden is listening: grpc={} http={}", server.grpc, server.http);
    assert!(line["message"].as_str().unwrap().starts_with(&start), "{line}");
}

#[test]
fn a_bad_setting_stops_the_start_and_is_named() {
    let settings = [
        ("KV_LOG_LEVEL", "loud"),
        ("PATHWARDEN_LOG_FORMAT", "xml"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "thrift"),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "s3cret"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "5s"),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", "missing.pem"),
        ("OTEL_TRACES_SAMPLER_ARG", "10"),
    ];
    for (name, value) in settings {
        let scratch = Scratch::new();
        let mut command = scratch.command(&["serve", "--port", "0", "--grpc-port", "0"]);
        command.envs([
            ("OTEL_TRACES_EXPORTER", "otlp"),
            ("OTEL_TRACES_SAMPLER", "traceidratio"),
            (name, value),
        ]);
        let ran = Ran::from(command.output().unwrap());
        assert!(
            ran.code == Some(2) && ran.stderr.contains(name) && !ran.stderr.contains("s3cret"),
            "{ran:?}"
        );
    }
}
