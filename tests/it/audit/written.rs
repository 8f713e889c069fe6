//! What the service writes.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::{LOG, Trail, leak, stop, succeeded};
use crate::support::{Reply, eventually, send, step, taint_policy, with};

#[tokio::test]
async fn every_event_has_a_line_with_its_set_and_its_trace() {
    let trail = Trail::new();
    let server = trail.serve(json!([taint_policy()]), &[]).await;
    leak(&server).await;
    let traced = server.client.post(server.url("/evaluate")).json(&json!({"intended": send()}));
    let parent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    let version = Reply::of(traced.header("traceparent", parent)).await.ok()["policy_set_version"].clone();
    server.hold(step("step.model", json!({"action_id": "h"}))).await;
    server.post("/release", json!({"agent_id": "a", "task_id": "t", "action_id": "h"})).await.ok();
    assert_eq!(server.post("/evaluate", json!({})).await.status, 422);
    server.post("/end_task", json!({"task_id": "t"})).await.ok();
    trail.policies("old.json", &json!([with(taint_policy(), json!({"severity": "low"}))]));
    server.admin().await.reload_policies(tonic::Request::new(Default::default())).await.unwrap();
    stop(server).await;

    let lines = trail.lines();
    let events: Vec<_> = lines.iter().map(|line| line["event"].as_str().unwrap()).collect();
    assert_eq!(
        events.join(" "),
        "start policies decision step decision decision decision release refused task_end policies stop"
    );
    assert!(lines.iter().enumerate().all(|(index, line)| line["v"] == 1 && line["seq"] == index + 1));
    let expected = json!({
        "outcome": "denied", "action": "block", "resource": "send", "matched_rule": "tainted_path_block",
        "policy_set_version": version, "trace_id": "4bf92f3577b34da6a3ce929d0e0e4736", "caller": "anonymous",
    });
    assert_eq!(lines[5], with(lines[5].clone(), expected));
    assert_eq!(lines[5]["policies"][0]["step"], 1);
    assert_eq!(lines[8]["error"], "invalid_argument");
    assert_eq!(lines[1]["policy_set_version"], version);
    assert_ne!(lines[10]["policy_set_version"], version);
    assert_eq!(trail.verified(&[])["lines"], 12);
}

#[tokio::test]
async fn no_secret_reaches_the_log() {
    let trail = Trail::new();
    let server =
        trail.serve(json!([taint_policy()]), &["--pii-engine", "regex", "--audit-secret", "hunter2"]).await;
    let secret = json!({"password": "hunter2", "note": "mail ada@example.com"});
    let leaky =
        step("step.exec", json!({"input": secret, "output": secret, "properties": secret, "meta": secret}));
    let context = json!({"metadata": secret, "user_settings": secret, "user_id": "ada@example.com"});
    server.post("/evaluate", json!({"intended": leaky, "context": context})).await.ok();
    server.post("/record", json!({"step": leaky, "context": context})).await.ok();
    server.post("/register_agent", json!({"agent_data": secret})).await.ok();
    server.post("/evaluate", json!({"intended": step("ada@example.com", json!({}))})).await;
    stop(server).await;
    let text = trail.text();
    assert!(!text.contains("hunter2") && !text.contains("ada@"), "{text}");
    assert_eq!(
        trail.events("step")[0]["step"]["input"],
        json!({"password": "[REDACTED]", "note": "mail [REDACTED]"})
    );
    assert_eq!(trail.events("refused").len(), 1);
}

#[tokio::test]
async fn kill_9_under_load_leaves_a_log_that_verifies_and_goes_on() {
    let trail = Trail::new();
    for round in 1..=3 {
        let mut server = trail.serve(json!([taint_policy()]), &[]).await;
        let body = json!({"step": step("step.model", json!({"input": {"text": "x".repeat(3000)}}))});
        let load = (0..8).map(|_| async {
            while server.client.post(server.url("/record")).json(&body).send().await.is_ok() {}
        });
        let kill = async {
            let size = || std::fs::metadata(trail.0.path(LOG)).unwrap().len();
            let before = size();
            eventually("the log grows", async || (size() > before + 100_000).then_some(())).await;
            server.signal(Signal::SIGKILL);
        };
        tokio::join!(futures_util::future::join_all(load), kill);
        server.exited().await;
        assert_eq!(trail.verified(&[])["interruptions"], round - 1);
    }
}

#[tokio::test]
async fn a_torn_last_line_is_cut_off_and_noted() {
    let trail = Trail::of_fixture();
    let (whole, lines) = (trail.text(), trail.lines().len());
    trail.0.write(LOG, &whole[..whole.len() - 40]);
    let ran = trail.audit("verify", &[]);
    assert!(ran.code == Some(0) && ran.stderr.contains(&format!("line {lines} is torn")), "{ran:?}");

    stop(trail.serve(json!([taint_policy()]), &[]).await).await;
    assert_eq!(trail.events("recovered")[0]["seq"], lines);
    assert_eq!(trail.verified(&[])["interruptions"], 1);

    // A line that lacks only its end is whole.
    trail.0.write(LOG, whole.trim_end());
    stop(trail.serve(json!([taint_policy()]), &[]).await).await;
    assert!(trail.text().starts_with(&whole) && trail.events("recovered").is_empty());
    trail.verified(&[]);
}

#[tokio::test]
async fn the_chain_runs_on_through_rotation_by_size() {
    let trail = Trail::new();
    for _ in 0..2 {
        let server = trail.serve(json!([taint_policy()]), &["--audit-max-bytes", "1500"]).await;
        leak(&server).await;
        leak(&server).await;
        stop(server).await;
    }
    assert!(trail.verified(&[])["files"].as_u64() > Some(4));
    assert_eq!(succeeded(trail.audit("export", &["--event", "decision"])).lines().count(), 8);
    assert!(succeeded(trail.audit("stats", &[])).contains("Decisions: 8"));
    assert_eq!(succeeded(trail.audit("report", &[])).matches(r#"class="denied" style"#).count(), 6);
    assert_eq!(trail.backtest(&["--policies", "old.json"]).1["unchanged"], 8);

    let names = std::fs::read_dir(trail.0.path("")).unwrap().map(|entry| entry.unwrap().path());
    let mut rotated: Vec<_> = names.filter(|path| path.to_str().unwrap().contains("jsonl.0")).collect();
    rotated.sort();
    std::fs::remove_file(&rotated[0]).unwrap();
    assert!(trail.audit("verify", &[]).stdout.contains("line 1: removed"));
    assert!(trail.verified(&["--allow-pruned"])["pruned"].as_u64() > Some(0));
    std::fs::remove_file(&rotated[2]).unwrap();
    assert_eq!(trail.audit("verify", &["--allow-pruned"]).code, Some(1));
}

#[tokio::test]
async fn the_chain_runs_on_when_logrotate_moves_or_empties_the_file() {
    let trail = Trail::new();
    let (log, path) = (trail.0.path(LOG), |name| trail.0.path(name));
    let server = trail.serve(json!([taint_policy()]), &[]).await;
    let decide = async || {
        server.evaluate(send()).await;
        let is_written = || trail.text().contains(r#""event":"decision""#) && trail.text().ends_with('\n');
        eventually("it is written", async || is_written().then_some(())).await;
    };
    decide().await;
    std::fs::rename(&log, path("audit.jsonl.3")).unwrap();
    decide().await;
    std::fs::copy(&log, path("audit.jsonl-20260304")).unwrap();
    std::fs::write(&log, "").unwrap();
    decide().await;
    stop(server).await;

    // Out of sight while the service is down, as compression leaves it.
    std::fs::rename(&log, path("away")).unwrap();
    stop(trail.serve(json!([taint_policy()]), &[]).await).await;
    std::fs::rename(path("away"), path("audit.jsonl.1")).unwrap();
    assert_eq!(trail.verified(&[])["files"], 4);
    let stats: Value = serde_json::from_str(&succeeded(trail.audit("stats", &["--json"]))).unwrap();
    assert_eq!(stats["decisions"], 3);
}

#[tokio::test]
async fn a_file_that_cannot_be_continued_is_refused_and_left_alone() {
    let trail = Trail::new();
    let refusal = |file: &str, flags: &[&str]| {
        let before = std::fs::read(trail.0.path(file)).unwrap();
        let ran = trail.0.run(&[&["serve", "--audit-log", file], flags].concat());
        assert_eq!(ran.code, Some(2), "{ran:?}");
        assert!(std::fs::read(trail.0.path(file)).unwrap().starts_with(&before));
        ran.stderr
    };
    let server = trail.serve(json!([taint_policy()]), &["--audit-secret", "one"]).await;
    assert!(refusal(LOG, &["--audit-secret", "one"]).contains("another process"));
    stop(server).await;
    assert!(refusal(LOG, &[]).contains("it is keyed"));
    assert!(refusal(LOG, &["--audit-secret", "two"]).contains("the secret is another"));
    trail.0.write("plain", Trail::of_fixture().text());
    assert!(refusal("plain", &["--audit-secret", "one"]).contains("it is not keyed"));
    for foreign in ["notes\n", "notes"] {
        trail.0.write("notes", foreign);
        assert!(refusal("notes", &[]).contains("not a line of a Pathwarden audit log"));
    }
}
