//! Outages, refusals, full queues and shutdown, with no spool.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use serde_json::json;

use super::endpoint::Endpoint;
use super::{FAILURES, QUEUED, block, dropped, end_task, numbered, serve};
use crate::support::{PATIENCE, Reply, Scratch, eventually, send, step};
use crate::telemetry::{metric, metric_reaches};

#[tokio::test]
async fn a_dead_endpoint_gets_every_incident_once_when_it_is_back() {
    let mut endpoint = Endpoint::down();
    let server = serve(&["--incident-endpoint", &format!("{}?token=s3cret", endpoint.url)], &[]).await;
    block(&server, &numbered(50)).await;
    eventually("it has retried", async || (metric(&server, FAILURES).await >= 2.0).then_some(())).await;
    assert_eq!(metric(&server, QUEUED).await, 50.0);

    endpoint.come_back(|_, _| 200);
    metric_reaches(&server, QUEUED, 0.0).await;
    assert_eq!(endpoint.tasks(50).await, numbered(50));
    assert_eq!(metric(&server, r#"sink_delivered_total{sink="incidents"}"#).await, 50.0);
    assert_eq!(metric(&server, r#"sink_queued_bytes{sink="incidents"}"#).await, 0.0);
    assert!(server.stderr().contains("cannot deliver") && !server.stderr().contains("s3cret"));
}

#[tokio::test]
async fn errors_that_can_be_mended_are_retried_under_one_key() {
    let endpoint = Endpoint::answering(|count, _| [500, 401, 204, 302, 429, 201, 404, 200][count]);
    let server = serve(&["--incident-endpoint", &endpoint.url], &[]).await;
    block(&server, &numbered(3)).await;
    assert_eq!(endpoint.tasks(3).await, numbered(3));
    let mut keys: Vec<_> =
        endpoint.requests().iter().map(|taken| taken.headers["idempotency-key"].clone()).collect();
    keys.dedup();
    assert_eq!((endpoint.requests().len(), keys.len()), (8, 3));
}

#[tokio::test]
async fn a_rejected_message_is_counted_and_holds_up_no_other() {
    let endpoint = Endpoint::answering(|_, body| if body["task_id"] == "bad" { 422 } else { 200 });
    let server = serve(&["--incident-endpoint", &endpoint.url], &[]).await;
    block(&server, &["bad", "good"]).await;
    assert_eq!((endpoint.tasks(1).await, endpoint.requests().len()), (vec!["good".into()], 2));
    assert_eq!(metric(&server, &dropped("rejected")).await, 1.0);
    assert!(server.stderr().contains("dropped a message: the endpoint answered 422"));
}

#[tokio::test]
async fn a_message_that_a_firewall_dislikes_gives_way_and_is_kept() {
    let run = async |spool: &[&str]| {
        let is_refused =
            |count, body: &serde_json::Value| if body["task_id"] == "odd" && count < 9 { 403 } else { 200 };
        let endpoint = Endpoint::answering(is_refused);
        let server = serve(&[&["--incident-endpoint", &endpoint.url], spool].concat(), &[]).await;
        block(&server, &["odd", "plain"]).await;
        assert_eq!(endpoint.tasks(2).await, ["plain", "odd"]);
    };
    tokio::join!(run(&[]), run(&["--spool-dir", "spool"]));
}

#[tokio::test]
async fn a_full_queue_counts_and_logs_each_drop() {
    for (limit, kept) in [(["--sink-queue-size", "3"], 3), (["--sink-queue-bytes", "10"], 1)] {
        let mut endpoint = Endpoint::down();
        let server = serve(&[&["--incident-endpoint", &endpoint.url], &limit[..]].concat(), &[]).await;
        block(&server, &numbered(8)).await;
        assert_eq!(metric(&server, &dropped("queue_full")).await, (8 - kept) as f64);
        assert_eq!(server.stderr().matches("dropped a message: the queue is full").count(), 8 - kept);
        assert!(server.stderr().contains("task_id=t7"));

        endpoint.come_back(|_, _| 200);
        metric_reaches(&server, QUEUED, 0.0).await;
        block(&server, &["later"]).await;
        assert_eq!(endpoint.tasks(kept + 1).await, [numbered(kept), vec!["later".into()]].concat());
    }
}

#[cfg(unix)]
#[tokio::test]
async fn what_is_raised_just_before_sigterm_arrives() {
    // The first attempt fails, so the flush has to cut a wait short.
    let (incidents, logs) =
        (Endpoint::answering(|count, _| if count == 0 { 503 } else { 200 }), Endpoint::up());
    let mut server = serve(&["--incident-endpoint", &incidents.url, "--log-endpoint", &logs.url], &[]).await;
    server.record(send()).await;
    block(&server, &numbered(5)).await;
    end_task(&server, "t").await;
    server.signal(nix::sys::signal::SIGTERM);
    assert!(server.exited().await.success());
    assert_eq!((incidents.tasks(0).await, logs.tasks(0).await), (numbered(5), vec!["t".into()]));
}

#[cfg(unix)]
#[tokio::test]
async fn a_dead_endpoint_does_not_keep_the_service_from_stopping() {
    let endpoint = Endpoint::down();
    let mut server = serve(&["--incident-endpoint", &endpoint.url], &[]).await;
    block(&server, &numbered(4)).await;
    server.signal(nix::sys::signal::SIGTERM);
    server.exited().await;
    assert!(
        server.stderr().contains("undelivered at shutdown sink=incidents count=4"),
        "{}",
        server.stderr()
    );
}

struct Killed(Child);

impl Drop for Killed {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[cfg(unix)]
#[tokio::test]
async fn pipes_that_nobody_reads_stop_neither_decisions_nor_the_exit() {
    let scratch = Scratch::new();
    // The step log goes to standard output by default.
    let flags =
        ["serve", "--port", "0", "--grpc-port", "0", "--sink-queue-size", "2", "--log-level", "debug"];
    let mut child =
        Killed(scratch.command(&flags).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let mut log = BufReader::new(child.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let line = log.find(|line| line.contains("is listening")).unwrap();
    let address = line.split(' ').find_map(|word| word.strip_prefix("http=")).unwrap();

    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE).build().unwrap();
    let post = async |route, body| {
        Reply::of(client.post(format!("http://{address}/{route}")).json(&body)).await.ok()
    };
    let task = "t".repeat(250);
    let page = step("step.model POST", json!({"task_id": task, "output": {"page": "words ".repeat(5_000)}}));
    for _ in 0..60 {
        post("evaluate", json!({"intended": page})).await;
        post("record", json!({"step": page})).await;
        post("end_task", json!({"task_id": task})).await;
    }
    let metrics = client.get(format!("http://{address}/metrics")).send().await.unwrap().text().await.unwrap();
    assert!(metrics.contains("pathwarden_sink_queued{sink=\"steps\"} 2\n"), "{metrics}");

    nix::sys::signal::kill(nix::unistd::Pid::from_raw(child.0.id() as i32), nix::sys::signal::SIGTERM)
        .unwrap();
    eventually("the service exits", async || child.0.try_wait().unwrap()).await;
    let first = BufReader::new(child.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert_eq!(crate::support::json_lines(&first)[0]["task_id"], task);
}
