//! The file store: crashes, a full disk, and its directory.

use std::cell::Cell;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use serde_json::json;

use super::fleet::{Backend, Fleet};
use super::*;
use crate::support::{Scratch, eventually, secret_read, send};

fn path(fleet: &Fleet, name: &str) -> String {
    format!("{}/{name}", fleet.backend.url().trim_start_matches("file:"))
}

/// What `serve` says when it refuses to start on a store.
pub(super) fn refusal(store: &str) -> String {
    let ran = Scratch::new().run(&["serve", "--port", "0", "--grpc-port", "0", "--store", store]);
    assert_eq!(ran.code, Some(2), "{ran:?}");
    ran.stdout + &ran.stderr
}

async fn survive_kills(rounds: usize) {
    let mut fleet = Fleet::start(Backend::file(), policies(9), &[]).await;
    fleet.next().record(secret_read()).await;
    let mut tasks: Vec<_> = (0..6).map(|number| (format!("load-{}", number % 3), Vec::new())).collect();
    for round in 0..rounds {
        let (server, count) = (fleet.next(), &Cell::new(0));
        let writers = tasks.iter_mut().enumerate().map(|(writer, (task, acknowledged))| async move {
            for number in 0.. {
                let name = format!("{round}-{writer}-{number}");
                let step = with(send(), json!({"task_id": task, "step_name": name}));
                let Some(reply) = attempt(server, "/record", json!({"step": step})).await else { break };
                acknowledged.push((reply["step"].as_u64().unwrap(), name));
                count.set(count.get() + 1);
            }
        });
        let killer = async {
            eventually("the load is on", async || (count.get() >= 12).then_some(())).await;
            tokio::time::sleep(Duration::from_micros(fastrand::u64(..10_000))).await;
            server.signal(Signal::SIGKILL);
        };
        tokio::join!(join_all(writers), killer);
        fleet.restart().await;
        fleet.expect(send(), TAINTED).await;
    }
    for (task, acknowledged) in &tasks {
        assert_has_once(fleet.next(), task, acknowledged).await;
    }
}

#[tokio::test]
async fn no_acknowledged_step_is_lost_or_doubled_by_a_kill() {
    survive_kills(3).await;
}

#[tokio::test]
#[ignore = "takes a while; .ci/run runs it"]
async fn nor_by_fifty() {
    survive_kills(50).await;
}

#[tokio::test]
async fn calls_that_are_given_up_leave_memory_and_disk_alike() {
    let mut fleet = Fleet::start(Backend::file(), policies(9), &[]).await;
    let client = fleet.next().decisions().await;
    for micros in (0..6_000).step_by(100) {
        let mut request = tonic::Request::new(crate::support::grpc::record(&send()));
        request.set_timeout(Duration::from_micros(micros));
        let _ = client.clone().record(request).await;
    }
    fleet.next().record(secret_read()).await;
    let in_memory = history(fleet.next(), "t").await;
    fleet.restart().await;
    assert_eq!(history(fleet.next(), "t").await, in_memory);
}

#[tokio::test]
async fn the_directory_is_private_and_takes_one_process() {
    let fleet = Fleet::start(Backend::file(), policies(9), &[]).await;
    let said = refusal(&fleet.backend.url());
    assert!(
        said.contains("in use by another process") && said.contains(path(&fleet, "").trim_end_matches('/')),
        "{said}"
    );
    fleet.next().record(send()).await;
    for name in ["", "tasks.redb"] {
        assert_eq!(std::fs::metadata(path(&fleet, name)).unwrap().permissions().mode() & 0o077, 0);
    }
}

#[tokio::test]
async fn a_store_that_cannot_be_trusted_is_refused_and_left_alone() {
    let scratch = Scratch::new();
    for (name, format, database, complaint) in [
        ("newer", "99\n", "of the future", "store format 99"),
        ("foreign", "mp3\n", "music", "format version"),
        ("emptied", "1\n", "", "missing or empty"),
        ("damaged", "1\n", "not a database", "tasks.redb cannot be opened"),
    ] {
        scratch.write(&format!("{name}/format"), format);
        let file = scratch.write(&format!("{name}/tasks.redb"), database);
        let said = refusal(&format!("file:{}", scratch.path(name)));
        assert!(said.contains(complaint), "{said}");
        assert_eq!(std::fs::read_to_string(file).unwrap(), database);
        assert_eq!(std::fs::read_to_string(scratch.path(&format!("{name}/format"))).unwrap(), format);
    }
    assert!(refusal(&format!("file:{}", scratch.write("plain", "a file"))).contains("directory"));
    for unknown in ["file:", "", "sqlite:x"] {
        assert!(refusal(unknown).contains("--store must be"));
    }
}

#[tokio::test]
async fn ended_tasks_give_their_space_back() {
    let mut fleet = Fleet::start(Backend::file(), policies(2), &[]).await;
    let size = || std::fs::metadata(path(&fleet, "tasks.redb")).unwrap().len();
    for step in [secret_read(), in_task("large", model()), in_task("large", model())] {
        fleet.next().record(step).await;
    }
    for _ in 0..60 {
        fleet
            .next()
            .record(with(send(), json!({"task_id": "large", "input": {"text": "x".repeat(100_000)}})))
            .await;
    }
    assert!(size() > 6_000_000);
    end(fleet.next(), "large").await;
    eventually("the file shrinks", async || (size() < 3_000_000).then_some(())).await;
    fleet.restart().await;
    fleet.expect(send(), TAINTED).await;
    fleet.expect(model(), OVER_RATE).await;
}

#[tokio::test]
async fn downtime_does_not_age_a_task() {
    // The fixture has been down for far longer than this age.
    let sweeping = [("KV_TASK_MAX_AGE_SECONDS", "300"), ("KV_SWEEP_INTERVAL_SECONDS", "1")];
    let fleet = Fleet::start(super::fixture::file_store(), policies(9), &sweeping).await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    fleet.expect(in_task("tainted", send()), TAINTED).await;
    fleet.expect(in_task("swept", send()), EXPIRED).await;
}

#[tokio::test]
#[ignore = "needs prlimit; .ci/run runs it"]
async fn a_full_disk_refuses_calls_until_there_is_room() {
    let mut fleet = Fleet::start(Backend::file(), policies(9), &[]).await;
    let (server, pid) = (fleet.next(), std::fs::read_to_string(path(&fleet, "lock")).unwrap());
    let limit_files = |bytes: &str| {
        let limit = format!("--fsize={bytes}:");
        assert!(Command::new("prlimit").args(["--pid", pid.trim(), &limit]).status().unwrap().success());
    };
    server.record(secret_read()).await;
    limit_files(&std::fs::metadata(path(&fleet, "tasks.redb")).unwrap().len().to_string());
    let large_gate = with(gate(), json!({"output": {"text": "x".repeat(3_000_000)}}));
    assert_eq!(attempt(server, "/record", json!({"step": large_gate})).await, None);
    assert_eq!(attempt(server, "/evaluate", json!({"intended": in_task("other", send())})).await, None);
    assert_eq!(server.get("/ready").await.status, 503);

    limit_files("unlimited");
    eventually("the store recovers", async || (server.get("/ready").await.status == 200).then_some(())).await;
    assert_eq!(server.record(model()).await["step"], 2);
    for _ in 0..2 {
        fleet.expect(exec(), UNGATED).await;
        fleet.expect(send(), TAINTED).await;
        fleet.restart().await;
    }
}
