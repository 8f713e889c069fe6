//! The tool formats behind the running service.

use serde_json::{Value, json};

use super::mock::Mock;
use super::{before, brief, call, judge, leaf, loans, says};
use crate::support::grpc::{self, pb};
use crate::support::{Scratch, Server, eventually, policy, repository, violated, with};

/// Caps a payment, sends a wire to review, and lets a task pay once.
async fn rewriting() -> Server {
    let on = |tool| json!({"event": "before_tool_call", "tool_id": tool});
    let policies = json!([
        {"id": "cap", "trigger": on("pay"), "conditions": leaf("sum", ">", json!(100)), "action": {"type": "modify_args", "set": {"sum": 100}}},
        {"id": "reroute", "trigger": on("wire"), "action": {"type": "redirect_tool", "target_tool": "review", "args": {"why": "wire"}}},
        {"id": "no_mallory", "trigger": on("review"), "conditions": leaf("to", "==", json!("mallory")), "action": {"type": "block"}},
    ]);
    let scratch = Scratch::new();
    scratch.write("p/tools.json", policies.to_string());
    scratch.write(
        "p/paths.json",
        json!([policy("execution_max_steps", json!({"step_type": "step.exec", "max_steps": 1}))]).to_string(),
    );
    scratch.write("i.yaml", "tools: [{id: pay, arguments: {sum: }}, {id: wire}, {id: review, step_type: step.exec, arguments: {to: , why: }}]");
    Server::start(scratch, &["--policies", "p", "--inventory", "i.yaml"], &[]).await
}

#[tokio::test]
async fn a_rewritten_call_is_checked_again_and_held_over_http() {
    let server = rewriting().await;
    let ask = async |step: Value| {
        server
            .post("/evaluate", json!({"intended": step, "accepts_obligations": true, "hold": true}))
            .await
            .ok()
    };
    let large = call("pay", json!({"sum": 500, "to": "al"}));
    assert_eq!(violated(&server.evaluate(large.clone()).await), ["obligation_not_met"]);
    assert_eq!(
        ask(large).await["obligation"],
        json!({"step_name": "pay", "input": {"sum": 100, "to": "al"}, "policy": "cap"})
    );
    assert_eq!(ask(call("pay", json!({"sum": 5}))).await["obligation"], Value::Null);

    let refused = ask(call("wire", json!({"to": "mallory"}))).await;
    assert_eq!((violated(&refused), &refused["obligation"]), (vec!["no_mallory"], &Value::Null));
    let first = ask(call("wire", json!({"to": "al"}))).await;
    assert_eq!(
        first["obligation"],
        json!({"step_name": "review", "input": {"to": "al", "why": "wire"}, "policy": "reroute"})
    );
    // What is in flight is the review, a step.exec, and not the wire.
    assert_eq!(violated(&ask(call("wire", json!({"to": "bo"}))).await), ["execution_max_steps"]);
}

#[tokio::test]
async fn a_rewritten_call_is_checked_again_and_held_over_grpc() {
    let server = rewriting().await;
    let mut client = server.decisions().await;
    let mut ask = async |tool, input, accepts_obligations| {
        let request =
            pb::EvaluateRequest { accepts_obligations, hold: true, ..grpc::evaluate(&call(tool, input)) };
        let result = client.evaluate(request).await.unwrap().into_inner().result.unwrap();
        (result.action(), result.obligation.map(|own| (own.step_name, own.input)))
    };
    let instead = |tool: &str, input| (pb::Action::Allow, Some((tool.to_string(), grpc::to_struct(&input))));
    let blocked = (pb::Action::Block, None);
    assert_eq!(ask("pay", json!({"sum": 500}), false).await, blocked);
    assert_eq!(ask("pay", json!({"sum": 500}), true).await, instead("pay", json!({"sum": 100})));
    assert_eq!(ask("wire", json!({"to": "al"}), false).await, blocked);
    assert_eq!(ask("wire", json!({"to": "mallory"}), true).await, blocked);
    assert_eq!(
        ask("wire", json!({"to": "al"}), true).await,
        instead("review", json!({"to": "al", "why": "wire"}))
    );
    assert_eq!(ask("wire", json!({"to": "bo"}), true).await, blocked);
}

#[tokio::test]
async fn a_kvlar_file_an_openagentpolicy_file_and_a_manifest_decide_one_task() {
    let scratch = Scratch::new();
    scratch.write(
        "p/kvlar.yaml",
        "rules: [{id: known, match_on: {resources: [read_file, send_email]}, effect: {type: allow}}]",
    );
    scratch.write(
        "p/oap.json",
        before("no_pins", "block", json!({"conditions": leaf("body", "contains", json!("pin"))})).to_string(),
    );
    let taint = json!({
        "taint_step_type": "step.resource", "taint_property_filter": {"data.classification": "secret"},
        "target_step_types": ["step.resource"], "target_verb": "POST",
    });
    scratch.write(
        "p/paths.json",
        json!({"name": "paths", "policies": [policy("tainted_path_block", taint)]}).to_string(),
    );
    let inventory = repository("examples/tools/inventory.yaml");
    let server =
        Server::start(scratch, &["--policies", "p", "--inventory", inventory.to_str().unwrap()], &[]).await;

    let mail = |body| call("send_email", json!({"to": "al@b.test", "body": body}));
    assert_eq!(brief(&server.evaluate(mail("hello")).await), "allow tainted_path_block known");
    assert_eq!(violated(&server.evaluate(mail("my PIN")).await), ["no_pins"]);
    assert_eq!(violated(&server.evaluate(call("bash", json!({}))).await), ["_default_deny"]);
    server.record(call("read_file", json!({"path": "notes.md"}))).await;
    assert_eq!(server.evaluate(mail("hello")).await["action"], "allow");
    server.record(call("read_file", json!({"path": "prod.env"}))).await;
    assert_eq!(violated(&server.evaluate(mail("hello")).await), ["tainted_path_block"]);
    assert_eq!(
        violated(&server.evaluate(with(mail("pin"), json!({"step_name": "http_post"}))).await),
        ["tainted_path_block", "_default_deny", "no_pins"]
    );
}

#[tokio::test]
async fn record_redacts_a_result_as_the_configuration_says() {
    let server = Server::start(Scratch::new(), &["--config", &loans("openagentpolicy.yaml")], &[]).await;
    let reply = server
        .record(with(
            call("get_applicant", json!({})),
            json!({"output": {"ssn": "078-05-1120", "name": "Al"}}),
        ))
        .await;
    assert_eq!(
        (brief(&reply["result"]).as_str(), &reply["output"]["name"]),
        ("allow hide_the_ssn", &json!("Al"))
    );
    assert!(!reply["output"].to_string().contains("078-05"));
}

#[tokio::test]
async fn a_change_to_a_base_file_or_the_inventory_is_taken_up() {
    let scratch = Scratch::new();
    scratch.write("k.yaml", "extends: [./base.yaml]");
    scratch.write("base.yaml", "rules: []");
    scratch.write(
        "o.json",
        before("risky", "block", json!({"conditions": leaf("tool.risk_level", "==", json!("high"))}))
            .to_string(),
    );
    scratch.write("i.yaml", "tools: [{id: t}]");
    let server = Server::start(scratch, &["--policies", "k.yaml,o.json", "--inventory", "i.yaml"], &[]).await;
    let until = async |wanted| {
        eventually(wanted, async || {
            (brief(&server.evaluate(call("t", json!({}))).await) == wanted).then_some(())
        })
        .await
    };
    until("block _default_deny").await;
    server.scratch.write("base.yaml", "rules: [{id: all, effect: {type: allow}}]");
    until("allow all").await;
    server.scratch.write("i.yaml", "tools: [{id: t, risk_level: high}]");
    until("block all risky").await;
}

#[tokio::test]
async fn a_policy_from_a_caller_or_a_url_cannot_extend_a_file() {
    let server = Server::with_policies(json!({"rules": []}), &[]).await;
    let file = json!({"extends": [server.scratch.path("policies.json")]}).to_string();
    let request = pb::ValidatePoliciesRequest { content: file.clone(), ..Default::default() };
    let reply = server.admin().await.validate_policies(request).await.unwrap().into_inner();
    assert!(!reply.valid && reply.errors[0].message.contains("read from disk"), "{reply:?}");
    let mock = Mock::start(move |_| (200, file.clone()));
    says(&server.scratch.run(&["validate", &mock.url]), 1, &["read from disk"]);
}

#[tokio::test]
async fn validate_policies_checks_a_file_against_the_inventory_in_force() {
    let server = Server::start(Scratch::new(), &["--config", &loans("openagentpolicy.yaml")], &[]).await;
    for (sentence, valid) in
        [("If loan size is above 5, warn.", true), ("If income is above 5, warn.", false)]
    {
        let content = json!({"id": "p", "policy_type": "english", "english": sentence}).to_string();
        let request = pb::ValidatePoliciesRequest { content, ..Default::default() };
        let reply = server.admin().await.validate_policies(request).await.unwrap().into_inner();
        assert_eq!(reply.valid, valid, "{reply:?}");
    }
}

#[test]
fn policies_and_the_inventory_come_from_urls() {
    let mock = Mock::start(|request| match request.path.as_str() {
        "/inventory" => (200, std::fs::read_to_string(loans("inventory.yaml")).unwrap()),
        "/policies" => (200, std::fs::read_to_string(loans("policies/english.yaml")).unwrap()),
        _ => (503, "[]".into()),
    });
    let scratch = Scratch::new();
    let source = |path| json!({"provider": "http", "url": format!("{}/{path}?token=hunter2", mock.url)});
    let configure = |inventory, policies| {
        scratch.write(
            "c.json",
            json!({"inventory": source(inventory), "policies": source(policies)}).to_string(),
        )
    };
    configure("inventory", "policies");
    assert_eq!(
        brief(&judge(&scratch, &["--config", "c.json"], &call("approve_loan", json!({})))),
        "block only_the_loan_agent"
    );
    let evaluate =
        |more: &[&str]| scratch.run(&[&["evaluate", "--tool", "t", "--config", "c.json"], more].concat());
    says(&evaluate(&["--max-policy-file-bytes", "300"]), 2, &["/inventory:1:1", "limit of 300 bytes"]);
    for (inventory, policies) in [("down", "policies"), ("inventory", "down")] {
        configure(inventory, policies);
        let ran = evaluate(&[]);
        says(&ran, 2, &["/down", "503"]);
        assert!(!ran.stderr.contains("hunter2"));
    }
}
