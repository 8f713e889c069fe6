//! `--spool-dir`.

use std::fs;
use std::path::Path;

use serde_json::json;

use super::endpoint::{Endpoint, Taken};
use super::{QUEUED, block, dropped, end_task, numbered, serve};
use crate::support::{Scratch, Server, eventually, json_lines, repository, send};
use crate::telemetry::{metric, metric_reaches};

async fn serve_with_spool(disk: &Scratch, endpoint: &Endpoint, more: &[&str]) -> Server {
    serve(&[&["--incident-endpoint", &endpoint.url, "--spool-dir", &disk.path("spool")], more].concat(), &[])
        .await
}

/// All that is in the incident spool.
fn spooled(disk: &Scratch) -> String {
    let files = fs::read_dir(disk.path("spool/incidents")).unwrap();
    files.filter_map(|file| fs::read_to_string(file.unwrap().path()).ok()).collect()
}

async fn until_spooled(disk: &Scratch, count: usize) {
    eventually("the spool has caught up", async || {
        (spooled(disk).matches('\n').count() == count).then_some(())
    })
    .await;
}

#[tokio::test]
async fn what_is_spooled_survives_kill_9_and_is_sent_once() {
    let (disk, mut endpoint) = (Scratch::new(), Endpoint::down());
    let server = serve_with_spool(&disk, &endpoint, &[]).await;
    block(&server, &numbered(30)).await;
    until_spooled(&disk, 30).await;
    drop(server);

    // Ten arrive, and the service is killed again in a second outage.
    endpoint.come_back(|count, _| if count < 10 { 200 } else { 503 });
    let server = serve_with_spool(&disk, &endpoint, &[]).await;
    let refused = eventually("the outage is met", async || endpoint.requests().get(10).cloned()).await;
    assert_eq!(metric(&server, QUEUED).await, 20.0);
    drop(server);

    let mended = Endpoint::up();
    let server = serve_with_spool(&disk, &mended, &[]).await;
    block(&server, &["t30"]).await;
    assert_eq!([endpoint.tasks(10).await, mended.tasks(21).await].concat(), numbered(31));
    assert_eq!(mended.requests()[0].headers["idempotency-key"], refused.headers["idempotency-key"]);
    until_spooled(&disk, 0).await;
    metric_reaches(&server, QUEUED, 0.0).await;
}

#[cfg(unix)]
#[tokio::test]
async fn sigterm_during_an_outage_leaves_everything_in_a_private_spool() {
    use std::os::unix::fs::PermissionsExt;

    let (disk, mut endpoint) = (Scratch::new(), Endpoint::down());
    let mut server = serve_with_spool(&disk, &endpoint, &[]).await;
    block(&server, &numbered(10)).await;
    server.signal(nix::sys::signal::SIGTERM);
    assert!(server.exited().await.success() && !server.stderr().contains("dropped"));
    for path in ["spool/incidents", "spool/incidents/000000000001.spool"] {
        assert_eq!(fs::metadata(disk.path(path)).unwrap().permissions().mode() & 0o077, 0);
    }

    endpoint.come_back(|_, _| 200);
    let server = serve_with_spool(&disk, &endpoint, &[]).await;
    metric_reaches(&server, QUEUED, 0.0).await;
    assert_eq!(endpoint.tasks(10).await, numbered(10));
}

#[tokio::test]
async fn a_full_spool_stays_bounded_and_loses_only_what_it_counts() {
    let (disk, mut endpoint) = (Scratch::new(), Endpoint::down());
    let server =
        serve_with_spool(&disk, &endpoint, &["--spool-max-bytes", "3000", "--sink-queue-size", "20"]).await;
    block(&server, &numbered(60)).await;
    eventually("the spool is full", async || server.stderr().contains("--spool-max-bytes").then_some(()))
        .await;
    assert!((3_000..4_000).contains(&spooled(&disk).len()));
    let lost = metric(&server, &dropped("queue_full")).await as usize;
    assert!(lost > 20, "{lost}");

    endpoint.come_back(|_, _| 200);
    endpoint.bodies(60 - lost).await;
    metric_reaches(&server, QUEUED, 0.0).await;
    let tasks = endpoint.tasks(0).await;
    assert_eq!((tasks.len(), std::collections::BTreeSet::from_iter(&tasks).len()), (60 - lost, 60 - lost));
}

#[tokio::test]
async fn a_spool_that_cannot_be_written_does_not_stop_delivery() {
    let (disk, endpoint) = (Scratch::new(), Endpoint::up());
    let server = serve_with_spool(&disk, &endpoint, &[]).await;
    fs::remove_dir(disk.path("spool/incidents")).unwrap();
    block(&server, &numbered(3)).await;
    assert_eq!(endpoint.tasks(3).await, numbered(3));
    assert!(server.stderr().contains("cannot add to the spool"));
}

#[tokio::test]
async fn a_rejected_message_is_kept_for_the_operator() {
    let (disk, endpoint) =
        (Scratch::new(), Endpoint::answering(|count, _| if count == 0 { 400 } else { 200 }));
    let server = serve_with_spool(&disk, &endpoint, &[]).await;
    block(&server, &["bad", "good"]).await;
    assert_eq!(endpoint.tasks(1).await, ["good"]);
    let kept = fs::read_to_string(disk.path("spool/incidents/rejected.jsonl")).unwrap();
    assert_eq!(json_lines(&kept), [endpoint.requests().remove(0).body]);
}

#[tokio::test]
async fn a_spool_in_use_or_of_a_later_format_is_refused() {
    let (disk, endpoint) = (Scratch::new(), Endpoint::up());
    let _first = serve_with_spool(&disk, &endpoint, &[]).await;
    disk.write("later/format", "pathwarden spool 2\n");
    for (directory, cause) in [("spool", "another process"), ("later", "pathwarden spool 2")] {
        let ran = disk.run(&["serve", "--port", "0", "--grpc-port", "0", "--spool-dir", directory]);
        assert!(
            ran.code == Some(2) && ran.stderr.contains(cause) && ran.stderr.contains("--spool-dir"),
            "{ran:?}"
        );
    }
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() { copy(&from, &to) } else { fs::write(to, fs::read(from).unwrap()).unwrap() }
    }
}

/// The fixture must never change: it stands for the spools that users have on disk. Besides three
/// waiting messages it holds a delivered one, a damaged one and a torn one.
#[tokio::test]
async fn a_spool_of_format_1_is_delivered() {
    let (disk, incidents, logs) = (Scratch::new(), Endpoint::up(), Endpoint::up());
    copy(&repository("tests/fixtures/spool-v1"), disk.path("spool").as_ref());
    let server = serve_with_spool(&disk, &incidents, &["--log-endpoint", &logs.url]).await;
    block(&server, &["new"]).await;
    assert_eq!(incidents.tasks(3).await, ["first", "zweite Übung", "new"]);
    assert_eq!(incidents.requests()[0].headers["idempotency-key"], "00000000-0000-4000-8000-000000000002");
    assert_eq!(logs.bodies(1).await[0]["steps"][0]["step_name"], json!("send"));
    assert_eq!(metric(&server, &dropped("damaged")).await, 2.0);
}

#[tokio::test]
async fn a_spooled_body_keeps_the_headers_of_its_dialect() {
    let marks = |endpoint: &Endpoint| -> Vec<_> {
        let marks = |taken: Taken| {
            let is_current = taken.body.to_string().contains(r#""kind""#);
            assert_eq!(taken.headers.contains_key("x-kyvvu-wire-version"), is_current);
            assert_eq!(taken.uri.query().is_none(), is_current);
            is_current
        };
        endpoint.requests().into_iter().map(marks).collect()
    };
    let (disk, incidents, logs, down) = (Scratch::new(), Endpoint::up(), Endpoint::up(), Endpoint::down());
    copy(&repository("tests/fixtures/spool-v1"), disk.path("spool").as_ref());
    let start = async |flags: [&str; 4]| {
        serve(&[&flags[..], &["--spool-dir", &disk.path("spool")]].concat(), &[]).await
    };

    let server = start(["--incident-location", &incidents.url, "--log-location", &logs.url]).await;
    let is_empty = |path| fs::read_dir(disk.path(path)).unwrap().next().is_none();
    eventually("all is sent", async || {
        (is_empty("spool/incidents") && is_empty("spool/steps")).then_some(())
    })
    .await;
    drop(server);
    assert_eq!((marks(&incidents), marks(&logs)), (vec![false, false], vec![false]));

    let server = start(["--incident-location", &down.url, "--log-location", &down.url]).await;
    block(&server, &["t"]).await;
    server.record(send()).await;
    end_task(&server, "t").await;
    for sink in ["incidents", "steps"] {
        let failures = format!(r#"sink_failures_total{{sink="{sink}"}}"#);
        eventually("an attempt has failed", async || (metric(&server, &failures).await > 0.0).then_some(()))
            .await;
    }
    drop(server);

    let _server = start(["--incident-endpoint", &incidents.url, "--log-endpoint", &logs.url]).await;
    tokio::join!(incidents.bodies(3), logs.bodies(2));
    assert_eq!((marks(&incidents), marks(&logs)), (vec![false, false, true], vec![false, true]));
}
