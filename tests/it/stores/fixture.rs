//! Stores in each format, which every later version must open. See the READMEs in tests/fixtures/.

use super::contract::{deploy, needs_approval};
use super::fleet::{Backend, Fleet};
use super::redis_server::Redis;
use super::*;
use crate::current::bare;
use crate::support::{Scratch, repository, secret_read, send};

fn copy(version: u32, name: &str, scratch: &Scratch, to: &str) {
    scratch.write(to, std::fs::read(repository(&format!("tests/fixtures/store-v{version}/{name}"))).unwrap());
}

pub(super) fn file_store() -> Backend {
    file_store_in(1)
}

async fn redis_store_in(version: u32) -> Backend {
    let scratch = Scratch::new();
    copy(version, "dump.rdb", &scratch, "dump.rdb");
    Backend::Redis(vec![Redis::start_in(scratch, &[]).await])
}

fn file_store_in(version: u32) -> Backend {
    let scratch = Scratch::new();
    for name in ["format", "tasks.redb"] {
        copy(version, &format!("file/{name}"), &scratch, &format!("store/{name}"));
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
async fn a_subtask_of_format_1_that_only_records_hears_of_its_parents_end() {
    let fleet = Fleet::start(file_store(), policies(9), &[("KV_SWEEP_ENABLED", "false")]).await;
    fleet.next().record(in_task("child", model())).await;
    let unreadable = with(in_task("tainted", exec()), serde_json::json!({"verb": "PUT"}));
    assert_eq!(fleet.next().post("/record", serde_json::json!({"step": unreadable})).await.status, 422);
    end(fleet.next(), "tainted").await;
    fleet.expect(in_task("child", model()), INCOMPLETE).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_redis_store_of_format_1_opens() {
    is_read_in_full(redis_store_in(1).await).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn redis_keeps_format_1_until_it_needs_more() {
    let mut fleet =
        Fleet::start(redis_store_in(1).await, policies(9), &[("KV_SWEEP_ENABLED", "false")]).await;
    fleet.next().record(in_task("holding", gate())).await;
    assert_eq!(fleet.redis().run::<String>(&["GET", "pathwarden:format"]), "1");
    fleet.next().record(subtasks::start_under("tainted", "second")).await;
    assert_eq!(fleet.redis().run::<String>(&["GET", "pathwarden:format"]), "2");

    // Ending a task from format 1 is no loss, to its subtasks or to the other replica.
    end(fleet.next(), "tainted").await;
    for task in ["child", "second"] {
        fleet.expect(in_task(task, send()), TAINTED).await;
    }
    fleet.expect(in_task("tainted", send()), ALLOWED).await;

    fleet.next().record(in_task("current", bare("task.start"))).await;
    assert_eq!(fleet.redis().run::<String>(&["GET", "pathwarden:format"]), "3");
}

async fn has_its_marks_and_links(backend: Backend) {
    let fleet = Fleet::start(backend, policies(9), &[("KV_SWEEP_ENABLED", "false")]).await;
    fleet.expect(in_task("orphan", send()), TAINTED).await;
    fleet.expect(in_task("mended", send()), ALLOWED).await;
    for step in [with_id("x", exec()), secret_read()] {
        fleet.expect(in_task("child", model()), INCOMPLETE).await;
        fleet.next().record(in_task("missing", step)).await;
    }
    fleet.expect(in_task("child", send()), TAINTED).await;
}

#[tokio::test]
async fn a_file_store_of_format_2_opens() {
    has_its_marks_and_links(file_store_in(2)).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_redis_store_of_format_2_opens() {
    has_its_marks_and_links(redis_store_in(2).await).await;
}

async fn has_its_attempts_and_registrations(backend: Backend) {
    let fleet = Fleet::start(backend, attempts::no_code(), &[("KV_SWEEP_ENABLED", "false")]).await;
    fleet.expect(in_task("blocked", model()), ["step_not_after"]).await;
    assert_eq!(fleet.next().record(in_task("blocked", bare("task.end"))).await["seq"], 4);
    fleet.expect(in_task("abandoned", model()), ["step_not_after", "tainted_path_block"]).await;
    let late = serde_json::json!({"step": in_task("abandoned", bare("step.model"))});
    assert_eq!(fleet.next().post("/record", late).await.status, 409);
    assert_eq!(history(fleet.next(), "abandoned").await[0].aag_version, "0.6");
    fleet.expect(with(model(), serde_json::json!({"agent_id": "barred"})), attempts::BARRED).await;
}

#[tokio::test]
async fn a_file_store_of_format_3_opens() {
    has_its_attempts_and_registrations(file_store_in(3)).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_redis_store_of_format_3_opens() {
    has_its_attempts_and_registrations(redis_store_in(3).await).await;
}
