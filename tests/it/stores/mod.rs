//! The stores, through the real binary.

mod attempts;
mod contract;
mod file;
mod fixture;
mod fleet;
mod losses;
mod outages;
pub mod redis_server;
mod refusals;
mod relay;
mod replicas;
mod subtasks;

use serde_json::{Value, json};

use crate::support::{Server, grpc::pb, policy, step, taint_policy, violated, with};

/// Runs each of these functions, which take a `Backend`, on every store.
macro_rules! on_every_store {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            use crate::stores::fleet::Backend;

            #[tokio::test]
            async fn memory() {
                super::$name(Backend::Memory).await;
            }

            #[tokio::test]
            async fn file() {
                super::$name(Backend::file()).await;
            }

            #[tokio::test]
            #[ignore = "needs redis-server; .ci/run runs it"]
            async fn redis() {
                super::$name(Backend::redis(&[]).await).await;
            }
        }
    )*};
}
use on_every_store;

const ALLOWED: [&str; 0] = [];
const TAINTED: [&str; 1] = ["tainted_path_block"];
const UNGATED: [&str; 1] = ["step_requires_gate"];
const OVER_RATE: [&str; 1] = ["cross_execution_rate_limit"];
const INCOMPLETE: [&str; 1] = ["history_incomplete"];
const EXPIRED: [&str; 1] = ["task_expired"];

/// Sweeps a task after a second of silence.
const QUICK_SWEEP: [(&str, &str); 2] = [("KV_TASK_MAX_AGE_SECONDS", "1"), ("KV_SWEEP_INTERVAL_SECONDS", "1")];

/// No message after a secret, no [`exec`] without a [`gate`], and `limit` of [`model`] in an hour.
fn policies(limit: usize) -> Value {
    json!([
        taint_policy(),
        policy("step_requires_gate", json!({"target_step_types": ["step.exec"]})),
        policy(
            "cross_execution_rate_limit",
            json!({"step_type": "step.model", "max_count": limit, "window_minutes": 60})
        ),
    ])
}

fn model() -> Value {
    step("step.model POST", json!({}))
}

fn exec() -> Value {
    step("step.exec", json!({}))
}

fn gate() -> Value {
    step("step.gate", json!({"properties": {"guard": {"result": "pass"}}}))
}

fn in_task(task: &str, step: Value) -> Value {
    with(step, json!({"task_id": task}))
}

fn with_id(action_id: &str, step: Value) -> Value {
    with(step, json!({"action_id": action_id}))
}

/// The names of what blocks the step.
async fn objections(server: &Server, step: Value) -> Vec<String> {
    let result = server.evaluate(step).await;
    let names: Vec<_> = violated(&result).into_iter().map(String::from).collect();
    assert_eq!(result["blocked"], !names.is_empty(), "{result}");
    names
}

async fn end(server: &Server, task: &str) {
    server.post("/end_task", json!({"agent_id": "a", "task_id": task})).await.ok();
}

async fn history(server: &Server, task: &str) -> Vec<pb::Behavior> {
    let (mut client, mut steps) = (server.decisions().await, Vec::new());
    let mut request =
        pb::GetHistoryRequest { agent_id: "a".into(), task_id: task.into(), ..Default::default() };
    loop {
        let page = client.get_history(request.clone()).await.unwrap().into_inner();
        steps.extend(page.steps);
        if page.next_page_token.is_empty() {
            return steps;
        }
        request.page_token = page.next_page_token;
    }
}

/// The body of a 200; `None` for a 503 or a service that is gone.
async fn attempt(server: &Server, route: &str, body: Value) -> Option<Value> {
    let response = server.client.post(server.url(route)).json(&body).send().await.ok()?;
    let (status, body) = (response.status().as_u16(), response.json::<Value>().await.ok()?);
    assert!(status == 200 || status == 503 && body["blocked"] == true, "{status}: {body}");
    (status == 200).then_some(body)
}

/// Every acknowledged step is at the number that it was given, and no step is there twice.
async fn assert_has_once(server: &Server, task: &str, acknowledged: &[(u64, String)]) {
    let mut names: Vec<_> = history(server, task).await.into_iter().map(|step| step.step_name).collect();
    for (number, name) in acknowledged {
        assert_eq!(names.get(*number as usize - 1), Some(name), "step {number} of {task}");
    }
    names.sort();
    assert!(names.windows(2).all(|pair| pair[0] != pair[1]), "a step of {task} is doubled");
}
