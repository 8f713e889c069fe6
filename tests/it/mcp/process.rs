//! The server as a child process.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::rig::*;
use crate::support::eventually;

/// Ignores SIGTERM and the end of its input, and has a child like itself. Prints both ids.
const STUBBORN: &str = "trap '' TERM; sleep 300 & echo \"[$$,$!]\"; read -r _ && exit 7; wait";

fn start(script: &str, env: &[(&str, &str)]) -> (Proxy, Peer) {
    Proxy::start(scratch(), &[&POLICIES[..], &["--", "sh", "-c", script]].concat(), env)
}

async fn assert_gone(ids: &serde_json::Value) {
    for id in ids.as_array().unwrap() {
        // A container's first process may leave the dead unreaped.
        let is_zombie =
            || std::fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| stat.contains(") Z "));
        let is_gone = || kill(Pid::from_raw(id.as_i64().unwrap() as i32), None).is_err() || is_zombie();
        eventually("the server's processes are gone", async || is_gone().then_some(())).await;
    }
}

#[tokio::test]
async fn the_servers_death_is_reported_and_takes_its_children_along() {
    let (mut proxy, mut client) = start(STUBBORN, &[]);
    let ids = client.next().await;
    let reply = client.ask(call(1, "x")).await;
    assert_eq!(reply["error"]["message"], "Pathwarden: the upstream server exited (exit status: 7)");
    assert_eq!(proxy.exit_code().await, Some(2));
    assert!(proxy.stderr().contains("exit status: 7"));
    assert_gone(&ids).await;
}

#[tokio::test]
async fn no_end_of_the_proxy_leaves_an_orphan() {
    for signal in [None, Some(Signal::SIGTERM), Some(Signal::SIGKILL)] {
        let (mut proxy, mut client) = start(STUBBORN, &[]);
        let ids = client.next().await;
        // Once this is answered, the proxy has finished starting the server.
        client.ask(call(1, "shell")).await;
        match signal {
            Some(signal) => kill(Pid::from_raw(proxy.process.id().unwrap() as i32), signal).unwrap(),
            None => client.stop_sending(),
        }
        assert_eq!(proxy.exit_code().await, (signal != Some(Signal::SIGKILL)).then_some(0));
        assert_gone(&ids).await;
    }
}

#[tokio::test]
async fn the_server_gets_its_own_variables_and_none_of_the_proxys() {
    let env = [
        ("PATHWARDEN_TOKEN", "a"),
        ("KV_POLICY_HMAC_SECRET", "b"),
        ("KV_REST_API_TOKEN", "c"),
        ("GITHUB_TOKEN", "d"),
    ];
    let (mut proxy, mut client) =
        start("echo $PATHWARDEN_TOKEN$KV_POLICY_HMAC_SECRET$KV_REST_API_TOKEN$GITHUB_TOKEN", &env);
    assert_eq!(client.line().await, "cd\n");
    assert_eq!((client.line().await, proxy.exit_code().await), (String::new(), Some(0)));
}
