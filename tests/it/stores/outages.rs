//! A Redis that restarts, stalls, fills up or loses writes.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use serde_json::json;

use super::fleet::{Backend, Fleet};
use super::redis_server::{Redis, free_port};
use super::*;
use crate::support::{Scratch, eventually, grpc, secret_read, send};

async fn until_ready_is(status: u16, replicas: &[Server]) {
    for server in replicas {
        eventually("readiness follows", async || (server.get("/ready").await.status == status).then_some(()))
            .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_restart_under_load_gives_errors_then_recovery_and_no_wrong_allow() {
    let backend = Backend::redis(&["--appendonly", "yes", "--appendfsync", "always"]).await;
    let Fleet { replicas, backend: Backend::Redis(mut nodes), .. } =
        Fleet::start(backend, policies(9), &[]).await
    else {
        panic!()
    };
    let (answers, errors, is_over) = (Cell::new(0), Cell::new(0), Cell::new(false));
    let load = (0..6).map(async |worker: usize| {
        let (task, mut acknowledged) = (worker.to_string(), Vec::new());
        for number in (0..).take_while(|_| !is_over.get()) {
            let (writer, reader, name) =
                (&replicas[number % 2], &replicas[(number + 1) % 2], number.to_string());
            let step = with(secret_read(), json!({"task_id": task, "step_name": name}));
            let recorded = attempt(writer, "/record", json!({"step": step})).await;
            acknowledged.extend(recorded.map(|reply| (reply["step"].as_u64().unwrap(), name)));
            match attempt(reader, "/evaluate", json!({"intended": in_task(&task, send())})).await {
                Some(result) => {
                    assert!(acknowledged.is_empty() || result["blocked"] == true, "a wrong allow");
                    answers.set(answers.get() + 1);
                }
                None => errors.set(errors.get() + 1),
            }
        }
        (task, acknowledged)
    });
    let more_of = async |counter: &Cell<usize>| {
        let wanted = counter.get() + 20;
        eventually("the load goes on", async || (counter.get() >= wanted).then_some(())).await
    };
    let outages = async {
        for _ in 0..2 {
            more_of(&answers).await;
            nodes[0].kill();
            more_of(&errors).await;
            until_ready_is(503, &replicas).await;
            nodes[0].revive().await;
            until_ready_is(200, &replicas).await;
        }
        more_of(&answers).await;
        is_over.set(true);
    };
    for (task, acknowledged) in tokio::join!(join_all(load), outages).0 {
        assert_has_once(&replicas[0], &task, &acknowledged).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_stalled_server_is_unavailable_within_the_deadline() {
    let mut fleet = Fleet::start(Backend::redis(&[]).await, policies(9), &[]).await;
    fleet.next().record(secret_read()).await;
    fleet.env.push(("PATHWARDEN_STORE_TIMEOUT", "0.5"));
    fleet.grow().await;
    fleet.redis().signal(Signal::SIGSTOP);

    // This replica would wait for 50 seconds.
    let mut request = tonic::Request::new(grpc::evaluate(&send()));
    request.set_timeout(Duration::from_secs(4));
    let status = fleet.replicas[0].decisions().await.evaluate(request).await.unwrap_err();
    assert_eq!(status.code(), tonic::Code::Unavailable, "{status}");
    assert_eq!(attempt(&fleet.replicas[2], "/evaluate", json!({"intended": send()})).await, None);
    until_ready_is(503, &fleet.replicas[2..]).await;

    fleet.redis().signal(Signal::SIGCONT);
    until_ready_is(200, &fleet.replicas).await;
    fleet.replicas.pop();
    fleet.expect(send(), TAINTED).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_full_server_refuses_all_but_the_end_of_a_task() {
    let mut fleet = Fleet::start(Backend::redis(&[]).await, policies(9), &[]).await;
    fleet.next().record(secret_read()).await;
    fleet.next().hold(in_task("done", secret_read())).await;
    fleet.redis().run::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    fleet.restart().await;
    assert_eq!(attempt(fleet.next(), "/record", json!({"step": in_task("new", secret_read())})).await, None);
    assert_eq!(attempt(fleet.next(), "/evaluate", json!({"intended": in_task("new", send())})).await, None);
    until_ready_is(503, &fleet.replicas).await;
    end(fleet.next(), "done").await;

    fleet.redis().run::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    until_ready_is(200, &fleet.replicas).await;
    fleet.expect(send(), TAINTED).await;
    fleet.expect(in_task("done", send()), ALLOWED).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_cache_notices_lost_writes_and_a_flush() {
    let mut fleet =
        Fleet::start(Backend::redis(&[]).await, policies(2), &[("PATHWARDEN_REQUIRE_TASK_START", "1")]).await;
    fleet.next().record(step("task.start", json!({}))).await;
    fleet.redis().run::<()>(&["SAVE"]);
    for step in [gate(), gate(), gate()] {
        fleet.next().record(step).await;
    }
    fleet.expect(exec(), ALLOWED).await;
    fleet.expect(model(), ALLOWED).await;

    // As after a failover: the gates are lost, and as many other steps take their place.
    fleet.redis().kill();
    fleet.redis().revive().await;
    until_ready_is(200, &fleet.replicas).await;
    for step in [secret_read(), model(), model()] {
        fleet.replicas[0].record(step).await;
    }
    fleet.expect(exec(), [UNGATED[0], INCOMPLETE[0]]).await;
    fleet.expect(send(), [TAINTED[0], INCOMPLETE[0]]).await;
    fleet.expect(model(), [OVER_RATE[0], INCOMPLETE[0]]).await;

    fleet.redis().run::<()>(&["FLUSHALL"]);
    fleet.expect(model(), [INCOMPLETE[0], "task_not_started"]).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_server_that_takes_no_writes_allows_nothing() {
    let mut fleet = Fleet::start(Backend::redis(&[]).await, policies(9), &[]).await;
    fleet.redis().run::<()>(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    assert_eq!(attempt(fleet.next(), "/evaluate", json!({"intended": send()})).await, None);
    until_ready_is(503, &fleet.replicas).await;
    fleet.redis().run::<()>(&["CONFIG", "SET", "min-replicas-to-write", "0"]);
    fleet.expect(send(), ALLOWED).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_cluster_is_found_again_when_its_only_configured_node_goes_silent() {
    let (nodes, bus) = (Redis::cluster().await, free_port().to_string());
    let standby = Redis::start(&["--cluster-enabled", "yes", "--cluster-port", &bus]).await;
    let url = format!("redis+cluster://{}", nodes[0].host());
    let env = [("PATHWARDEN_STORE", url.as_str()), ("PATHWARDEN_STORE_TIMEOUT", "1")];
    let scratch = Scratch::new();
    let file = scratch.write("policies.json", policies(9).to_string());
    let server = Server::start(scratch, &["--policies", &file], &env).await;
    let answer = async |route, body: serde_json::Value| {
        eventually("the cluster answers", async || attempt(&server, route, body.clone()).await).await
    };
    let of = |agent: usize, step| with(step, json!({"agent_id": agent.to_string()}));
    for agent in 0..8 {
        answer("/record", json!({"step": of(agent, with_id("x", secret_read()))})).await;
    }

    let primary: String = nodes[0].run(&["CLUSTER", "MYID"]);
    nodes[0].run::<()>(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"]);
    for node in &nodes {
        node.run::<()>(&["CLUSTER", "MEET", "127.0.0.1", &standby.port.to_string(), &bus]);
    }
    let says = |words: &[&str], wanted: &str| standby.run::<String>(words).contains(wanted).then_some(());
    eventually("the standby has joined", async || says(&["CLUSTER", "INFO"], "cluster_slots_ok:16384")).await;
    standby.run::<()>(&["CLUSTER", "REPLICATE", &primary]);
    eventually("it has the data", async || says(&["INFO", "replication"], "master_link_status:up")).await;
    assert!(!standby.keys("*:task:*").is_empty());

    nodes[0].signal(Signal::SIGSTOP);
    standby.run::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    for agent in 0..8 {
        assert_eq!(violated(&answer("/evaluate", json!({"intended": of(agent, send())})).await), TAINTED);
    }
}
