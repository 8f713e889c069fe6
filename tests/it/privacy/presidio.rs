//! `--pii-engine presidio`, against a mock of the analyzer's REST API.

use serde_json::{Value, json};

use super::{CARD, audit_log_with, logged_steps, serve, with_policies};
use crate::approvals::mock::{Mock, Request};
use crate::support::{Server, step};

/// Knows one name in each language, and counts in characters. A word in the text can make it fail.
fn analyze(request: &Request) -> Option<(u16, String)> {
    let (text, language) = (request.body["text"].as_str()?, request.body["language"].as_str()?);
    let name = if language == "en" { "Ann Lee" } else { "José" };
    let found = text.match_indices(name).map(|(at, _)| text[..at].chars().count()).map(|start| {
        let end = start + name.chars().count();
        json!({"analysis_explanation": null, "entity_type": "PERSON", "score": 0.85, "start": start, "end": end})
    });
    match text.split(' ').next()? {
        "hang" => None,
        "fail" => Some((500, json!({"error": text}).to_string())),
        "garble" => Some((200, "{}".into())),
        "overrun" => Some((200, json!([{"start": 0, "end": 999}]).to_string())),
        _ => Some((200, found.collect::<Value>().to_string())),
    }
}

async fn logged_input(server: &Server, task: &str, input: Value) -> Value {
    let call = step("step.exec", json!({"task_id": task, "input": input}));
    assert_eq!(server.evaluate(call.clone()).await["action"], "allow");
    server.record(call).await;
    logged_steps(server, task).await[0]["input"].take()
}

#[tokio::test]
async fn what_it_finds_is_masked_and_it_never_sees_what_is_masked_already() {
    let mock = Mock::start(analyze).await;
    let flags =
        ["--presidio-url", &mock.url, "--pii-languages", "en,es", "--pii-entities", "PERSON,CREDIT_CARD"];
    let server =
        serve(with_policies(json!([])), &[&flags[..], &["--presidio-timeout-seconds", "60"]].concat()).await;
    let input =
        json!({"a": "😀é Ann Lee!", "b": ["", "y José", 5], "c": format!("card {CARD}"), "token": "hunter2"});
    let shown = json!({"a": "😀é [REDACTED]!", "b": ["", "y [REDACTED]", 5], "c": "card [REDACTED]", "token": "[REDACTED]"});
    assert_eq!(logged_input(&server, "t", input).await, shown);
    assert!(!audit_log_with(&server, "y [REDACTED]").await.contains("Ann Lee"));
    for request in mock.requests() {
        assert_eq!(
            (request.uri.as_str(), &request.body["entities"]),
            ("/analyze", &json!(["PERSON", "CREDIT_CARD"]))
        );
        assert!(!["hunter2", "4111"].iter().any(|text| request.body.to_string().contains(text)));
    }
}

#[tokio::test]
async fn if_it_fails_the_text_is_withheld_and_decisions_go_on() {
    let mock = Mock::start(analyze).await;
    let url = format!("{}/analyze?key=s3cret", mock.url);
    let server =
        serve(with_policies(json!([])), &["--presidio-url", &url, "--presidio-timeout-seconds", "1"]).await;
    for fault in ["fail", "garble", "overrun", "hang"] {
        let input = json!({"text": format!("{fault} for Bo Diaz"), "n": 5});
        assert_eq!(
            logged_input(&server, fault, input).await,
            json!({"text": "[REDACTED]", "n": 5}),
            "{fault}"
        );
    }
    let logs = audit_log_with(&server, "\"hang\"").await + &server.stderr();
    assert!(
        logs.contains("so text is withheld") && !logs.contains("Bo Diaz") && !logs.contains("s3cret"),
        "{logs}"
    );
    assert_eq!(mock.requests()[0].uri, "/analyze?key=s3cret");
}
