//! Shadow mode: evaluated, logged and counted, and never enforced.

use serde_json::{Value, json};

use super::{LOG, Trail, stop, succeeded};
use crate::support::{
    Scratch, Server, json_lines, policy, secret_read, send, step, taint_policy, violated, with,
};

#[tokio::test]
async fn a_shadow_policy_file_or_source_is_logged_and_counted_and_never_enforced() {
    let trail = Trail::new();
    let named = |name| with(taint_policy(), json!({"name": name}));
    let no_exec = policy("execution_max_steps", json!({"step_type": "step.exec", "max_steps": 0}));
    let own = trail.policies("own.json", &json!([no_exec, with(named("policy"), json!({"mode": "shadow"}))]));
    let file = trail.policies("file.json", &json!({"mode": "shadow", "policies": [named("file")]}));
    let source = trail.policies("source.json", &json!([named("source")]));
    let rule = json!({"id": "tool", "effect": {"type": "require_approval", "reason": "ask"}});
    let tools = trail.policies("tools.json", &json!({"name": "tools", "version": "1", "rules": [rule]}));
    let log = trail.0.path(LOG);
    let flags = [
        "--policies",
        &own,
        "--policies",
        &file,
        "--shadow",
        &source,
        "--shadow",
        &tools,
        "--audit-log",
        &log,
    ];
    let server = Server::start(Scratch::new(), &flags, &[("KV_INCIDENT_ENDPOINT", "stdout")]).await;

    server.record(secret_read()).await;
    let result = server.evaluate(with(send(), json!({"event": "tool_call"}))).await;
    assert_eq!(
        (&result["action"], &result["risk_score"], &result["approval"]),
        (&json!("allow"), &json!(0.0), &Value::Null)
    );
    assert_eq!(violated(&result), ["policy", "file", "source", "tool"]);
    let metrics = server.client.get(server.url("/metrics")).send().await.unwrap().text().await.unwrap();
    for name in violated(&result) {
        assert!(
            metrics.contains(&format!("pathwarden_shadow_violations_total{{policy=\"{name}\"}} 1")),
            "{metrics}"
        );
    }
    // Incidents leave in order, so one for the send would come before this one.
    assert_eq!(server.evaluate(step("step.exec", json!({"step_name": "enforced"}))).await["action"], "block");
    crate::support::eventually("an incident is sent", async || server.stdout().ends_with('\n').then_some(()))
        .await;
    let incidents = json_lines(&server.stdout());
    assert!(incidents.len() == 1 && incidents[0].to_string().contains("enforced"), "{incidents:?}");
    stop(server).await;

    let line = &trail.events("decision")[0];
    assert_eq!((&line["outcome"], &line["matched_rule"]), (&json!("allowed"), &Value::Null));
    assert_eq!(
        line["policies"].as_array().unwrap().iter().filter(|policy| policy["shadow"] == true).count(),
        4
    );
    let stats: Value = serde_json::from_str(&succeeded(trail.audit("stats", &["--json"]))).unwrap();
    assert_eq!(stats["top_shadow_policies"].as_array().unwrap().len(), 4);
    assert_eq!(stats["top_policies"], json!([{"name": "execution_max_steps", "count": 1}]));
    assert_eq!(trail.backtest(&flags[..8]).1["unchanged"], 2);
    assert_eq!(trail.backtest(&["--policies", &own, "--policies", &source]).0, ["send allow block source"]);
}
