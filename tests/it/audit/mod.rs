//! The audit log, the commands that read it, and shadow mode.

#![cfg(unix)]

mod backtest;
mod chain;
mod disk;
mod queries;
mod shadow;
mod unknown;
mod written;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::{Ran, Scratch, Server, json_lines, secret_read, send};

pub const LOG: &str = "audit.jsonl";

/// A directory for a log, which outlives the services that write it.
pub struct Trail(pub Scratch);

impl Trail {
    pub fn new() -> Self {
        Self(Scratch::new())
    }

    /// A copy of the committed log of format version 1.
    fn of_fixture() -> Self {
        let trail = Self::new();
        for name in [LOG, "policies.yaml", "tools.yaml"] {
            let path = crate::support::repository("tests/fixtures/audit-v1").join(name);
            trail.0.write(name, std::fs::read(path).unwrap());
        }
        trail
    }

    /// Writes policies, and returns the path of their file.
    fn policies(&self, name: &str, policies: &Value) -> String {
        self.0.write(name, policies.to_string())
    }

    /// Serves `policies`, which are also left in `old.json`.
    pub async fn serve(&self, policies: Value, flags: &[&str]) -> Server {
        let (policies, log) = (self.policies("old.json", &policies), self.0.path(LOG));
        Server::start(Scratch::new(), &[&["--policies", &policies, "--audit-log", &log], flags].concat(), &[])
            .await
    }

    fn text(&self) -> String {
        std::fs::read_to_string(self.0.path(LOG)).unwrap_or_default()
    }

    pub fn lines(&self) -> Vec<Value> {
        json_lines(&self.text())
    }

    pub fn events(&self, event: &str) -> Vec<Value> {
        self.lines().into_iter().filter(|line| line["event"] == event).collect()
    }

    pub fn audit(&self, command: &str, flags: &[&str]) -> Ran {
        self.0.run(&[&["audit", command, "-f", LOG], flags].concat())
    }

    #[track_caller]
    fn verified(&self, flags: &[&str]) -> Value {
        serde_json::from_str(&succeeded(self.audit("verify", &[&["--json"], flags].concat()))).unwrap()
    }

    /// The decisions that a backtest lists, each as `RESOURCE WAS NOW POLICIES`, and its totals.
    #[track_caller]
    fn backtest(&self, flags: &[&str]) -> (Vec<String>, Value) {
        let mut rows =
            json_lines(&succeeded(self.0.run(&[&["backtest", "-f", LOG, "--json"], flags].concat())));
        let totals = rows.pop().unwrap();
        let brief = |row: &Value| {
            let names = row["policies"].as_array().unwrap().iter().map(|policy| &policy["name"]);
            let words = [&row["resource"], &row["was"], &row["now"]].into_iter().chain(names);
            words.filter_map(Value::as_str).collect::<Vec<_>>().join(" ")
        };
        (rows.iter().map(brief).collect(), totals)
    }

    #[track_caller]
    pub fn changes_under(&self, policies: Value) -> Vec<String> {
        self.backtest(&["--policies", &self.policies("new.json", &policies)]).0
    }
}

#[track_caller]
fn succeeded(ran: Ran) -> String {
    assert_eq!(ran.code, Some(0), "{ran:?}");
    ran.stdout
}

pub async fn stop(mut server: Server) {
    server.signal(Signal::SIGTERM);
    assert!(server.exited().await.success());
}

/// Under the taint policy: an allowed send, a recorded read, and a blocked send.
async fn leak(server: &Server) {
    server.evaluate(send()).await;
    server.record(secret_read()).await;
    server.evaluate(send()).await;
}
