//! Kvlar's TCP mode, config file and health route, and settings that cannot work.

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::rig::*;
use crate::support::{eventually, json_lines, policy};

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
    scratch.write("logged.yaml", "audit_file: audit.jsonl");
    scratch.write("other.yaml", "enforcement: {default_action: block}");
    for (flags, message) in [
        ("--server localhost:1 --audit-log audit.jsonl -- server", "ignore --audit-log;"),
        ("--server localhost:1 --agents a.yaml --store memory -- server", "ignore --agents, --store;"),
        ("--server localhost:1 --config logged.yaml -- server", "ignore `audit_file`;"),
        ("--server localhost:1 --config other.yaml -- server", "ignore --config;"),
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

#[tokio::test]
async fn variables_meant_for_the_service_only_warn() {
    let (service, (listener, address)) = (service(&[]).await, listener().await);
    let variables = [("PATHWARDEN_AUDIT_LOG", "audit.jsonl"), ("PATHWARDEN_POLICIES", "policies")];
    let flags = ["--stdio", "--upstream", &address, "--server", &service.grpc, "--max-json-depth", "20"];
    let (mut proxy, client) = Proxy::start(scratch(), &flags, &variables);
    proxy.fact("task").await;
    for (name, _) in variables {
        assert!(proxy.stderr().contains(&format!("{name} is ignored")), "{name}");
    }
    Rig { proxy, client, server: Peer::accept(&listener).await }.forward(call(1, "other")).await;
}

#[tokio::test]
async fn a_source_that_never_loaded_blocks_calls_unless_the_mode_is_open() {
    let down = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/down", down.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok(connection) = down.accept().await {
            drop(connection);
        }
    });
    for flags in
        [["--policy", &url, "--pack", "starter"], ["--policy", "policies/path.json", "--inventory", &url]]
    {
        let mut rig = Rig::start(&flags).await;
        assert_denied(&rig.client.ask(call(1, "other")).await, "never loaded");
        rig.assert_quiet().await;
    }
    Rig::start(&["--policy", &url, "--fail-mode", "open"]).await.forward(call(1, "other")).await;
}

#[tokio::test]
async fn the_audit_log_holds_no_secret_and_standard_output_only_the_protocol() {
    let flags = ["--audit-log", "audit.jsonl", "--log-endpoint", "stdout", "--max-request-bytes", "20000"];
    let mut rig = Rig::in_process(&flags).await;
    let long = said(&json!({"password": "hunter2", "rest": "x".repeat(100_000)}).to_string());
    assert!(rig.run(call(1, "lookup"), long.clone()).await == answer(1, long));
    rig.client.stop_sending();
    assert_eq!(rig.server.line().await, "");
    drop(rig.server);
    assert_eq!((rig.client.line().await, rig.proxy.exit_code().await), (String::new(), Some(0)));

    let (log, steps) =
        (std::fs::read_to_string(rig.proxy.scratch.path("audit.jsonl")).unwrap(), rig.proxy.stderr());
    for text in [&log, &steps] {
        assert!(text.contains("lookup") && text.contains("[REDACTED]") && !text.contains("hunter2"));
    }
    let repeated: Vec<_> = json_lines(&log).into_iter().filter(|line| line["repeated"] == true).collect();
    assert_eq!(repeated.len(), 1);
    assert!(repeated[0]["step"]["step_name"] == "lookup" && repeated[0]["step"]["output"].is_null());
    assert_eq!(rig.proxy.scratch.run(&["audit", "verify", "-f", "audit.jsonl"]).code, Some(0));
}
