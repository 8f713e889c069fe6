//! The Unix socket.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::sys::signal::Signal;

use super::*;
use crate::support::eventually;

fn mode(path: &str) -> u32 {
    std::fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[tokio::test]
async fn the_socket_is_private_serves_both_protocols_and_goes_with_the_service() {
    let mut server = serve_callers(&["--unix-socket", "pw.sock"]).await;
    let path = server.scratch.path("pw.sock");
    assert_eq!(mode(&path), 0o600);
    assert_replayed(&replay(&server.scratch, &format!("unix:{path}"), &["--token", "a"]));
    assert_failed(&replay(&server.scratch, "unix:pw.sock", &[]), "a bearer token");

    let client = reqwest::Client::builder().tls_certs_only([]).unix_socket(path.as_str()).build().unwrap();
    let request = client.post("http://localhost/evaluate").bearer_auth("a").json(&evaluation_for("a"));
    assert_eq!(Reply::of(request).await.ok()["action"], "block");

    server.signal(Signal::SIGINT);
    assert!(server.exited().await.success());
    assert!(!Path::new(&path).exists());
}

#[tokio::test]
async fn only_a_stale_socket_is_replaced() {
    let scratch = scratch();
    // A process that is killed leaves its socket behind.
    let path = scratch.path("pw.sock");
    let mut killed = serve(super::scratch(), &["--unix-socket", &path]).await;
    killed.signal(Signal::SIGKILL);
    killed.exited().await;
    assert_eq!(mode(&path), 0o600);

    let server = serve(scratch, &["--unix-socket", "pw.sock", "--unix-socket-mode", "660"]).await;
    assert_eq!(mode(&path), 0o660);
    assert!(refusal(&server.scratch, &["--unix-socket", "pw.sock"]).await.contains("another process"));
    assert!(refusal(&server.scratch, &["--unix-socket", "trace.jsonl"]).await.contains("not a socket"));
    assert_replayed(&replay(&server.scratch, "unix:pw.sock", &[]));
}

#[tokio::test]
async fn the_socket_can_be_the_only_way_in() {
    let scratch = scratch();
    let mut command =
        scratch.command(&["serve", "--policies=policies.json", "--unix-socket=pw.sock", "--no-tcp"]);
    command.stdout(std::process::Stdio::null()).stderr(std::fs::File::create(scratch.path("log")).unwrap());
    let _process = tokio::process::Command::from(command).kill_on_drop(true).spawn().unwrap();
    let log = || std::fs::read_to_string(scratch.path("log")).unwrap();
    eventually("it listens", async || log().contains("is listening: unix=pw.sock").then_some(())).await;
    assert_replayed(&replay(&scratch, "unix:pw.sock", &[]));
}
