//! Tool calls that nothing labelled are counted, logged and, if the operator wants, blocked.

use serde_json::{Value, json};

use super::{call, no_shredding, run};
use crate::audit::{Trail, stop};
use crate::support::{Server, eventually, json_lines, send, violated, with};

fn policies() -> Value {
    json!([no_shredding("exec.command")])
}

async fn assert_counted(server: &Server, count: usize) {
    let metrics = server.client.get(server.url("/metrics")).send().await.unwrap().text().await.unwrap();
    assert!(metrics.contains(&format!("pathwarden_unlabelled_calls_total {count}\n")), "{metrics}");
}

#[tokio::test]
async fn each_call_is_counted_and_each_tool_logged_once_up_to_a_bound() {
    let server = Server::with_policies(policies(), &[]).await;
    server.evaluate(send()).await;
    for _ in 0..3 {
        assert_eq!(server.evaluate(call("odd\nFORGED", json!({}))).await["action"], "allow");
    }
    for number in 0..300 {
        server.evaluate(call(&format!("tool{number}"), json!({}))).await;
    }
    assert_counted(&server, 303).await;
    let is_whole = |log: &String| log.contains("only counted");
    let log = eventually("the bound is logged", async || Some(server.stderr()).filter(is_whole)).await;
    assert_eq!((log.matches("FORGED").count(), log.matches("nothing labels this tool").count()), (1, 256));
    assert!(!log.contains("\nFORGED"));
}

#[tokio::test]
async fn the_setting_blocks_only_what_nobody_labelled() {
    let trail = Trail::new();
    let tools = "tools: [{id: sh, step_type: step.exec}, {id: clock, step_type: step.unknown}, {id: named}]";
    let inventory = trail.0.write("i.yaml", tools);
    let server = trail.serve(policies(), &["--block-unlabelled", "--inventory", &inventory]).await;
    let having = |properties| with(call("other", json!({})), json!({"properties": properties}));
    let empty =
        [json!({"target": {"ids": null}}), json!({"target": {"domain": "tools.example"}})].map(having);
    for bare in [call("other", json!({})), call("named", json!({}))].into_iter().chain(empty) {
        let result = server.evaluate(bare).await;
        assert_eq!((violated(&result), &result["action"]), (vec!["unlabelled_tool"], &json!("block")));
        assert!(result.to_string().contains("--infer-labels"));
    }
    for labelled in [call("sh", json!({})), call("clock", json!({})), having(json!({"team": "x"})), send()] {
        assert_eq!(server.evaluate(labelled).await["action"], "allow");
    }
    assert_counted(&server, 4).await;

    let guessing = Server::with_policies(policies(), &["--block-unlabelled", "--infer-labels"]).await;
    assert_eq!(guessing.evaluate(call("other", json!({}))).await["action"], "allow");
    assert_counted(&guessing, 0).await;
}

#[tokio::test]
async fn a_backtest_keeps_the_block_until_something_labels_the_tool() {
    let trail = Trail::new();
    let server = trail.serve(policies(), &["--block-unlabelled"]).await;
    server.evaluate(call("list_notes", json!({}))).await;
    stop(server).await;
    let backtest = "backtest -f audit.jsonl --json --fail-on-change --policies old.json";
    assert_eq!(run(&trail.0, backtest).code, Some(0));
    let rows = json_lines(&run(&trail.0, &format!("{backtest} --infer-labels")).stdout);
    assert_eq!((&rows[0]["was"], &rows[0]["now"]), (&json!("block"), &json!("allow")));
}
