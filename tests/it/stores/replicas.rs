//! Replicas that share a Redis.

use futures_util::future::join_all;
use serde_json::json;

use super::contract::{admitted, no_id_reaches_into_another};
use super::file::refusal;
use super::fleet::{Backend, Fleet};
use super::redis_server::{Redis, free_port};
use super::*;
use crate::support::{Scratch, eventually, json_lines, secret_read, send};

async fn three_replicas_admit_ten_of_64(backend: Backend) -> Fleet {
    let mut limits = policies(10);
    let per_task = policy("execution_max_steps", json!({"step_type": "step.message", "max_steps": 10}));
    limits.as_array_mut().unwrap().push(per_task);
    let mut fleet = Fleet::start(backend, limits, &[]).await;
    fleet.grow().await;
    for agent in ["a", "b", "c", "d"] {
        let of = |task: usize, step| with(step, json!({"agent_id": agent, "task_id": task.to_string()}));
        assert_eq!(admitted(&fleet, |_| of(0, send())).await, 10, "in one task");
        assert_eq!(admitted(&fleet, |number| of(number, model())).await, 10, "across tasks");
    }
    fleet
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_limit_holds_across_replicas() {
    three_replicas_admit_ten_of_64(Backend::redis(&[]).await).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_limit_holds_across_replicas_on_a_cluster() {
    let mut fleet = three_replicas_admit_ten_of_64(Backend::Redis(Redis::cluster().await)).await;
    let Backend::Redis(nodes) = &mut fleet.backend else { panic!() };
    assert!(nodes.iter().filter(|node| !node.keys("*:task:*").is_empty()).count() > 1);
    assert!(refusal(&format!("redis://{}", nodes[0].host())).contains("use redis+cluster://"));
    for node in nodes {
        node.kill();
        node.revive().await;
    }
    for agent in ["a", "b", "c", "d"] {
        let (server, body) = (fleet.next(), json!({"intended": with(model(), json!({"agent_id": agent}))}));
        let result =
            eventually("the cluster is back", async || attempt(server, "/evaluate", body.clone()).await)
                .await;
        assert_eq!(violated(&result), OVER_RATE);
    }
    no_id_reaches_into_another(fleet.backend).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn parallel_records_are_numbered_once_each() {
    let fleet = Fleet::start(Backend::redis(&[]).await, policies(100), &[]).await;
    let records = (0..100).map(async |number: usize| {
        let (server, name) = (fleet.next(), number.to_string());
        let result = server.evaluate(in_task(&name, model())).await;
        assert_eq!(result["blocked"], false);
        (server.record(with(model(), json!({"step_name": name}))).await["step"].as_u64().unwrap(), name)
    });
    assert_has_once(fleet.next(), "t", &join_all(records).await).await;
    fleet.expect(model(), OVER_RATE).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_warm_evaluate_is_one_call_that_reads_no_step() {
    let mut fleet = Fleet::start(Backend::redis(&[]).await, policies(99), &[]).await;
    for _ in 0..30 {
        fleet.next().record(with(model(), json!({"input": {"text": "x".repeat(20_000)}}))).await;
    }
    fleet.expect(model(), ALLOWED).await;
    let port = fleet.redis().port;
    let mut monitor = redis::Client::open(("127.0.0.1", port)).unwrap().get_connection().unwrap();
    redis::cmd("MONITOR").exec(&mut monitor).unwrap();
    for _ in 0..5 {
        fleet.expect(model(), ALLOWED).await;
    }
    fleet.redis().run::<()>(&["ECHO", "enough"]);
    let lines = std::iter::repeat_with(|| {
        redis::from_redis_value::<String>(monitor.recv_response().unwrap()).unwrap()
    });
    let ours: Vec<_> =
        lines.take_while(|line| !line.contains("enough")).filter(|line| line.contains("1:a1:t")).collect();
    assert_eq!(ours.iter().filter(|line| !line.contains(" lua]")).count(), 10);
    assert!(!ours.iter().any(|line| line.contains("LRANGE") || line.contains("LINDEX")));
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_replica_without_the_policies_keeps_what_one_with_them_needs() {
    let unrelated = policy("execution_max_steps", json!({"step_type": "step.exec", "max_steps": 1}));
    let mut fleet = Fleet::start(Backend::redis(&[]).await, json!([unrelated]), &[]).await;
    fleet.policies = policies(22);
    fleet.restart().await;
    let (old, new) = (&fleet.replicas[0], &fleet.replicas[1]);
    old.record(secret_read()).await;
    old.record(model()).await;
    assert_eq!(objections(new, send()).await, TAINTED);
    assert_eq!(objections(old, send()).await, ALLOWED);
    assert_eq!(objections(new, model()).await, ALLOWED);
    // Far more than is kept to spare.
    for _ in 0..20 {
        old.record(with(model(), json!({"input": {"text": "x".repeat(100_000)}}))).await;
    }
    assert_eq!(objections(new, model()).await, ALLOWED);
    old.hold(in_task("other", model())).await;
    assert_eq!(objections(new, model()).await, OVER_RATE);
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_replica_that_is_far_behind_misses_no_release() {
    let mut fleet = Fleet::start(Backend::redis(&[]).await, policies(2), &[]).await;
    fleet.next().record(model()).await;
    fleet.next().hold(in_task("held", model())).await;
    fleet.expect(model(), OVER_RATE).await;
    end(&fleet.replicas[0], "held").await;
    // What thousands of later entries would do: the release and the stamps before it are gone.
    let redis = fleet.redis();
    redis.run::<()>(&["ZREMRANGEBYRANK", &redis.keys("*:journal:a")[0], "-1", "-1"]);
    redis.run::<()>(&["LTRIM", &redis.keys("*:stamps:a")[0], "-1", "-1"]);
    fleet.expect(model(), ALLOWED).await;
    fleet.next().record(model()).await;
    fleet.expect(model(), OVER_RATE).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn keys_expire_with_no_replica_up_and_leave_a_tombstone() {
    let mut fleet =
        Fleet::start(Backend::redis(&[]).await, policies(1), &[("KV_SWEEP_ENABLED", "false")]).await;
    for task in ["t", "ended"] {
        fleet.next().record(in_task(task, secret_read())).await;
    }
    fleet.next().hold(model()).await;
    end(fleet.next(), "ended").await;
    fleet.replicas.clear();

    let redis = fleet.redis();
    assert!(redis.keys("*ended*").is_empty());
    let hours_left = |key: &str| redis.run::<i64>(&["TTL", key]) as f64 / 3600.0;
    assert!(redis.keys("pathwarden:{*").iter().all(|key| hours_left(key) > 1.0));
    assert!(hours_left(&redis.keys("*:task:*")[0]) > 7.0 * 24.0);
    // Two hours pass.
    for key in [redis.keys("*:steps:*"), redis.keys("*:holds:*")].concat() {
        assert!(hours_left(&key) < 2.1);
        redis.run::<()>(&["DEL", &key]);
    }
    redis.run::<()>(&["ZINCRBY", &redis.keys("*:active:")[0], "-7300000", "1:t1:a"]);

    fleet.grow().await;
    let is_freed =
        async || objections(fleet.next(), in_task("other", model())).await.is_empty().then_some(());
    eventually("the hold stops counting", is_freed).await;
    fleet.expect(send(), EXPIRED).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn one_replica_flushes_each_abandoned_task() {
    let env = [QUICK_SWEEP[0], QUICK_SWEEP[1], ("KV_LOG_ENDPOINT", "stdout")];
    let mut fleet = Fleet::start(Backend::redis(&[]).await, policies(9), &env).await;
    fleet.grow().await;
    let tasks: Vec<_> = (10..50).map(|number| format!("task-{number}")).collect();
    join_all(tasks.iter().map(|task| fleet.next().record(in_task(task, send())))).await;
    let logs = |fleet: &Fleet| fleet.replicas.iter().map(Server::stdout).collect::<String>();
    let is_all = |logs: String| tasks.iter().all(|task| logs.contains(task)).then_some(());
    eventually("every task is flushed", async || is_all(logs(&fleet))).await;
    for replica in &mut fleet.replicas {
        replica.signal(nix::sys::signal::Signal::SIGINT);
        replica.exited().await;
    }
    let lines = json_lines(&logs(&fleet));
    for task in &tasks {
        assert_eq!(lines.iter().filter(|line| line.to_string().contains(task)).count(), 1, "{task}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn a_server_that_may_evict_or_is_in_a_newer_format_is_refused() {
    for (policy, hidden) in [("allkeys-lru", "DEBUG"), ("volatile-ttl", "CONFIG"), ("allkeys-lfu", "INFO")] {
        let redis = Redis::start(&["--maxmemory-policy", policy, "--rename-command", hidden, ""]).await;
        let said = refusal(&format!("redis://{}", redis.host()));
        assert!(said.contains(policy) && said.contains("noeviction"), "{said}");
    }
    let silent = ["--rename-command", "INFO", "", "--rename-command", "CONFIG", ""];
    let mut fleet = Fleet::start(Backend::redis(&silent).await, policies(9), &[]).await;
    fleet.expect(send(), ALLOWED).await;

    fleet.redis().run::<()>(&["SET", "pathwarden:format", "99"]);
    assert!(refusal(&fleet.backend.url()).contains("store format 99"));
    let (server, body) = (fleet.next(), json!({"intended": send()}));
    let refuses = async || attempt(server, "/evaluate", body.clone()).await.is_none().then_some(());
    eventually("a running replica notices", refuses).await;
}

#[test]
fn a_password_is_not_shown_when_the_url_is_wrong() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let hangs_up = listener.local_addr().unwrap();
    std::thread::spawn(move || listener.incoming().for_each(drop));
    for url in [
        "redis://:hunter2@",
        "redis://me:hunter2",
        "reddis://:hunter2@127.0.0.1",
        "redis://127.0.0.1?pass=hunter2",
    ]
    .map(String::from)
    .into_iter()
    .chain(["redis", "rediss", "redis+cluster"].map(|scheme| format!("{scheme}://:hunter2/@{hangs_up}")))
    {
        let said = refusal(&url);
        assert!(said.contains("store") && !said.contains("hunter2"), "{said}");
    }
    let help =
        Scratch::new().command(&["serve", "--help"]).env("PATHWARDEN_STORE", "redis://:hunter2@x").output();
    let help = String::from_utf8(help.unwrap().stdout).unwrap();
    assert!(help.contains("PATHWARDEN_STORE") && !help.contains("hunter2"));
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn tls_and_a_password_are_used_and_checked() {
    let (scratch, port) = (Scratch::new(), free_port().to_string());
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (cert, key) = (
        scratch.write("cert.pem", made.cert.pem()),
        scratch.write("key.pem", made.signing_key.serialize_pem()),
    );
    let tls =
        ["--tls-port", &port, "--tls-cert-file", &cert, "--tls-key-file", &key, "--tls-auth-clients", "no"];
    let redis = Redis::start_in(scratch, &[&tls[..], &["--requirepass", "hunter2@"]].concat()).await;
    let url = format!("rediss://:hunter2%40@127.0.0.1:{port}");
    for refused in
        [url.clone(), format!("redis://:hunter2@{}", redis.host()), format!("redis://{}", redis.host())]
    {
        assert!(!refusal(&refused).contains("hunter2"));
    }
    let env =
        [("PATHWARDEN_STORE", url.as_str()), ("PATHWARDEN_STORE_TIMEOUT", "50"), ("SSL_CERT_FILE", &cert)];
    let server = Server::start(Scratch::new(), &[], &env).await;
    assert_eq!(server.record(send()).await["step"], 1);
    assert!(!(server.stderr() + &server.get("/health").await.body.to_string()).contains("hunter2"));
}
