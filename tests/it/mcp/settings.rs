//! Kvlar's TCP mode, config file and health route, and settings that cannot work.

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::rig::*;
use crate::support::{eventually, policy};

#[tokio::test]
async fn kvlars_config_runs_a_tcp_proxy_where_reconnecting_sheds_nothing() {
    let ((listener, address), scratch) = (listener().await, scratch());
    let config = json!({
        "listen_addr": "127.0.0.1:0", "upstream_addr": address, "policy_paths": ["policies"],
        "health_addr": "127.0.0.1:0", "audit_file": "audit.jsonl", "fail_open": false, "transport": "tcp",
    });
    scratch.write("proxy.yaml", config.to_string());
    let (mut proxy, _stdio) =
        Proxy::start(scratch, &["--config", "proxy.yaml", "--inventory", "inventory.yaml"], &[]);
    let (own, health) = (proxy.fact("tcp").await, proxy.fact("health").await);
    let connect =
        async || (Peer::over(TcpStream::connect(&own).await.unwrap()), Peer::accept(&listener).await);

    let (mut client, mut server) = connect().await;
    client.send(call(1, "read_secret")).await;
    assert_eq!(server.next().await, call(1, "read_secret"));
    drop((client, server));
    let (mut client, mut server) = connect().await;
    assert_denied(&client.ask(call(1, "send")).await, "read_secret");
    client.send(format!("POST / HTTP/1.1\r\n\r\n{}", call(2, "other"))).await;
    assert_eq!(server.line().await, "");

    let (mut probe, mut reply) = (TcpStream::connect(health).await.unwrap(), String::new());
    probe.write_all(b"GET /health HTTP/1.0\r\n\r\n").await.unwrap();
    probe.read_to_string(&mut reply).await.unwrap();
    let counts = r#""requests_evaluated":2,"requests_allowed":1,"requests_denied":1,"requests_approval":0"#;
    assert!(reply.contains(r#""status":"ok""#) && reply.contains(counts), "{reply}");
    let log = proxy.scratch.path("audit.jsonl");
    eventually("the denial is logged", async || {
        std::fs::read_to_string(&log).ok().filter(|log| log.contains("send"))
    })
    .await;
}

#[tokio::test]
async fn watch_applies_a_changed_policy_to_the_steps_already_taken() {
    let mut rig = Rig::in_process(&["--watch"]).await;
    rig.run(call(0, "deploy"), said("")).await;
    let params =
        json!({"target_step_types": ["step.unknown"], "forbidden_predecessor_step_types": ["step.exec"]});
    rig.proxy.scratch.write("policies/path.json", json!([policy("step_not_after", params)]).to_string());
    // A call that is denied anyway never reaches the server.
    eventually("the policy is loaded", async || {
        rig.client.ask(call(1, "shell")).await.to_string().contains("step_not_after").then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_context_is_the_operators() {
    let ((listener, address), scratch) = (listener().await, scratch());
    scratch.write(
        "declared.json",
        json!([policy("step_name_in_allowlist", json!({"agent_field": "declared_tools"}))]).to_string(),
    );
    scratch.write("agents.yaml", "desk: {agent_allowed_tools: [search]}");
    let flags = [
        "--stdio",
        "--upstream",
        &address,
        "--policy",
        "declared.json",
        "--agents",
        "agents.yaml",
        "--agent-id",
        "desk",
    ];
    let (mut proxy, client) = Proxy::start(scratch, &flags, &[]);
    proxy.fact("task").await;
    let mut rig = Rig { proxy, client, server: Peer::accept(&listener).await };
    assert_denied(&rig.client.ask(call(1, "other")).await, "step_name_in_allowlist");
    rig.forward(call(2, "search")).await;
}

#[test]
fn settings_that_cannot_work_are_named() {
    let scratch = scratch();
    scratch.write("typo.yaml", "hot_reload: true\npolicy_path: [policies]");
    for (flags, message) in [
        ("--stdio", "name the server"),
        ("--upstream localhost", "HOST:PORT"),
        ("--upstream ftp://u:hunter2@localhost", "not an http"),
        ("--upstream localhost:1 -- server", "not both"),
        ("--upstream localhost:1 --listen 0.0.0.0:0", "--allow-remote"),
        ("--server localhost:1 --policy policies -- server", "the service decides"),
        ("--policy missing.yaml -- server", "missing.yaml"),
        ("--config typo.yaml -- server", "policy_paths"),
        ("-- ./no-such-server", "cannot be started"),
    ] {
        let ran = scratch.run(&Vec::from_iter(["proxy"].into_iter().chain(flags.split(' '))));
        assert!(
            ran.code == Some(2) && ran.stderr.contains(message) && !ran.stderr.contains("hunter2"),
            "{flags}: {ran:?}"
        );
    }
}
