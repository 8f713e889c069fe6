//! Explanations and the audit log say where each label came from.

use serde_json::{Value, json};

use super::{call, no_shredding, run};
use crate::audit::{Trail, stop};
use crate::support::{Server, json_lines, send, with};

async fn serve(trail: &Trail) -> Server {
    let tools =
        "tools: [{id: page, step_type: step.message, verb: POST, properties: {target.trust: external}}]";
    let flags = ["--pii-engine=regex", "--infer-labels", "--inventory", &trail.0.write("i.yaml", tools)];
    trail.serve(json!([no_shredding("exec.command")]), &flags).await
}

fn page() -> Value {
    with(call("page", json!({})), json!({"properties": {"target": {"trust": "user", "team": "ops"}}}))
}

fn shred() -> Value {
    call("terminal", json!({"command": "shred notes"}))
}

#[tokio::test]
async fn an_explanation_has_a_line_for_each_source() {
    let trail = Trail::new();
    let server = serve(&trail).await;
    let lines = async |step: Value| {
        let reply = server.post("/evaluate", json!({"intended": step, "explain": true})).await.ok();
        let text = reply["explanation"].as_str().unwrap_or_else(|| panic!("{reply}"));
        Vec::from_iter(text.lines().filter_map(|line| line.strip_prefix("  labels from ")).map(String::from))
    };
    assert_eq!(
        lines(page()).await,
        ["the inventory: step_type, verb, target.trust", "the caller: target.team"]
    );
    assert_eq!(lines(shred()).await, ["a guess: step_type, exec.command"]);
}

#[tokio::test]
async fn the_audit_log_names_each_source_and_masks_the_callers_names() {
    let trail = Trail::new();
    let server = serve(&trail).await;
    server.evaluate(page()).await;
    server.evaluate(send()).await;
    server.record(with(shred(), json!({"properties": {"kim@example.com": 1}}))).await;
    stop(server).await;

    let decisions = trail.events("decision");
    let listed = json!({"step_type": "inventory", "verb": "inventory", "target.trust": "inventory", "target.team": "caller"});
    assert_eq!((&decisions[0]["labels"], decisions[1].get("labels")), (&listed, None));
    let recorded = &trail.events("step")[0];
    assert_eq!(recorded["labels"]["exec.command"], "guess");
    assert!(!recorded.to_string().contains("kim@example.com"), "{recorded}");
    assert_eq!(trail.audit("verify", &[]).code, Some(0));
}

#[tokio::test]
async fn a_backtest_guesses_as_it_is_told_whatever_the_service_did() {
    for (logged, replayed, was, now) in [(true, false, "block", "allow"), (false, true, "allow", "block")] {
        let (trail, flag) = (Trail::new(), |infers| format!("--infer-labels={infers}"));
        let server = trail.serve(json!([no_shredding("exec.command")]), &[&flag(logged)]).await;
        server.evaluate(shred()).await;
        stop(server).await;
        let backtest = |infers| {
            run(
                &trail.0,
                &format!(
                    "backtest -f audit.jsonl --json --fail-on-change --policies old.json {}",
                    flag(infers)
                ),
            )
        };
        assert_eq!(backtest(logged).code, Some(0));
        let rows = json_lines(&backtest(replayed).stdout);
        assert_eq!((&rows[0]["was"], &rows[0]["now"]), (&json!(was), &json!(now)));
    }
}
