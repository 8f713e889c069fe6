//! What the current dialect stores: attempts, the phase of a task, and registrations.

use super::fleet::{Backend, Fleet};
use super::*;
use crate::current::{self, bare, needs_owner};

on_every_store!(attempts_and_phases_outlast_a_restart, a_bar_is_shared_and_follows_the_policies);

pub(super) const BARRED: [&str; 1] = ["owner"];

/// No `step.exec`, and no model call after a try at one, which only a current policy sees.
pub(super) fn no_code() -> Value {
    json!([
        current::policy("execution_max_steps", json!({"kind": "step.exec", "max_steps": 0})),
        current::policy(
            "step_not_after",
            json!({"target_kinds": ["step.model"], "forbidden_predecessor_kinds": ["step.exec"]})
        ),
        policy(
            "tainted_path_block",
            json!({"taint_step_type": "step.exec", "target_step_types": ["step.model"]})
        ),
        needs_owner(),
    ])
}

async fn register(server: &Server, owner: &str) -> Value {
    let body = json!({"agent_data": {"owner_id": owner}, "context": {"agent_id": "a"}});
    server.post("/register_agent", body).await.ok()["action"].take()
}

async fn attempts_and_phases_outlast_a_restart(backend: Backend) {
    let mut fleet = Fleet::start(backend, no_code(), &[]).await;
    fleet.next().record(bare("task.start")).await;
    assert_eq!(fleet.next().evaluate(bare("step.exec")).await["recorded_seq"], 2);
    fleet.next().evaluate(bare("step.gate")).await;
    fleet.restart().await;
    fleet.expect(model(), ["step_not_after"]).await;
    assert_eq!(fleet.next().record(bare("task.end")).await["seq"], 4);
    fleet.restart().await;
    assert_eq!(fleet.next().post("/record", json!({"step": bare("step.model")})).await.status, 409);
}

async fn a_bar_is_shared_and_follows_the_policies(backend: Backend) {
    let mut fleet = Fleet::start(backend, policies(9), &[]).await;
    assert_eq!(register(fleet.next(), "").await, "allow");
    fleet.expect(model(), ALLOWED).await;

    fleet.policies = no_code();
    for server in &fleet.replicas {
        server.scratch.write("policies.json", fleet.policies.to_string());
        server.admin().await.reload_policies(pb::ReloadPoliciesRequest::default()).await.unwrap();
    }
    fleet.expect(exec(), BARRED).await;
    fleet.expect(step("task.idle", json!({})), ALLOWED).await;
    fleet.expect(with(model(), json!({"agent_id": "b"})), ALLOWED).await;
    fleet.restart().await;
    fleet.expect(model(), BARRED).await;

    assert_eq!(register(fleet.next(), "kim").await, "allow");
    fleet.expect(model(), ALLOWED).await;
    assert_eq!(register(fleet.next(), " ").await, "block");
    fleet.expect(in_task("another", model()), BARRED).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_replica_that_has_seen_a_bar_keeps_it_when_redis_loses_it() {
    let mut fleet = Fleet::start(Backend::redis(&[]).await, no_code(), &[]).await;
    register(fleet.next(), "").await;
    fleet.expect(model(), BARRED).await;
    fleet.redis().run::<()>(&["FLUSHALL"]);
    fleet.expect(model(), BARRED).await;
}
