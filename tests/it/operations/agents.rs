//! The operator's context for each agent.

use super::*;
use crate::support::Scratch;

#[tokio::test]
async fn the_operators_context_overrides_the_callers() {
    let policies = json!([with(marker("high"), json!({"risk_classification": "high"}))]);
    for file in
        ["a: {risk_classification: high}\nb:\n", r#"{"agents": {"a": {"risk_classification": "high"}}}"#]
    {
        let scratch = Scratch::new();
        scratch.write("policies.json", policies.to_string());
        scratch.write("agents", file);
        let server =
            Server::start(scratch, &["--policies", "policies.json", "--agents", "agents"], &[]).await;
        for (agent, wanted) in [("a", &["high"][..]), ("b", &[])] {
            let intended = step("step.exec", json!({"agent_id": agent}));
            let request = json!({"intended": intended, "context": {"risk_classification": "minimal"}});
            assert_eq!(violated(&server.post("/evaluate", request).await.ok()), wanted, "{agent}");
        }
    }
}

#[tokio::test]
async fn a_misspelt_classification_is_warned_of() {
    let (files, high) = (Scratch::new(), with(marker("high"), json!({"risk_classification": "high"})));
    let agents = files.write("agents.yaml", "a: {risk_classification: hihg}");
    let server = Server::with_policies(json!([high]), &["--agents", &agents]).await;
    until_logged(&server, "did you mean").await;
}

#[test]
fn a_fault_in_the_file_stops_the_start_and_gives_its_line() {
    let scratch = Scratch::new();
    for (file, fault) in [
        ("a:\n  project_root: /srv\n  risk_clasification: high\n", "agents.yaml:3:3: unknown key"),
        ("a:\n  agent_allowed_tools: search\n", "agents.yaml:2:24: `agent_allowed_tools` must be a list"),
        ("a:\n  agent_id: b\n", "agents.yaml:2:13: `agent_id`"),
        ("a: {}\na: {}\n", "agents.yaml:2:1: the key `a` is repeated"),
        ("", "the file is empty"),
    ] {
        scratch.write("agents.yaml", file);
        let ran = scratch.run(&["serve", "--port", "0", "--grpc-port", "0", "--agents", "agents.yaml"]);
        assert!(ran.code == Some(2) && ran.stderr.contains(fault), "{ran:?}");
    }
}

#[tokio::test]
async fn kv_env_stands_in_where_the_caller_names_no_environment() {
    let server =
        Server::start(Scratch::new(), &["--audit-log", "audit.jsonl"], &[("KV_ENV", "staging")]).await;
    server.evaluate(step("step.exec", json!({}))).await;
    let request = json!({"intended": step("step.exec", json!({})), "context": {"environment": "test"}});
    server.post("/evaluate", request).await.ok();
    eventually("the audit log has both", async || {
        let log = std::fs::read_to_string(server.scratch.path("audit.jsonl")).ok()?;
        (log.contains(r#""environment":"staging""#) && log.contains(r#""environment":"test""#)).then_some(())
    })
    .await;
}
