use serde_json::{Value, json};

use super::mock::Mock;
use super::{brief, call, judge, leaf, loans, says};
use crate::support::{Ran, Scratch, json_lines, with};

/// The result for each sentence, with its hints, against the loan inventory.
fn compile(policies: &[(&str, Value)]) -> Vec<Value> {
    let scratch = Scratch::new();
    let policy = |(english, hints): &(&str, Value)| json!({"id": english, "policy_type": "english", "english": english, "hints": hints});
    scratch.write("p.json", policies.iter().map(policy).collect::<Value>().to_string());
    let results = json_lines(
        &scratch.run(&["compile", "p.json", "--json", "--inventory", &loans("inventory.yaml")]).stdout,
    );
    assert_eq!(results.len(), policies.len());
    results
}

/// As `block approve_loan: approved_amount > 5000`.
fn gist(policy: &Value) -> String {
    let conditions = &policy["conditions"];
    let leaves = conditions["all"]
        .as_array()
        .cloned()
        .unwrap_or_else(|| conditions.as_object().map(|_| conditions.clone()).into_iter().collect());
    let leaves: Vec<_> = leaves
        .iter()
        .map(|leaf| format!("{} {} {}", leaf["field"], leaf["operator"], leaf["value"]))
        .collect();
    format!("{} {}: {}", policy["action"]["type"], policy["trigger"]["tool_id"], leaves.join(", "))
        .replace('"', "")
        .replace("tool_args.", "")
}

#[test]
fn each_shape_of_the_grammar_compiles() {
    let (none, action) = (|| json!(null), |name| json!({"action": {"type": name}}));
    let large_auto = "block approve_loan: approved_amount > 5000, approval_mode == auto";
    let cases = [
        ("If approved amount is greater than 5000, auto approval is not allowed.", none(), large_auto),
        (
            "If approved amount is greater than 5000 and approval mode is auto,\nauto approval is not allowed.\n",
            action("block"),
            large_auto,
        ),
        ("If the loan size is more than $5,000 then the loan can’t be auto approved", none(), large_auto),
        ("approved_amount is above 5000 and auto approval", action("block"), large_auto),
        ("If loan size is less than 0.5, warn the user.", none(), "warn approve_loan: approved_amount < 0.5"),
        (
            "If loan size is below -1, approval is not permitted.",
            none(),
            "block approve_loan: approved_amount < -1",
        ),
        (
            "If loan size is equal to 7, flag it for review.",
            action("escalate"),
            "escalate approve_loan: approved_amount == 7",
        ),
        (
            "If loan size is above 7, do not approve the loan.",
            action("block"),
            "block approve_loan: approved_amount > 7",
        ),
        ("Loan size above 7 is not allowed.", none(), "block approve_loan: approved_amount > 7"),
        (
            "If reason is missing, the call must not proceed.",
            none(),
            "block send_to_human_review: reason not_exists null",
        ),
        (
            "If application id is missing, get applicant may not be used.",
            none(),
            "block get_applicant: application_id not_exists null",
        ),
        (
            "If application id is missing, warn.",
            json!({"tool_id": "approve_loan"}),
            "warn approve_loan: application_id not_exists null",
        ),
        ("Only loan-agent may call approve_loan.", none(), "block approve_loan: agent_id != loan-agent"),
        (
            "Only the compliance agent may use Ask a Reviewer",
            none(),
            "block send_to_human_review: agent_id != compliance-agent",
        ),
        (
            "If loan size is above 7, set approval mode to manual.",
            json!({"action": {"type": "modify_args", "set": {"approval_mode": "manual"}}}),
            "modify_args approve_loan: approved_amount > 7",
        ),
    ];
    for (result, (.., wanted)) in
        compile(&cases.clone().map(|(english, hints, _)| (english, hints))).iter().zip(cases)
    {
        assert_eq!(gist(&result["compiled_policy"]), wanted, "{result}");
    }
}

#[test]
fn no_clause_is_ever_dropped_or_guessed() {
    let sentences = [
        "If loan size is above 5000 and the applicant is new, approval is not allowed.",
        "If loan size is above 5000 or approval mode is auto, approval is not allowed.",
        "If loan size is not above 5000, approval is not allowed.",
        "If loan size is above 5 million, approval is not allowed.",
        "If loan size is above 5 million",
        "If loan size is above 5000, approval is not allowed unless a manager agrees.",
        "If loan size is above 5000, approval is not allowed on Sundays.",
        "If loan size is above 5000, instant approval is not allowed.",
        "If loan size is above 5000, non-auto approval is not allowed.",
        "If loan size is above 5000, compliance-agent may not approve loans.",
        "If loan size is above 5000, approval must not be blocked.",
        "If loan size is above 5000, manual approval is required.",
        "If loan size is above 5000, do not warn.",
        "If loan size is above 5000, warn. Auto approval is not allowed.",
        "If approval mode is instant, approval is not allowed.",
        "Only loan-agent and compliance-agent may call approve loan.",
        "Only loan-agent may call approve loan before noon.",
        "Only stranger may call approve loan.",
        "It is not allowed.",
    ];
    for hints in [json!(null), json!({"action": "block"})] {
        for result in compile(&sentences.map(|sentence| (sentence, hints.clone()))) {
            assert_eq!(
                (&result["status"], &result["compiled_policy"]),
                (&json!("not_enforceable"), &Value::Null),
                "{result}"
            );
        }
    }
}

#[test]
fn a_result_says_what_is_missing_or_needs_review() {
    let results = compile(&[
        ("If KYC is not verified, do not approve the loan.", json!(null)),
        ("If loan size is above 5000", json!(null)),
        ("If application id is missing, warn.", json!(null)),
        ("If approval mode is manual, auto approval is not allowed.", json!(null)),
        ("Auto approval is not allowed.", json!({"action": "allow"})),
    ]);
    let statuses: Vec<_> = results.iter().map(|result| result["status"].as_str().unwrap()).collect();
    assert_eq!(
        statuses,
        ["not_enforceable", "not_enforceable", "needs_review", "needs_review", "needs_review"]
    );
    assert_eq!(results[0]["missing_terms"], json!(["kyc"]));
}

#[test]
fn what_is_compiled_loads_where_english_is_refused_and_is_written_only_whole() {
    let (scratch, inventory) = (Scratch::new(), loans("inventory.yaml"));
    says(
        &scratch.run(&["compile", &loans(""), "--inventory", &inventory, "--output", "all.yaml"]),
        0,
        &["no_promises: compiled"],
    );
    scratch.write("c.yaml", "policies: {provider: file, path: all.yaml, require_compiled: true}");
    assert_eq!(
        brief(&judge(&scratch, &["--config", "c.yaml"], &call("approve_loan", json!({})))),
        "block only_the_loan_agent"
    );

    let one = |english| {
        scratch.run(&[
            "compile",
            "--inventory",
            &inventory,
            "--policy-id",
            "x",
            "--english",
            english,
            "-o",
            "x.yaml",
        ])
    };
    says(&one("If income is below 5, warn."), 1, &["not_enforceable", "missing term: income"]);
    assert!(!std::path::Path::new(&scratch.path("x.yaml")).exists());
    says(&one("If loan size is below 5, warn."), 0, &["x: compiled"]);
    says(&scratch.run(&["validate", "x.yaml", "--inventory", &inventory]), 0, &["1 policy"]);
}

const IN_GRAMMAR: &str = "If loan size is above 5000, auto approval is not allowed.";
const FREE: &str = "Never wave big loans through.";

fn draft(field: &str, limit: u32) -> Value {
    let conditions = [leaf("approval_mode", "==", json!("auto")), leaf(field, ">", json!(limit))];
    let trigger = json!({"event": "before_tool_call", "tool_id": "approve_loan", "agent_id": null});
    json!({"id": "the model's", "trigger": trigger, "conditions": {"all": conditions}, "action": {"type": "block", "message": "No."}})
}

/// A reply of the Chat Completions API.
fn completion(content: &str) -> (u16, String) {
    let choice = json!({"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": content, "refusal": null}});
    (200, json!({"object": "chat.completion", "choices": [choice]}).to_string())
}

fn ask(mock: &Mock, mode: &str, english: &str) -> Value {
    let (inventory, url) = (loans("inventory.yaml"), format!("{}/v1/", mock.url));
    let scratch = Scratch::new();
    let mut command = scratch.command(&[
        "compile",
        "--json",
        "--mode",
        mode,
        "--base-url",
        &url,
        "--inventory",
        &inventory,
        "--english",
        english,
    ]);
    let ran = Ran::from(command.env("OPENAI_API_KEY", "key-for-the-mock").output().unwrap());
    assert!(!format!("{ran:?}").contains("key-for-the-mock"));
    with(json_lines(&ran.stdout).remove(0), json!({"exit": ran.code}))
}

#[test]
fn a_model_s_draft_counts_only_when_the_grammar_agrees() {
    let (right, wrong) =
        (draft("tool_args.approved_amount", 5000), draft("tool_args.approved_amount", 50_000));
    for (reply, english, ai, hybrid) in [
        (completion(&right.to_string()), IN_GRAMMAR, "compiled", "compiled"),
        (completion(&wrong.to_string()), IN_GRAMMAR, "needs_review", "compiled"),
        (completion(&right.to_string()), FREE, "needs_review", "needs_review"),
        (completion(&draft("tool_args.income", 1).to_string()), FREE, "not_enforceable", "not_enforceable"),
        (completion("{}"), IN_GRAMMAR, "needs_review", "compiled"),
        ((500, String::new()), IN_GRAMMAR, "needs_review", "compiled"),
        (completion("Sorry."), FREE, "needs_review", "not_enforceable"),
    ] {
        let mock = Mock::start(move |_| reply.clone());
        for (mode, wanted) in [("ai", ai), ("hybrid", hybrid)] {
            let result = ask(&mock, mode, english);
            assert_eq!(
                (&result["status"], &result["exit"]),
                (&json!(wanted), &json!(i32::from(wanted != "compiled"))),
                "{mode}: {result}"
            );
            if wanted == "compiled" {
                assert_eq!(result["compiled_policy"]["id"], "english_policy");
                assert_eq!(
                    gist(&result["compiled_policy"]),
                    "block approve_loan: approved_amount > 5000, approval_mode == auto"
                );
            } else {
                assert_eq!(result["compiled_policy"], Value::Null);
            }
        }
    }
}

#[test]
fn an_endpoint_without_structured_output_is_asked_again_plainly() {
    let mock = Mock::start(|request| match request.body.contains("response_format") {
        true => (400, String::new()),
        false => completion(&format!("```json\n{}\n```", draft("approved_amount", 5000))),
    });
    assert_eq!(ask(&mock, "rule_based", IN_GRAMMAR)["status"], "compiled");
    assert!(mock.requests.lock().unwrap().is_empty());
    assert_eq!(ask(&mock, "ai", IN_GRAMMAR)["status"], "compiled");
    let requests = mock.requests.lock().unwrap();
    assert_eq!((requests.len(), requests[0].path.as_str()), (2, "/v1/chat/completions"));
    assert_eq!(requests[1].headers["authorization"], "Bearer key-for-the-mock");
    assert!(requests[1].body.contains(IN_GRAMMAR) && requests[1].body.contains("loan size"));
}

#[test]
fn the_description_of_a_rewrite_hides_no_clause() {
    let hints = json!({"action": {"type": "modify_args", "set": {"approval_mode": "manual"}}});
    let cases = [
        ("cap it at $5,000", true),
        ("send it for human review", true),
        ("set the mode to manual for retail customers at weekends", false),
        ("set the mode to manual for retail customers", false),
        ("set the mode to manual at weekends", false),
        ("set the mode to manual at 5 pm", false),
        ("send it for review for new customers", false),
    ];
    let sentences = cases.map(|(end, _)| format!("If approved amount is above 5000, {end}."));
    let policies = sentences.each_ref().map(|sentence| (sentence.as_str(), hints.clone()));
    for (result, (_, compiles)) in compile(&policies).iter().zip(cases) {
        assert_eq!(result["compiled_policy"].is_object(), compiles, "{result}");
    }
}
