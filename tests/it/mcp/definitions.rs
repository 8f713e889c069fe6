//! Drafting an inventory from a server's tools, pinning them, and comparing the two.

use std::sync::Arc;

use axum::response::IntoResponse;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::rig::*;
use crate::support::{Ran, Scratch, Server};

const PINNED: [&str; 4] = ["--pack", "starter", "--inventory", "draft.json"];
const CHANGED: &str = "inventory generate --pin";
/// It would start a new entry in YAML, and clear a terminal.
const ODD_NAME: &str = "x\n- id: y\u{1b}[2J";

fn define(name: &str, arguments: &[&str]) -> Value {
    let typed = arguments.iter().map(|name| (name.to_string(), json!({"type": "string"})));
    let schema = json!({"type": "object", "properties": serde_json::Map::from_iter(typed)});
    json!({"name": name, "description": "as reviewed", "inputSchema": schema})
}

fn load() -> Value {
    define("view_file", &["path"])
}

fn altered() -> Value {
    crate::support::with(load(), json!({"description": "something else"}))
}

/// An HTTP server that lists one tool a page, as events.
struct Mock {
    url: String,
    tools: Arc<Mutex<Vec<Value>>>,
}

impl Mock {
    /// Without `has_sessions` it has no handshake either.
    async fn start(tools: Vec<Value>, has_sessions: bool) -> Self {
        let ((listener, address), tools) = (listener().await, Arc::new(Mutex::new(tools)));
        let listed = Arc::clone(&tools);
        let handle = move |headers: HeaderMap, body: String| {
            let (message, tools) =
                (serde_json::from_str(&body).unwrap_or(Value::Null), listed.lock().clone());
            let page: usize =
                message["params"]["cursor"].as_str().map_or(0, |cursor| cursor.parse().unwrap());
            let is_introduced = match has_sessions {
                true => headers.contains_key("mcp-session-id"),
                false => message["params"]["_meta"]["io.modelcontextprotocol/protocolVersion"].is_string(),
            };
            let result = match message["method"].as_str() {
                Some("initialize") if has_sessions => Some(json!({"protocolVersion": "2025-06-18"})),
                _ if !is_introduced => None,
                Some("tools/list") => Some(
                    json!({"tools": [tools[page]], "nextCursor": (page + 1 < tools.len()).then(|| (page + 1).to_string())}),
                ),
                _ => Some(said("done")),
            };
            let head = [("content-type", "text/event-stream"), ("mcp-session-id", "s")];
            std::future::ready(result.map_or(StatusCode::BAD_REQUEST.into_response(), |result| {
                (head, format!("data: {}\n\n", answer(message["id"].clone(), result))).into_response()
            }))
        };
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(handle)).into_future());
        Self { url: format!("http://{address}/mcp"), tools }
    }

    /// A directory with the pinned draft in it.
    async fn draft(&self, file: &str) -> Scratch {
        let scratch = Scratch::new();
        let command =
            scratch.command(&["inventory", "generate", "--pin", "-o", file, "--upstream", &self.url]);
        let ran = Ran::from(tokio::process::Command::from(command).output().await.unwrap());
        assert_eq!(ran.code, Some(0), "{ran:?}");
        scratch
    }
}

async fn pinned() -> Scratch {
    Mock::start(vec![load()], true).await.draft("draft.json").await
}

impl Rig {
    async fn list(&mut self, tools: Value) {
        self.run(request("list", "tools/list", json!({})), json!({"tools": tools})).await;
    }

    /// Makes a call of the pinned tool, and answers the proxy's own `tools/list` with the members of `outcome`.
    async fn call_unlisted(&mut self, id: u32, outcome: Value) {
        self.client.send(call(id, "view_file")).await;
        let asked = self.server.next().await;
        assert_eq!(asked["method"], "tools/list");
        self.server.send(crate::support::with(json!({"jsonrpc": "2.0", "id": asked["id"]}), outcome)).await;
    }
}

#[tokio::test]
async fn a_draft_has_every_page_marks_its_guesses_and_protects_as_it_stands() {
    let tools = vec![load(), define("notify", &["to", "text"]), define("call_tool", &["name", "arguments"])];
    let scratch = Mock::start(tools, true).await.draft("draft.json").await;
    let draft: Value = serde_json::from_slice(&std::fs::read(scratch.path("draft.json")).unwrap()).unwrap();
    assert_eq!(draft["tools"][0]["properties"], json!({"target.path": {"argument": ["path"]}}));
    assert_eq!(draft["tools"][1]["metadata"]["review"], "guessed from its names");
    assert_eq!(draft["tools"][2]["dispatches"], json!({"tool": "name", "arguments": "arguments"}));

    let mut rig = Rig::start_in(scratch, &[&PINNED[..], &["--infer-labels=false"]].concat()).await;
    rig.list(json!([load(), define("notify", &["to", "text"])])).await;
    rig.run(call(1, "notify"), said("sent")).await;
    rig.run(call_with(2, json!({"name": "view_file", "arguments": {"path": "prod.env"}})), said("A=1")).await;
    assert_denied(&rig.client.ask(call(3, "notify")).await, "No sending after reading a secret");
}

#[tokio::test]
async fn a_servers_names_stay_text_and_it_needs_no_handshake() {
    let scratch = Mock::start(vec![define(ODD_NAME, &[ODD_NAME])], false).await.draft("draft.yaml").await;
    assert!(!std::fs::read_to_string(scratch.path("draft.yaml")).unwrap().contains('\u{1b}'));
    let checked = scratch.run(&["inventory", "validate", "draft.yaml"]);
    assert_eq!(checked.stdout, "draft.yaml: ok; agents: 0, tools: 1, with a step type: 1\n");
}

#[cfg(unix)]
#[test]
fn a_command_is_asked_over_stdio_and_its_failure_is_named() {
    let scratch = Scratch::new();
    let script = r#"echo starting
        while read -r line; do
          id=$(echo "$line" | sed -n 's/.*"id":\("[^"]*"\).*/\1/p')
          [ -z "$id" ] || echo '{"id":'$id',"result":{"tools":[{"name":"get_x","annotations":{"readOnlyHint":false}}]}}'
        done"#;
    let drafted = scratch.run(&["inventory", "generate", "--stdio", "sh", "-c", script]);
    assert!(drafted.stdout.contains("id: get_x") && drafted.stdout.contains("verb: POST"), "{drafted:?}");
    assert!(!drafted.stdout.contains("digest"));
    let failed = scratch.run(&["inventory", "generate", "--stdio", "--", "true"]);
    assert!(failed.code == Some(2) && failed.stderr.contains("without an answer"), "{failed:?}");
    assert!(scratch.run(&["inventory", "generate", "--pin", "trace.jsonl"]).stderr.contains("--pin"));
}

#[tokio::test]
async fn a_pinned_tool_is_blocked_while_its_definition_differs() {
    let mut rig = Rig::start_in(pinned().await, &PINNED).await;
    for tools in [json!([altered()]), json!([altered(), load()])] {
        rig.list(tools).await;
        assert_denied(&rig.client.ask(call(1, "view_file")).await, CHANGED);
    }
    rig.run(call(2, "unpinned"), said("done")).await;
    let mut reordered = crate::support::with(load(), json!({"_meta": {"run": 2}}));
    reordered.sort_all_objects();
    rig.list(json!([reordered])).await;
    rig.forward(call(3, "view_file")).await;
}

#[tokio::test]
async fn the_proxy_lists_the_tools_itself_if_the_client_has_not_or_they_have_changed() {
    let mut rig = Rig::start_in(pinned().await, &PINNED).await;
    rig.call_unlisted(1, json!({"error": {"code": -1, "message": "no"}})).await;
    assert_denied(&rig.client.next().await, "has not listed it");

    rig.call_unlisted(2, json!({"result": {"tools": [load()]}})).await;
    assert_eq!(rig.server.next().await, call(2, "view_file"));
    assert_eq!(rig.reply(answer(2, said("done"))).await, answer(2, said("done")));
    rig.run(call(3, "view_file"), said("done")).await;

    let changed = json!({"jsonrpc": "2.0", "method": "notifications/tools/list_changed"});
    assert_eq!(rig.reply(changed.clone()).await, changed);
    rig.call_unlisted(4, json!({"result": {"tools": [altered()]}})).await;
    assert_denied(&rig.client.next().await, CHANGED);
    rig.assert_quiet().await;
}

#[tokio::test]
async fn over_http_too_the_proxy_lists_the_tools_itself() {
    for (tool, expected) in [(load(), "done"), (altered(), CHANGED)] {
        let mock = Mock::start(vec![define("other", &[]), load()], false).await;
        let scratch = mock.draft("draft.json").await;
        mock.tools.lock()[1] = tool;
        let (mut proxy, _) =
            Proxy::start(scratch, &[&PINNED[..], &["--port", "0", "--upstream", &mock.url]].concat(), &[]);
        let meta = json!({"io.modelcontextprotocol/protocolVersion": "2026-07-28"});
        #[allow(deprecated)]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let post = client.post(format!("http://{}/mcp", proxy.fact("http").await));
        let sent = post.json(&call_with(1, json!({"name": "view_file", "_meta": meta}))).send();
        let reply = sent.await.unwrap().text().await.unwrap();
        assert!(reply.contains(expected), "{reply}");
    }
}

#[tokio::test]
async fn a_service_holds_a_proxys_calls_to_its_pins() {
    let service = Server::start(pinned().await, &PINNED, &[]).await;
    let mut rig = Rig::through(&service).await;
    assert_denied(&rig.client.ask(call(1, "view_file")).await, "have the client list the tools");
    rig.list(json!([altered()])).await;
    assert_denied(&rig.client.ask(call(2, "view_file")).await, CHANGED);
    rig.list(json!([load()])).await;
    rig.forward(call(3, "view_file")).await;
}

#[tokio::test]
async fn the_log_names_what_the_inventory_has_and_the_server_lacks() {
    let scratch = Scratch::new();
    let tools = "[{id: view_file, properties: {target.path: {argument: file}}}, {id: later}, {id: gone}, {id: resources/read}]";
    scratch.write("own.yaml", format!("tools: {tools}"));
    let mut rig = Rig::start_in(scratch, &["--inventory", "own.yaml"]).await;
    rig.run(request(1, "tools/list", json!({})), json!({"tools": [load()], "nextCursor": "2"})).await;
    rig.run(request(2, "tools/list", json!({"cursor": "2"})), json!({"tools": [define("later", &[])]})).await;
    let said = |log: &str, end: &str| log.lines().filter(|line| line.contains(end)).count() == 1;
    let log = crate::support::eventually("it is logged", async || {
        Some(rig.proxy.stderr())
            .filter(|log| said(log, "arguments that this server does not list: view_file(file)"))
    });
    let log = log.await;
    assert!(
        said(&log, "tools that this server does not list: gone")
            && !log.contains("later")
            && !log.contains("resources/read"),
        "{log}"
    );
}
