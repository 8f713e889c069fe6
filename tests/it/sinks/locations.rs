//! Where `KV_LOG_LOCATION` and `KV_INCIDENT_LOCATION` send, and with which headers.

use std::fs;

use serde_json::{Value, json};

use super::endpoint::{Endpoint, Taken};
use super::{block, end_task, no_mail, serve};
use crate::support::{Ran, Scratch, Server, eventually, json_lines, secret_read};

/// Raises an incident, and ends a task of two steps.
async fn act(server: &Server) {
    block(server, &["t"]).await;
    server.record(secret_read()).await;
    server.record(secret_read()).await;
    end_task(server, "t").await;
}

/// The requests that carry the step log and the incident.
async fn both(endpoint: &Endpoint) -> [Taken; 2] {
    endpoint.bodies(2).await;
    let find = |key| endpoint.requests().into_iter().find(|taken| taken.body.get(key).is_some()).unwrap();
    [find("steps"), find("violations")]
}

fn is_for_platform(taken: &Taken) -> bool {
    let header = |name| taken.headers.get(name).map(|value| value.to_str().unwrap());
    match (header("x-kyvvu-policy-schema"), header("x-kyvvu-client")) {
        (Some("1"), Some(concat!("pathwarden/", env!("CARGO_PKG_VERSION")))) => true,
        (None, None) => false,
        other => panic!("{other:?}"),
    }
}

async fn lines(count: usize, read: impl Fn() -> String) -> Vec<Value> {
    eventually("the lines are written", async || {
        Some(read()).filter(|text| text.matches('\n').count() == count).map(|text| json_lines(&text))
    })
    .await
}

#[tokio::test]
async fn the_format_decides_the_route_and_incidents_follow_the_log() {
    let (log, incident) = ("/hook/api/v1/logs/batch", "/hook/api/v1/incidents");
    for (ending, formats, paths) in [
        ("", ["", ""], [log, incident]),
        ("/api/v1/logs/batch", ["KV", ""], [log, incident]),
        ("", ["json", ""], ["/hook", "/hook"]),
        ("", ["json", "kv"], ["/hook", incident]),
    ] {
        let endpoint = Endpoint::up();
        let url = format!("{}{ending}", endpoint.url);
        let env = [
            ("KV_LOG_LOCATION", url.as_str()),
            ("KV_LOG_FORMAT", formats[0]),
            ("KV_INCIDENT_FORMAT", formats[1]),
        ];
        let server = serve(&[], &env).await;
        act(&server).await;
        for (taken, path) in both(&endpoint).await.iter().zip(paths) {
            assert_eq!(taken.uri, path);
            assert_eq!(taken.headers["x-kyvvu-wire-version"], "1");
            assert_eq!(is_for_platform(taken), path != "/hook");
        }
    }
}

#[tokio::test]
async fn an_endpoint_gets_the_platforms_headers_only_at_the_platform() {
    let (platform, webhook) = (Endpoint::up(), Endpoint::up());
    let flags =
        ["--api-url", &platform.url, "--log-endpoint", &platform.url, "--incident-endpoint", &webhook.url];
    let server = serve(&flags, &[]).await;
    act(&server).await;
    for (endpoint, wanted) in [(platform, true), (webhook, false)] {
        endpoint.bodies(1).await;
        let taken = endpoint.requests().remove(0);
        assert_eq!(is_for_platform(&taken), wanted);
        assert!(!taken.headers.contains_key("x-kyvvu-wire-version"));
    }
}

#[tokio::test]
async fn auto_is_the_platform_only_if_policies_are_fetched_from_it() {
    let platform = Endpoint::up();
    let env = [("KV_LOG_LOCATION", "auto"), ("KV_API_URL", &platform.url)];
    let server = serve(&[], &env).await;
    act(&server).await;
    let printed = lines(2, || server.stdout()).await;
    assert!(printed.iter().any(|line| line["steps"][1]["seq"] == 2), "{printed:?}");
    assert!(platform.requests().is_empty());

    let server = serve(&["--agent-key", "desk"], &env).await;
    act(&server).await;
    assert_eq!(
        both(&platform).await.map(|taken| taken.uri),
        ["/hook/api/v1/logs/batch", "/hook/api/v1/incidents"]
    );
}

#[tokio::test]
async fn a_file_is_private_has_a_step_a_line_and_can_be_rotated() {
    let server = serve(&[], &[("KV_LOG_LOCATION", "~/logs/all.jsonl")]).await;
    let path = server.scratch.path("logs/all.jsonl");
    for _ in 0..2 {
        act(&server).await;
        let written = lines(3, || fs::read_to_string(&path).unwrap_or_default()).await;
        let (incidents, steps): (Vec<_>, Vec<_>) = written.iter().partition(|line| line["action"] == "block");
        assert_eq!(incidents[0]["kind"], "step.message");
        let seen =
            steps.iter().map(|line| json!([line["agent_id"], line["task_id"], line["seq"], line["kind"]]));
        assert_eq!(
            seen.collect::<Value>(),
            json!([["a", "t", 1, "step.resource"], ["a", "t", 2, "step.resource"]])
        );
        #[cfg(unix)]
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(&path).unwrap()) & 0o077, 0);
        fs::rename(&path, server.scratch.path("logs/old.jsonl")).unwrap();
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_written_is_tried_again() {
    let server = serve(&["--log-location", "steps", "--incident-location", "off"], &[]).await;
    let path = server.scratch.path("steps");
    fs::remove_file(&path).and_then(|()| fs::create_dir(&path)).unwrap();
    act(&server).await;
    eventually("a write fails", async || server.stderr().contains("will try again").then_some(())).await;
    fs::remove_dir(&path).unwrap();
    assert_eq!(lines(2, || fs::read_to_string(&path).unwrap_or_default()).await[1]["seq"], 2);
}

#[cfg(unix)]
#[tokio::test]
async fn a_location_that_is_off_wins_over_the_endpoint() {
    for (dotenv, variable) in [
        ("", Some("none")),
        ("", Some(" OFF")),
        ("KV_LOG_LOCATION=stdout", Some("")),
        ("KV_LOG_LOCATION=", None),
    ] {
        let (scratch, incidents) = (Scratch::new(), Endpoint::up());
        scratch.write(".env", dotenv);
        scratch.write("policies.json", json!([no_mail()]).to_string());
        let mut env = vec![("KV_LOG_ENDPOINT", "stdout"), ("KV_INCIDENT_ENDPOINT", &incidents.url)];
        env.extend(variable.map(|value| ("KV_LOG_LOCATION", value)));
        let mut server = Server::start(scratch, &["--policies", "policies.json"], &env).await;
        act(&server).await;
        server.signal(nix::sys::signal::SIGTERM);
        assert!(server.exited().await.success());
        assert_eq!(server.stdout(), "");
        assert!(server.stderr().contains("KV_LOG_ENDPOINT is ignored"));
        assert_eq!(incidents.bodies(1).await[0]["scope"], "step_execution");
    }
}

#[test]
fn a_location_that_cannot_work_stops_the_start_and_is_not_quoted() {
    let scratch = Scratch::new();
    scratch.write("taken/file", "");
    for (variable, value, cause) in [
        ("KV_LOG_LOCATION", "htps://logs.invalid/hunter2", "looks like a URL"),
        ("KV_INCIDENT_LOCATION", "logs.invalid:8000/hunter2", "looks like a URL"),
        ("KV_LOG_LOCATION", "taken/file/hunter2", "cannot be written"),
        ("KV_LOG_FORMAT", "otlp", "OTEL_EXPORTER_OTLP_ENDPOINT"),
        ("KV_INCIDENT_FORMAT", "OTLP", "OTEL_EXPORTER_OTLP_ENDPOINT"),
    ] {
        let mut serve = scratch.command(&["serve", "--port", "0", "--grpc-port", "0"]);
        let Ran { code, stderr, .. } = serve.env(variable, value).output().unwrap().into();
        assert_eq!(code, Some(2));
        assert!(
            stderr.contains(variable) && stderr.contains(cause) && !stderr.contains("hunter2"),
            "{stderr}"
        );
    }
}
