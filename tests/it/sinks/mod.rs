//! The incident sink and the step log, through a real service and a real endpoint.

mod bodies;
mod current;
mod delivery;
mod endpoint;
mod locations;
mod spool;
mod tools;

use serde_json::{Value, json};

use crate::support::{Scratch, Server, policy, send, with};

/// Blocks [`send`].
pub fn no_mail() -> Value {
    let is_mail = json!({"rule_type": "current_is", "params": {"step_type": "step.message"}});
    with(policy("not", json!({"condition": is_mail})), json!({"name": "no mail"}))
}

pub async fn serve(flags: &[&str], env: &[(&str, &str)]) -> Server {
    let scratch = Scratch::new();
    scratch.write("policies.json", json!([no_mail()]).to_string());
    Server::start(scratch, &[&["--policies", "policies.json"], flags].concat(), env).await
}

/// Raises an incident in each of the tasks.
async fn block(server: &Server, tasks: &[impl AsRef<str>]) {
    for task in tasks {
        assert_eq!(server.evaluate(with(send(), json!({"task_id": task.as_ref()}))).await["action"], "block");
    }
}

async fn end_task(server: &Server, task: &str) {
    server.post("/end_task", json!({"agent_id": "a", "task_id": task})).await.ok();
}

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("t{number}")).collect()
}

fn dropped(reason: &str) -> String {
    format!(r#"sink_dropped_total{{sink="incidents",reason="{reason}"}}"#)
}

const QUEUED: &str = r#"sink_queued{sink="incidents"}"#;
const FAILURES: &str = r#"sink_failures_total{sink="incidents"}"#;
