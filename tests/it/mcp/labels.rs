//! What the packs stop behind a proxy that has no inventory.

use serde_json::{Value, json};

use super::rig::*;
use crate::support::Scratch;

fn tool(id: u32, name: &str, arguments: Value) -> Value {
    call_with(id, json!({"name": name, "arguments": arguments}))
}

#[tokio::test]
async fn the_default_pack_stops_a_mail_after_a_read_of_credentials() {
    let (read, mail) = (json!({"path": "prod.env"}), json!({"to": ["kim@a.test"], "body": "hello"}));
    let dispatched =
        |id, name, arguments| tool(id, "call_tool", json!({"name": name, "arguments": arguments}));
    for (flags, make) in [
        (&[][..], tool as fn(u32, &'static str, Value) -> Value),
        (&["--builtin-inventories=false"], tool),
        (&[], dispatched),
    ] {
        let mut rig = Rig::start_in(Scratch::new(), flags).await;
        rig.run(make(1, "send_email", mail.clone()), said("sent")).await;
        rig.run(make(2, "read_text_file", read.clone()), said("A=1")).await;
        assert_denied(
            &rig.client.ask(make(3, "send_email", mail.clone())).await,
            "No sending after reading a secret",
        );
        rig.assert_quiet().await;
    }
}

#[tokio::test]
async fn annotations_make_a_guessed_read_a_write_and_never_the_reverse() {
    let mut rig = Rig::start_in(Scratch::new(), &[]).await;
    let tools = json!([
        {"name": "get_a", "annotations": {"readOnlyHint": false}},
        {"name": "get_b", "annotations": {"destructiveHint": true}},
        {"name": "publish", "annotations": {"readOnlyHint": true}},
        {"name": "get_c"},
    ]);
    rig.run(request(1, "tools/list", json!({})), json!({"tools": tools})).await;
    rig.run(request(2, "tools/list", json!({})), json!({"tools": [{"name": "get_a"}]})).await;
    rig.run(tool(3, "read_file", json!({"path": ".env"})), said("A=1")).await;
    for name in ["get_a", "get_b", "publish"] {
        assert_denied(&rig.client.ask(call(4, name)).await, "No sending after reading a secret");
    }
    rig.forward(call(5, "get_c")).await;
}

#[cfg(unix)]
#[tokio::test]
#[ignore = "needs Node and the MCP packages; .ci/run runs it"]
async fn coding_agent_stops_the_real_filesystem_servers_read_of_credentials() {
    let packages = std::env::var("MCP_TEST_DIR").expect(".ci/tools/mcp.sh sets it");
    let (scratch, server) = (Scratch::new(), format!("{packages}/node_modules/.bin/mcp-server-filesystem"));
    let (secret, notes) = (scratch.write("project/.env", "A=1"), scratch.write("project/notes.txt", "plain"));
    let drafted =
        scratch.run(&["inventory", "generate", "--pin", "-o", "pins.yaml", "--stdio", &server, "project"]);
    assert_eq!(drafted.code, Some(0), "{drafted:?}");
    let pins = std::fs::read_to_string(scratch.path("pins.yaml")).unwrap();
    assert!(!pins.contains("guessed"), "the built-in inventory lacks a tool or an argument: {pins}");

    for inventory in [&[][..], &["--inventory", &scratch.path("pins.yaml")]] {
        let command = ["--pack", "coding-agent", "--", &server, &scratch.path("project")];
        let (_proxy, mut client) = Proxy::start(Scratch::new(), &[inventory, &command].concat(), &[]);
        let hello = json!({"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "t", "version": "1"}});
        client.ask(request(1, "initialize", hello)).await;
        client.send(json!({"jsonrpc": "2.0", "method": "notifications/initialized"})).await;
        let reply = client.ask(tool(2, "read_text_file", json!({"path": notes}))).await;
        assert_eq!(reply["result"]["content"][0]["text"], "plain", "{reply}");
        let reply = client.ask(tool(3, "read_text_file", json!({"path": secret}))).await;
        assert_denied(&reply, "No touching files of credentials");
    }
}
