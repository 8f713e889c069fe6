//! What many tests need: steps and policies as JSON, the binary, and a running service.

pub mod grpc;
mod server;

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
pub use server::{Reply, Server};

/// Generous, because it bounds only how long a failing test takes.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// `base` with the members of `more` set over its own.
pub fn with(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

/// A step of agent `a` in task `t`. `kind` is a type with an optional verb: `"step.resource GET"`.
pub fn step(kind: &str, more: Value) -> Value {
    let (step_type, verb) =
        kind.split_once(' ').map_or((kind, None), |(step_type, verb)| (step_type, Some(verb)));
    with(
        json!({"agent_id": "a", "task_id": "t", "step_type": step_type, "verb": verb, "step_name": "tool"}),
        more,
    )
}

/// A critical step policy, named after its rule.
pub fn policy(rule_type: &str, params: Value) -> Value {
    json!({"name": rule_type, "scope": "step_execution", "severity": "critical", "rule_type": rule_type, "params": params})
}

/// Blocks [`send`] after [`secret_read`].
pub fn taint_policy() -> Value {
    let filter = json!({"data.classification": "secret"});
    let params = json!({"taint_step_type": "step.resource", "taint_property_filter": filter, "target_step_types": ["step.message"]});
    policy("tainted_path_block", params)
}

pub fn secret_read() -> Value {
    step(
        "step.resource GET",
        json!({"step_name": "read_secret", "properties": {"data": {"classification": "secret"}}}),
    )
}

pub fn send() -> Value {
    step("step.message POST", json!({"step_name": "send"}))
}

/// The names of the violated policies in a result.
pub fn violated(result: &Value) -> Vec<&str> {
    let policies = result["policies"].as_array().unwrap_or_else(|| panic!("not a result: {result}"));
    policies
        .iter()
        .filter(|policy| policy["violated"] == true)
        .map(|policy| policy["name"].as_str().unwrap())
        .collect()
}

/// A path in the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A directory that is removed with the test.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    /// Writes a file, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        std::fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// The binary, run in this directory, with none of the settings of whoever runs the tests.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pathwarden"));
        command
            .args(args)
            .current_dir(self.0.path())
            .env_clear()
            .env("HOME", self.0.path())
            .stdin(Stdio::null());
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
    }

    /// Runs the binary to its end.
    pub fn run(&self, args: &[&str]) -> Ran {
        self.command(args).output().unwrap().into()
    }
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}")))
        .collect()
}

/// Asks until `attempt` gives a value.
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = attempt().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
