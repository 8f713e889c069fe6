//! `pathwarden approvals`.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use super::{blocked, pay, payment, resolve, serve};
use crate::support::{PATIENCE, Ran, Server};

fn approvals(server: &Server, args: &[&str]) -> Ran {
    server.scratch.run(&[&["approvals"], args, &["--server", &server.grpc]].concat())
}

fn json_of(ran: &Ran) -> Value {
    serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"))
}

#[tokio::test]
async fn approvals_are_listed_approved_and_denied() {
    let server = serve(&[]).await;
    assert_eq!(approvals(&server, &["list"]).stdout, "no approval is pending\n");
    let other = pay(json!({"agent_id": "b"}));
    let (yes, no) =
        (blocked(&server, payment(), "pending").await, blocked(&server, other.clone(), "pending").await);
    let listed = approvals(&server, &["list", "--agent", "a"]).stdout;
    assert!(listed.starts_with(&format!("{yes}  pending\n")) && !listed.contains(&no), "{listed}");
    assert!(listed.contains(r#"{"to":"ann","amount":5}"#) && listed.contains("approve-pay: Money moves"));

    assert_eq!(approvals(&server, &["approve", &yes]).code, Some(0));
    let denied = json_of(&approvals(&server, &["deny", &no, "--reason", "not today", "--json"]));
    assert_eq!([&denied["state"], &denied["resolution"]], ["denied", "not today"]);
    assert_eq!(json_of(&approvals(&server, &["list", "--json"])), json!([]));
    assert_eq!(json_of(&approvals(&server, &["list", "--json", "--all"]))[1], denied);
    for (id, why) in [(no.as_str(), "is denied, not pending"), ("nope", "there is no approval")] {
        let ran = approvals(&server, &["approve", id]);
        assert!(ran.code == Some(1) && ran.stderr.contains(why), "{ran:?}");
    }
    assert_eq!(server.evaluate(payment()).await["action"], "allow");
    blocked(&server, other, "denied").await;
}

#[tokio::test]
async fn an_agents_text_cannot_drive_the_terminal_or_hide() {
    let server = serve(&[]).await;
    let text = "\u{1b}[2J\r\u{9b}\u{202e}\u{200b}\u{e0041}é";
    blocked(&server, pay(json!({"task_id": "t\u{1b}[2J\nx", "input": {"to": text}})), "pending").await;
    let (plain, as_json) = (approvals(&server, &["list"]), approvals(&server, &["list", "--json"]));
    for shown in [&plain.stdout, &as_json.stdout] {
        assert!(shown.chars().all(|c| c.is_ascii_graphic() || " \né".contains(c)), "{shown:?}");
    }
    assert_eq!(plain.stdout.lines().count(), 7);
    assert_eq!(json_of(&as_json)[0]["input"]["to"], text);
}

#[tokio::test]
async fn watch_prints_each_change_and_fails_when_the_service_goes() {
    let server = serve(&[]).await;
    let id = blocked(&server, payment(), "pending").await;
    let command = server.scratch.command(&["approvals", "watch", "--json", "--server", &server.grpc]);
    let mut command = tokio::process::Command::from(command);
    let mut watch = command.stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut next_state = async || {
        let line = tokio::time::timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap().unwrap();
        serde_json::from_str::<Value>(&line).unwrap()["state"].take()
    };
    assert_eq!(next_state().await, "pending");
    resolve(&server, &id, false).await.unwrap();
    assert_eq!(next_state().await, "denied");
    drop(server);
    assert_eq!(tokio::time::timeout(PATIENCE, watch.wait()).await.unwrap().unwrap().code(), Some(2));
}
