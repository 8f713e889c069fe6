//! Letter case means nothing in a risk classification.

use serde_json::{Value, json};

use crate::support::{Scratch, Server, eventually, policy, step, violated, with};

/// A policy for one classification, named after it, that everything violates.
fn only_for(class: &str) -> Value {
    let never = policy("field_not_empty", json!({"field": "properties.never_given"}));
    with(never, json!({"name": class, "risk_classification": class}))
}

async fn evaluate(server: &Server, class: &str) -> Value {
    let context = json!({"risk_classification": class});
    server.post("/evaluate", json!({"intended": step("step.exec", json!({})), "context": context})).await.ok()
}

#[tokio::test]
async fn a_policy_applies_to_every_spelling_of_its_classification() {
    let classes = ["high", "Élevé", "HIGH", "minimal", "groß", "_own"];
    let registration = |class| with(only_for(class), json!({"scope": "agent_registration"}));
    let policies = classes.map(only_for).into_iter().chain(classes.map(registration));
    let server = Server::with_policies(policies.collect(), &[]).await;
    for (given, wanted) in [
        ("High", &["high", "HIGH"][..]),
        ("éLEVÉ", &["Élevé"]),
        ("GROSS", &["groß"]),
        ("_OWN", &["_own"]),
        ("higher", &[]),
        ("", &classes),
    ] {
        assert_eq!(violated(&evaluate(&server, given).await), wanted, "{given}");
        let agent = json!({"agent_data": {}, "context": {"risk_classification": given}});
        assert_eq!(violated(&server.post("/register_agent", agent).await.ok()), wanted, "{given}");
    }
}

#[tokio::test]
async fn a_step_is_forbidden_to_every_spelling() {
    let params = json!({"forbidden_step_type": "step.exec", "agent_risk_classifications": ["Limited"]});
    let server =
        Server::with_policies(json!([policy("step_forbidden_for_classification", params)]), &[]).await;
    for (given, action) in [("limited", "block"), ("LIMITED", "block"), ("unlimited", "allow")] {
        assert_eq!(evaluate(&server, given).await["action"], action, "{given}");
    }
}

#[tokio::test]
async fn an_expression_sees_the_spelling_that_was_sent() {
    let expression = json!({"expression": "context.risk_classification == 'High'"});
    let server = Server::with_policies(json!([policy("expression", expression)]), &[]).await;
    assert_eq!(evaluate(&server, "High").await["action"], "allow");
}

#[tokio::test]
async fn the_operators_spelling_is_no_misspelling() {
    let files = Scratch::new();
    let agents = files.write("agents.yaml", "a: {risk_classification: HIGH}\nb: {risk_classification: Hihg}");
    let server = Server::with_policies(json!([only_for("high")]), &["--agents", &agents]).await;
    assert_eq!(violated(&evaluate(&server, "minimal").await), ["high"]);
    eventually("the misspelling is logged", async || server.stderr().contains("Hihg").then_some(())).await;
    assert!(!server.stderr().contains("HIGH"));
}
