//! A disk that is full, or slow.

use std::io::Read;
use std::process::Command;

use serde_json::json;

use super::{LOG, Trail, stop};
use crate::support::{Server, eventually, secret_read, send, step, taint_policy};

const CALLS: usize = 60;

/// A service whose log is a pipe that nobody reads yet.
async fn stalled(trail: &Trail, on_full: &str) -> Server {
    assert!(Command::new("mkfifo").arg(trail.0.path(LOG)).status().unwrap().success());
    trail.serve(json!([taint_policy()]), &["--audit-queue", "5", "--audit-on-full", on_full]).await
}

/// The statuses of more evaluations than a pipe and the queue can hold.
async fn flood(server: &Server) -> Vec<u16> {
    let body = json!({"intended": step("step.model", json!({"input": {"text": "x".repeat(40_000)}}))});
    let mut statuses = Vec::new();
    for _ in 0..CALLS {
        statuses.push(server.post("/evaluate", body.clone()).await.status);
    }
    statuses
}

/// Reads the pipe until the service, having answered again, stops; then puts its lines in its place.
async fn unstall(trail: &Trail, server: Server) {
    let mut pipe = std::fs::File::open(trail.0.path(LOG)).unwrap();
    let reader = std::thread::spawn(move || {
        let mut text = String::new();
        pipe.read_to_string(&mut text).map(|_| text)
    });
    let evaluate = async || server.post("/evaluate", json!({"intended": send()})).await.status;
    eventually("calls are answered again", async || (evaluate().await == 200).then_some(())).await;
    stop(server).await;
    std::fs::remove_file(trail.0.path(LOG)).unwrap();
    trail.0.write(LOG, reader.join().unwrap().unwrap());
}

#[tokio::test]
async fn a_slow_disk_refuses_calls_and_loses_no_answered_one() {
    let trail = Trail::new();
    let server = stalled(&trail, "refuse").await;
    let statuses = flood(&server).await;
    let count = |status| statuses.iter().filter(|&&own| own == status).count();
    assert!(count(503) > 0 && count(200) + count(503) == CALLS, "{statuses:?}");
    server.record(secret_read()).await;
    unstall(&trail, server).await;

    assert_eq!((trail.events("decision").len(), trail.events("step").len()), (count(200) + 1, 1));
    let refused: u64 = trail.events("refused").iter().map(|line| line["count"].as_u64().unwrap_or(1)).sum();
    assert!(refused >= count(503) as u64);
    assert_eq!(trail.verified(&[])["dropped"], 0);
}

#[tokio::test]
async fn dropped_lines_are_counted_in_the_chain() {
    let trail = Trail::new();
    let server = stalled(&trail, "drop").await;
    assert_eq!(flood(&server).await, [200; CALLS]);
    let metrics = server.client.get(server.url("/metrics")).send().await.unwrap().text().await.unwrap();
    unstall(&trail, server).await;

    let dropped = trail.verified(&[])["dropped"].as_u64().unwrap() as usize;
    assert!(dropped > 0);
    assert_eq!(dropped + trail.events("decision").len(), CALLS + 1);
    let counted = metrics
        .lines()
        .find_map(|line| line.strip_prefix("pathwarden_audit_dropped_total")?.rsplit(' ').next());
    assert!((dropped - 1..=dropped).contains(&counted.unwrap().parse().unwrap()), "{counted:?}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_refuses_calls_unless_drops_are_chosen() {
    for (on_full, status) in [("refuse", 503), ("drop", 200)] {
        let flags = ["--audit-log", "/dev/full", "--audit-on-full", on_full];
        let server = Server::with_policies(json!([taint_policy()]), &flags).await;
        let reply = server.post("/evaluate", json!({"intended": send()})).await;
        assert_eq!((reply.status, reply.body["blocked"] == true), (status, status != 200), "{reply:?}");
        assert!(server.stderr().contains("No space left"), "{}", server.stderr());
    }
}
