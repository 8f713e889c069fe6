//! Running the service: settings, policy sources, the sweeper, shutdown and probes.

mod agents;
mod cache;
mod current_platform;
mod current_settings;
mod fetch;
#[cfg(unix)]
mod lifecycle;
mod platform;
mod rejected;
#[cfg(unix)]
mod reload;
mod settings;

use serde_json::{Value, json};

use crate::support::grpc::pb;
use crate::support::{Server, eventually, policy, step, violated, with};

/// A policy that every step violates, so that a result shows whether it is in force.
fn marker(name: &str) -> Value {
    with(policy("field_not_empty", json!({"field": "properties.never_given"})), json!({"name": name}))
}

fn markers(names: &[&str]) -> String {
    names.iter().map(|name| marker(name)).collect::<Value>().to_string()
}

/// The policies that a step of `agent` violates.
async fn in_force_for(server: &Server, agent: &str) -> Vec<String> {
    let result = server.evaluate(step("step.exec", json!({"agent_id": agent}))).await;
    violated(&result).into_iter().map(String::from).collect()
}

async fn in_force(server: &Server) -> Vec<String> {
    in_force_for(server, "a").await
}

async fn until_in_force(server: &Server, names: &[&str]) {
    eventually(&format!("{names:?} are in force"), async || (in_force(server).await == names).then_some(()))
        .await;
}

async fn until_logged(server: &Server, text: &str) {
    eventually(&format!("the log says {text}"), async || server.stderr().contains(text).then_some(())).await;
}

async fn health(server: &Server) -> Value {
    server.get("/health").await.ok()
}

async fn reload(server: &Server) -> pb::PolicyStatus {
    server
        .admin()
        .await
        .reload_policies(pb::ReloadPoliciesRequest {})
        .await
        .unwrap()
        .into_inner()
        .status
        .unwrap()
}

/// The errors of all sources.
fn errors(status: &pb::PolicyStatus) -> String {
    status.sources.iter().map(|source| source.error.as_str()).collect()
}
