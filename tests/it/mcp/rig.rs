//! A real proxy, with the test at both of its ends.

use std::fs::File;
use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use crate::support::grpc::pb;
use crate::support::{PATIENCE, Scratch, Server, eventually, policy, taint_policy};

const INVENTORY: &str = "
tools:
  - {id: read_secret, step_type: step.resource, verb: GET, properties: {data.classification: secret}}
  - {id: resources/read, step_type: step.resource, verb: GET, properties: {data.classification: secret}}
  - {id: send, step_type: step.message, verb: POST}
  - {id: deploy, step_type: step.exec}
  - {id: pay}
  - {id: pay_later}
  - {id: wire}
  - {id: lookup}
  - {id: creds}
";

const KVLAR: &str = "
name: tools
default_outcome: allow
rules:
  - {id: no-shell, match_on: {resources: [shell]}, effect: {type: deny, reason: no shell here}}
  - {id: ask-first, match_on: {resources: [drop]}, effect: {type: require_approval, reason: it cannot be undone}}
";

const CHANGES: [&str; 4] = [
    "{id: cap, trigger: {event: before_tool_call, tool_id: pay}, action: {type: modify_args, set: {limit: 10}}}",
    "{id: later, trigger: {event: before_tool_call, tool_id: wire}, action: {type: redirect_tool, target_tool: pay_later}}",
    "{id: mask, trigger: {event: after_tool_call, tool_id: lookup}, action: {type: redact_result},
      conditions: {field: tool_result.content, operator: regex, value: private}}",
    "{id: always, trigger: {event: after_tool_call, tool_id: creds}, action: {type: redact_result}}",
];

pub const POLICIES: [&str; 4] = ["--policy", "policies", "--inventory", "inventory.yaml"];

/// A directory with the files of [`POLICIES`]: no `send` after `read_secret`, one `deploy`, no `shell`,
/// `drop` on approval, `pay` and `wire` changed, and any result of `creds` and a private one of
/// `lookup` redacted.
pub fn scratch() -> Scratch {
    let scratch = Scratch::new();
    let once = policy("execution_max_steps", json!({"step_type": "step.exec", "max_steps": 1}));
    scratch.write("policies/path.json", json!([taint_policy(), once]).to_string());
    scratch.write("policies/kvlar.yaml", KVLAR);
    for (number, change) in CHANGES.iter().enumerate() {
        scratch.write(&format!("policies/change-{number}.yaml"), change);
    }
    scratch.write("inventory.yaml", INVENTORY);
    scratch
}

pub async fn service(flags: &[&str]) -> Server {
    Server::start(scratch(), &[&POLICIES, flags].concat(), &[]).await
}

pub async fn history(service: &Server, task: &str) -> Vec<pb::Behavior> {
    let request =
        pb::GetHistoryRequest { agent_id: "mcp-client".into(), task_id: task.into(), ..Default::default() };
    service.decisions().await.get_history(request).await.unwrap().into_inner().steps
}

pub async fn names(service: &Server, task: &str) -> Vec<String> {
    history(service, task).await.into_iter().map(|step| step.step_name).collect()
}

pub fn call(id: impl Into<Value>, name: &str) -> Value {
    call_with(id, json!({"name": name}))
}

pub fn call_with(id: impl Into<Value>, params: Value) -> Value {
    request(id, "tools/call", params)
}

pub fn request(id: impl Into<Value>, method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id.into(), "method": method, "params": params})
}

pub fn cancel(id: u32) -> Value {
    json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": id}})
}

pub fn answer(id: impl Into<Value>, result: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id.into(), "result": result})
}

pub fn said(text: &str) -> Value {
    json!({"content": [{"type": "text", "text": text}]})
}

/// A result that `lookup` must not hand over as it is.
pub fn private() -> Value {
    json!({"content": [{"type": "text", "text": "private"}], "structuredContent": {"password": "hunter2"}})
}

#[track_caller]
pub fn assert_redacted(reply: &Value) {
    let text = reply.to_string();
    assert!(text.contains("[REDACTED]") && !text.contains("hunter2"), "{text}");
}

#[track_caller]
pub fn assert_denied(reply: &Value, reason: &str) {
    assert_eq!(reply["result"]["isError"], true, "{reply}");
    assert!(reply["result"]["content"][0]["text"].as_str().unwrap().contains(reason), "{reply}");
}

#[track_caller]
pub fn assert_failed(reply: &Value, id: impl Into<Value>, reason: &str) {
    assert_eq!(reply["id"], id.into(), "{reply}");
    assert!(reply["error"]["message"].as_str().is_some_and(|message| message.contains(reason)), "{reply}");
}

/// One end of a stream of lines.
pub struct Peer {
    reader: BufReader<Box<dyn AsyncRead + Unpin>>,
    writer: Box<dyn AsyncWrite + Unpin>,
}

impl Peer {
    fn new(reader: impl AsyncRead + Unpin + 'static, writer: impl AsyncWrite + Unpin + 'static) -> Self {
        Self { reader: BufReader::new(Box::new(reader)), writer: Box::new(writer) }
    }

    pub fn over(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        let (reader, writer) = socket.into_split();
        Self::new(reader, writer)
    }

    pub async fn accept(listener: &TcpListener) -> Self {
        Self::over(timeout(PATIENCE, listener.accept()).await.unwrap().unwrap().0)
    }

    pub async fn write(&mut self, bytes: &[u8]) {
        self.writer.write_all(bytes).await.unwrap();
        self.writer.flush().await.unwrap();
    }

    pub async fn send(&mut self, message: impl std::fmt::Display) {
        self.write(format!("{message}\n").as_bytes()).await;
    }

    /// Empty at the end of the stream.
    pub async fn line(&mut self) -> String {
        let mut line = String::new();
        timeout(PATIENCE, self.reader.read_line(&mut line)).await.expect("no line came").unwrap();
        line
    }

    pub async fn next(&mut self) -> Value {
        let line = self.line().await;
        serde_json::from_str(&line).unwrap_or_else(|error| panic!("{error}: {line:?}"))
    }

    pub async fn ask(&mut self, message: impl std::fmt::Display) -> Value {
        self.send(message).await;
        self.next().await
    }

    pub fn stop_sending(&mut self) {
        self.writer = Box::new(tokio::io::sink());
    }
}

/// Killed when dropped.
pub struct Proxy {
    pub process: Child,
    pub scratch: Scratch,
}

impl Proxy {
    /// Also returns its standard input and output.
    pub fn start(scratch: Scratch, flags: &[&str], env: &[(&str, &str)]) -> (Self, Peer) {
        let mut command = Command::from(scratch.command(&[&["proxy"], flags].concat()));
        command.envs(env.iter().copied()).stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
        let mut process = command.stderr(File::create(scratch.path(".stderr")).unwrap()).spawn().unwrap();
        let client = Peer::new(process.stdout.take().unwrap(), process.stdin.take().unwrap());
        (Self { process, scratch }, client)
    }

    pub fn stderr(&self) -> String {
        std::fs::read_to_string(self.scratch.path(".stderr")).unwrap()
    }

    /// The value of `key=` in the line that the proxy starts with.
    pub async fn fact(&mut self, key: &str) -> String {
        eventually("the proxy listens", async || {
            assert!(self.process.try_wait().unwrap().is_none(), "the proxy stopped");
            let log = self.stderr();
            let line = log
                .split_inclusive('\n')
                .find(|line| line.contains("is listening") && line.ends_with('\n'))?;
            line.split([' ', '"', '\n'])
                .find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
                .map(String::from)
        })
        .await
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        timeout(PATIENCE, self.process.wait()).await.unwrap().unwrap().code()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the proxy's log:\n{}", self.stderr());
        }
    }
}

pub async fn listener() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

pub struct Rig {
    pub proxy: Proxy,
    pub client: Peer,
    pub server: Peer,
}

impl Rig {
    pub async fn start(flags: &[&str]) -> Self {
        Self::start_in(scratch(), flags).await
    }

    pub async fn start_in(scratch: Scratch, flags: &[&str]) -> Self {
        let (listener, address) = listener().await;
        let (mut proxy, client) =
            Proxy::start(scratch, &[&["--stdio", "--upstream", &address], flags].concat(), &[]);
        proxy.fact("task").await;
        Self { proxy, client, server: Peer::accept(&listener).await }
    }

    pub async fn in_process(flags: &[&str]) -> Self {
        Self::start(&[&POLICIES, flags].concat()).await
    }

    /// In the task `t`.
    pub async fn through(service: &Server) -> Self {
        Self::start(&["--server", &service.grpc, "--task-id", "t"]).await
    }

    /// Also shows that nothing else has reached the server since the last message.
    pub async fn forward(&mut self, message: Value) {
        self.client.send(&message).await;
        assert_eq!(self.server.next().await, message);
    }

    pub async fn reply(&mut self, message: Value) -> Value {
        let (_, reply) = tokio::join!(self.server.send(message), self.client.next());
        reply
    }

    /// What the client gets when the server answers `message` with `result`.
    pub async fn run(&mut self, message: Value, result: Value) -> Value {
        let id = message["id"].clone();
        self.forward(message).await;
        self.reply(answer(id, result)).await
    }

    pub async fn assert_quiet(&mut self) {
        assert_eq!(
            self.run(request("quiet", "ping", json!({})), json!({})).await,
            answer("quiet", json!({}))
        );
    }
}
