//! Redaction, from a call to everything that leaves the service.

mod outputs;
mod presidio;
mod settings;

use serde_json::{Value, json};

use crate::support::{Scratch, Server, eventually, json_lines, policy};

const CARD: &str = "4111 1111 1111 1111";

/// Logs to every place there is.
async fn serve(scratch: Scratch, flags: &[&str]) -> Server {
    let flags = [&["--policies", "policies", "--audit-log", "audit.jsonl"], flags].concat();
    let env = [("KV_LOG_ENDPOINT", "stdout"), ("KV_INCIDENT_ENDPOINT", "stdout"), ("KV_LOG_LEVEL", "DEBUG")];
    Server::start(scratch, &flags, &env).await
}

fn with_policies(policies: Value) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("policies/paths.json", policies.to_string());
    scratch
}

/// Ends the task, and returns the steps that the step log has of it.
async fn logged_steps(server: &Server, task: &str) -> Value {
    server.post("/end_task", json!({"agent_id": "a", "task_id": task})).await.ok();
    eventually("the steps are logged", async || {
        let lines = json_lines(server.stdout().rsplit_once('\n')?.0);
        lines
            .into_iter()
            .find(|line| line["task_id"] == task && line["steps"].is_array())?
            .get("steps")
            .cloned()
    })
    .await
}

/// The audit log, once it holds `text`.
async fn audit_log_with(server: &Server, text: &str) -> String {
    let read = || std::fs::read_to_string(server.scratch.path("audit.jsonl")).ok();
    eventually("the audit log is written", async || read().filter(|log| log.contains(text))).await
}

#[test]
fn pii_in_request_names_the_entity_and_never_the_match() {
    let scratch = Scratch::new();
    let judge = |params: Value, input: Value| {
        scratch.write("p.json", json!([policy("pii_in_request", params)]).to_string());
        scratch.write("s.json", crate::support::step("step.exec", json!({"input": input})).to_string());
        scratch.run(&["evaluate", "s.json", "--policies", "p.json", "--json"])
    };
    let cards = json!({"entities": ["CREDIT_CARD"]});
    for input in [json!({"a": [{"b": CARD}]}), json!({"n": 4111111111111111_u64}), json!({CARD: 1})] {
        let ran = judge(cards.clone(), input);
        assert_eq!(ran.code, Some(1), "{ran:?}");
        assert!(ran.stdout.contains(r#""matched_entity": "CREDIT_CARD""#) && !ran.stdout.contains("4111"));
    }
    let harmless = json!({"a": "4111 1111 1111 1112", "to": "ann@example.com"});
    assert_eq!(judge(cards, harmless.clone()).code, Some(0));
    assert_eq!(judge(json!({"entities": ["US_SSN"], "patterns": ["ann@"]}), harmless).code, Some(1));
    let mistakes = [
        (json!({}), "`patterns` is missing"),
        (json!({"entities": [], "patterns": []}), "must not be empty"),
        (json!({"entities": ["CREDITCARD"]}), "did you mean `CREDIT_CARD`?"),
    ];
    for (params, wanted) in mistakes {
        let ran = judge(params, json!({}));
        assert!(ran.code == Some(2) && ran.stderr.contains(wanted), "{ran:?}");
    }
}
