//! A real Envoy, started from the file in deploy/ with only its ports changed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::process::{Child, Command};

use super::*;
use crate::support::{Reply, Scratch, eventually, repository};

struct Envoy {
    _process: Child,
    _scratch: Scratch,
    port: u64,
    /// How many requests have got through to the tools.
    forwarded: Arc<AtomicUsize>,
}

impl Envoy {
    /// `edits` replace text in the file.
    async fn start(server: &Server, edits: &[(&str, &str)]) -> Self {
        let (forwarded, tools) =
            (Arc::new(AtomicUsize::new(0)), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
        let (count, tools_port) = (Arc::clone(&forwarded), tools.local_addr().unwrap().port());
        let answer = move |_: bytes::Bytes| async move { axum::Json(count.fetch_add(1, Ordering::SeqCst)) };
        tokio::spawn(axum::serve(tools, axum::Router::new().fallback(answer)).into_future());

        let grpc_port = server.grpc.rsplit(':').next().unwrap();
        let ports = [format!("port_value: {tools_port} }}"), format!("port_value: {grpc_port} }}")];
        let ports = [
            ("port_value: 10000}", "port_value: 0}"),
            ("port_value: 3000}", &ports[0]),
            ("port_value: 50051}", &ports[1]),
            // The machine may be far busier than one in production.
            ("timeout: 3s", "timeout: 60s"),
        ];
        let mut config = std::fs::read_to_string(repository("deploy/envoy/envoy.yaml")).unwrap();
        for (old, new) in ports.iter().chain(edits) {
            assert_eq!(config.matches(old).count(), 1, "{old}");
            config = config.replace(old, new);
        }
        config.push_str("admin: {address: {socket_address: {address: 127.0.0.1, port_value: 0}}}\n");

        let scratch = Scratch::new();
        let mut process = Command::new(std::env::var_os("ENVOY_BIN").unwrap_or("envoy".into()))
            .args([
                "-c",
                &scratch.write("envoy.yaml", config),
                "--admin-address-path",
                &scratch.path("admin"),
            ])
            .args(["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"])
            .kill_on_drop(true)
            .spawn()
            .expect("ENVOY_BIN, or envoy on the PATH");
        let port = eventually("Envoy is ready", async || {
            assert!(process.try_wait().unwrap().is_none(), "Envoy stopped");
            let admin: std::net::SocketAddr =
                std::fs::read_to_string(scratch.path("admin")).ok()?.parse().ok()?;
            let get = |route| server.client.get(format!("http://{admin}{route}"));
            get("/ready").send().await.ok()?.error_for_status().ok()?;
            let listeners = Reply::of(get("/listeners?format=json")).await.body;
            listeners["listener_statuses"][0]["local_address"]["socket_address"]["port_value"].as_u64()
        })
        .await;
        Self { _process: process, _scratch: scratch, port, forwarded }
    }

    fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    fn forwarded(&self) -> usize {
        self.forwarded.load(Ordering::SeqCst)
    }
}

const AGENT_HEADER: &str = "--envoy-agent-header=x-pathwarden-agent";

#[track_caller]
fn assert_reply(reply: Reply, status: i32, reason: &str) {
    assert_denied(Some((reply.status.into(), reply.body)), status, reason);
}

#[tokio::test]
#[ignore = "needs Envoy; .ci/run runs it"]
async fn envoy_allows_a_request_and_blocks_it_after_a_tainting_one() {
    let example = repository("deploy/kubernetes/policies/policies.yaml");
    let server =
        Server::start(Scratch::new(), &["--policies", example.to_str().unwrap(), AGENT_HEADER], &[]).await;
    let (envoy, client) = (Envoy::start(&server, &[]).await, server.client.clone());
    let send = || client.post(envoy.url("/send")).json(&json!({"text": "hello"}));

    Reply::of(send()).await.ok();
    Reply::of(client.get(envoy.url("/Vault;v=1/"))).await.ok();
    assert_reply(Reply::of(send()).await, 403, "No writing after reading the vault");
    // The agent cannot start afresh under another name.
    assert_reply(Reply::of(send().header("x-pathwarden-agent", "fresh")).await, 403, "No writing");

    drop(server);
    assert_eq!(Reply::of(client.get(envoy.url("/"))).await.status, 503);
    assert_eq!(envoy.forwarded(), 2);
}

#[tokio::test]
#[ignore = "needs Envoy; .ci/run runs it"]
async fn envoy_hands_an_mcp_denial_to_the_client_as_a_tool_error() {
    let server = Server::with_policies(policies(), &[AGENT_HEADER]).await;
    let envoy = Envoy::start(&server, &[]).await;
    let call = |name| server.client.post(envoy.url("/mcp")).json(&tool_call(7, name));

    let response = call("forbidden").send().await.unwrap();
    assert_eq!(response.status(), 200);
    assert_eq!(response.headers().get_all("content-type").iter().collect::<Vec<_>>(), ["application/json"]);
    assert_eq!(response.json::<Value>().await.unwrap()["result"]["isError"], true);
    Reply::of(call("read")).await.ok();
    assert_eq!(envoy.forwarded(), 1);
}

#[tokio::test]
#[ignore = "needs Envoy; .ci/run runs it"]
async fn even_a_lenient_envoy_forwards_nothing_unjudged() {
    let server = Server::with_policies(policies(), &[AGENT_HEADER, "--max-request-bytes=8000"]).await;
    let fail_open = (
        "failure_mode_allow: false",
        "failure_mode_allow: true\n                      encode_raw_headers: true",
    );
    let cutting =
        [fail_open, ("allow_partial_message: false", "allow_partial_message: true"), ("1048576", "1000")];
    let textual = [fail_open, ("pack_as_bytes: true", "pack_as_bytes: false")];
    let body = "                      with_request_body:\n                        max_request_bytes: 1048576\n                        \
                allow_partial_message: false\n                        pack_as_bytes: true\n";
    let call = tool_call(1, "forbidden").to_string();
    let padded = format!("{}{call}", " ".repeat(20_000));
    let not_utf8 = [call.strip_suffix('}').unwrap().as_bytes(), b",\"x\":\"\xFF\"}"].concat();
    for edits in [&cutting[..], &textual, &[fail_open, (body, "")]] {
        let envoy = Envoy::start(&server, edits).await;
        for bytes in [padded.as_bytes(), &not_utf8] {
            let chunked =
                reqwest::Body::wrap_stream(tokio_stream::once(Ok::<_, std::io::Error>(bytes.to_vec())));
            for body in [bytes.to_vec().into(), chunked] {
                let request =
                    server.client.post(envoy.url("/mcp")).header("content-type", "application/json");
                // Envoy may close the connection of a request that it answers before its end.
                if let Ok(response) = request.body(body).send().await {
                    assert!(response.text().await.unwrap().contains("Pathwarden"), "{edits:?}");
                }
            }
        }
        Reply::of(server.client.get(envoy.url("/"))).await.ok();
        assert_eq!(envoy.forwarded(), 1, "{edits:?}");
    }
}
