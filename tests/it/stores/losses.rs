//! A replica notices when Redis has less of a task than it has seen, and only then.

use super::fleet::{Backend, Fleet};
use super::*;
use crate::support::{json_lines, secret_read, send};

async fn fleet() -> Fleet {
    let backend = Backend::redis(&["--enable-debug-command", "local"]).await;
    Fleet::start(backend, policies(9), &[("PATHWARDEN_AUDIT_LOG", "audit.jsonl")]).await
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_task_that_was_rolled_back_is_incomplete_for_every_replica() {
    let mut fleet = fleet().await;
    for task in ["step", "hold", "overwritten", "intact"] {
        fleet.replicas[0].record(in_task(task, model())).await;
    }
    fleet.redis().run::<()>(&["SAVE"]);
    for task in ["step", "whole"] {
        fleet.replicas[0].record(in_task(task, secret_read())).await;
    }
    for task in ["hold", "overwritten"] {
        fleet.replicas[0].hold(in_task(task, secret_read())).await;
    }
    fleet.redis().run::<()>(&["DEBUG", "RELOAD", "NOSAVE"]);
    for _ in 0..2 {
        fleet.replicas[1].record(in_task("overwritten", gate())).await;
    }

    for task in ["step", "whole", "hold", "overwritten"] {
        for server in &fleet.replicas {
            assert_eq!(objections(server, in_task(task, send())).await, INCOMPLETE, "{task}");
        }
        end(&fleet.replicas[1], task).await;
        fleet.expect(in_task(task, send()), ALLOWED).await;
    }
    fleet.expect(in_task("intact", send()), ALLOWED).await;

    let first = &mut fleet.replicas[0];
    first.signal(nix::sys::signal::Signal::SIGTERM);
    first.exited().await;
    assert_eq!(first.stderr().matches("Redis has lost some of a task's history").count(), 4);
    let lines = json_lines(&std::fs::read_to_string(first.scratch.path("audit.jsonl")).unwrap());
    assert_eq!(lines.iter().filter(|line| line["event"] == "incomplete").count(), 4);
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn evicted_keys_are_a_loss_and_an_end_on_another_replica_is_none() {
    let mut fleet = fleet().await;
    for (task, evicted) in [("all", "*"), ("steps", "*:steps:*"), ("head", "*:task:*")] {
        fleet.replicas[0].record(in_task(task, secret_read())).await;
        for key in fleet.redis().keys(&format!("{evicted}1:a*:{task}")) {
            fleet.redis().run::<()>(&["DEL", &key]);
        }
        assert_eq!(objections(&fleet.replicas[0], in_task(task, send())).await, INCOMPLETE, "{task}");
    }

    // A subtask notices by itself, on a replica that never saw its parent.
    for step in [model(), subtasks::start_under("t", "child"), secret_read()] {
        fleet.replicas[0].record(step).await;
    }
    for key in fleet.redis().keys("*:1:a1:t") {
        fleet.redis().run::<()>(&["DEL", &key]);
    }
    assert_eq!(objections(&fleet.replicas[1], in_task("child", send())).await, INCOMPLETE);

    for begins_again in [false, true, false] {
        fleet.replicas[0].record(in_task("reused", secret_read())).await;
        end(&fleet.replicas[1], "reused").await;
        if begins_again {
            fleet.replicas[1].record(in_task("reused", gate())).await;
        }
        fleet.expect(in_task("reused", send()), ALLOWED).await;
    }
}
