//! Stores in format 1, which every later version must open. See tests/fixtures/store-v1/README.md.

use super::contract::{deploy, needs_approval};
use super::fleet::{Backend, Fleet};
use super::redis_server::Redis;
use super::*;
use crate::support::{Scratch, repository, secret_read, send};

fn copy(name: &str, scratch: &Scratch, to: &str) {
    scratch.write(to, std::fs::read(repository(&format!("tests/fixtures/store-v1/{name}"))).unwrap());
}

pub(super) fn file_store() -> Backend {
    let scratch = Scratch::new();
    for name in ["format", "tasks.redb"] {
        copy(&format!("file/{name}"), &scratch, &format!("store/{name}"));
    }
    Backend::File(scratch)
}

async fn is_read_in_full(backend: Backend) {
    let mut limits = policies(2);
    limits[2]["params"]["window_minutes"] = 5_000_000.into();
    let mut fleet = Fleet::start(backend, limits, &[("KV_SWEEP_ENABLED", "false")]).await;
    let names: Vec<_> =
        history(fleet.next(), "tainted").await.into_iter().map(|step| step.step_name).collect();
    assert_eq!(names, ["start", "tool", "read_secret"]);
    assert_eq!(fleet.next().record(in_task("tainted", with_id("x", secret_read()))).await["step"], 3);
    fleet.expect(in_task("tainted", exec()), ALLOWED).await;
    for task in ["tainted", "child"] {
        fleet.expect(in_task(task, send()), TAINTED).await;
    }
    fleet.expect(in_task("incomplete", send()), INCOMPLETE).await;
    fleet.expect(in_task("swept", send()), EXPIRED).await;

    // One step of an ended task, and one in flight.
    fleet.expect(model(), OVER_RATE).await;
    fleet.next().post("/end_task", serde_json::json!({"task_id": "holding"})).await.ok();
    fleet.expect(model(), ALLOWED).await;

    fleet.policies = needs_approval();
    fleet.restart().await;
    assert_eq!(fleet.next().evaluate(in_task("approved", deploy())).await["blocked"], false);
}

#[tokio::test]
async fn a_file_store_of_format_1_opens() {
    is_read_in_full(file_store()).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_redis_store_of_format_1_opens() {
    let scratch = Scratch::new();
    copy("dump.rdb", &scratch, "dump.rdb");
    is_read_in_full(Backend::Redis(vec![Redis::start_in(scratch, &[]).await])).await;
}
