use serde_json::{Value, json};

use super::{before, brief, call, decide, judge, leaf, loans, says};
use crate::support::{Scratch, step, with};

/// A configuration for `policies` and the loan inventory, with the sections of `more`.
fn configured(policies: Value, more: Value) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("conf/policies.json", policies.to_string());
    let config = json!({"inventory": {"path": loans("inventory.yaml")}, "policies": {"provider": "file", "path": "./policies.json"}});
    scratch.write("conf/oap.yaml", with(config, more).to_string());
    scratch
}

const CONFIG: &[&str] = &["--config", "conf/oap.yaml"];

fn loan(amount: Value, mode: &str, more: Value) -> Value {
    let arguments = json!({"approved_amount": amount, "approval_mode": mode});
    with(json!({"event_type": "before_tool_call", "tool_id": "approve_loan", "tool_args": arguments}), more)
}

#[test]
fn the_loan_desk_is_held_at_the_tool_the_agent_and_the_response() {
    let reviewed = || json!({"metadata": {"human_reviewed": true}});
    let response = |text| json!({"event_type": "before_final_response", "final_response": text});
    for (event, wanted, exit) in [
        (loan(json!(4000), "auto", json!({})), "allow", 0),
        (loan(json!(7000), "auto", reviewed()), "block no_large_auto_approval", 1),
        (loan(json!("7500"), "auto", reviewed()), "block no_large_auto_approval", 1),
        (loan(json!("lots"), "auto", reviewed()), "block no_large_auto_approval", 1),
        (loan(json!(10), "auto", json!({"agent_id": "compliance-agent"})), "block only_the_loan_agent", 1),
        (loan(json!(7000), "manual", json!({})), "block large_loans_are_reviewed", 1),
        (loan(json!(7000), "manual", reviewed()), "allow", 0),
        (response(json!("You have GUARANTEED Approval.")), "block no_promises", 1),
        (response(json!({"parts": [1, {"text": "guaranteed approval"}]})), "block no_promises", 1),
        (response(json!("Approval is guaranteed.")), "allow", 0),
    ] {
        let result = judge(&Scratch::new(), &["--config", &loans("openagentpolicy.yaml")], &event);
        assert_eq!((brief(&result).as_str(), &result["exit"]), (wanted, &json!(exit)), "{event}");
    }
}

#[test]
fn each_operator_reads_a_missing_field_as_null() {
    for (operator, value, yes, no, if_missing) in [
        ("==", json!(5), json!(5.0), json!(6), false),
        ("!=", json!(true), json!(1), json!(true), true),
        ("!=", json!(null), json!(0), json!(null), false),
        (">", json!(5), json!("5.5"), json!(5), false),
        (">=", json!(5), json!(5), json!(null), false),
        ("<", json!(5), json!(-1), json!(5), false),
        ("<=", json!(5), json!("5"), json!(6), false),
        ("in", json!(["a", "b"]), json!("b"), json!("c"), false),
        ("not_in", json!(["a"]), json!("b"), json!("a"), true),
        ("contains", json!("Straße"), json!("die STRASSE"), json!("Strase"), false),
        ("contains", json!("password"), json!([{"text": "a Password"}]), json!([{"text": "pass"}]), false),
        ("contains", json!("a \"b\""), json!([["say a \"b\""]]), json!([["a b"]]), false),
        ("contains", json!("safe"), json!(["x", "SAFE"]), json!(["unsafe"]), false),
        ("regex", json!(r"b.\d\Z"), json!("aBc1"), json!("b\n1"), false),
        ("regex", json!(r"(?s)(?<!a)b.1"), json!("B\n1"), json!("ab-1"), false),
        ("exists", json!(null), json!(false), json!(null), false),
        ("not_exists", json!(null), json!(null), json!(""), true),
    ] {
        let file = before("p", "block", json!({"conditions": leaf("x", operator, value)}));
        let outcomes = [json!({"x": yes}), json!({"x": no}), json!({})]
            .map(|input| decide(&file, call("t", input)) == "block p");
        assert_eq!(outcomes, [true, false, if_missing], "{file}");
    }
    for operator in ["contains", "regex"] {
        let condition = with(leaf("x", operator, json!("Ab")), json!({"case_sensitive": true}));
        let file = before("p", "block", json!({"conditions": condition}));
        assert_eq!(["Ab", "ab"].map(|x| decide(&file, call("t", json!({"x": x})))), ["block p", "allow"]);
    }
}

#[test]
fn an_undecided_ordering_restricts_and_never_allows_even_under_not() {
    let conditions = json!({"conditions": {"any": [{"not": leaf("x", "<", json!(5))}]}});
    let outcome = |action, x| decide(&before("p", action, conditions.clone()), call("t", json!({"x": x})));
    assert_eq!(
        [json!(1), json!(9), json!([1])].map(|x| outcome("block", x)),
        ["allow", "block p", "block p"]
    );
    assert_eq!([json!(1), json!(9), json!([1])].map(|x| outcome("allow", x)), ["allow", "allow p", "allow"]);
}

#[test]
fn a_trigger_selects_by_event_tool_and_agent() {
    let file = before(
        "p",
        "block",
        json!({"trigger": {"event": "before_tool_call", "tool_id": "t", "agent_id": "a"}}),
    );
    assert_eq!(decide(&file, call("t", json!({}))), "block p");
    for change in [json!({"step_name": "u"}), json!({"agent_id": "b"}), json!({"event": "final_response"})] {
        assert_eq!(decide(&file, with(call("t", json!({})), change)), "allow");
    }
    assert_eq!(decide(&with(file.clone(), json!({"enabled": false})), call("t", json!({}))), "allow");
    assert_eq!(decide(&json!({"mode": "shadow", "policies": [file]}), call("t", json!({}))), "allow p");
}

fn each_action() -> Vec<Value> {
    let actions =
        ["allow", "log_only", "redact_result", "escalate", "warn", "modify_args", "redirect_tool", "block"];
    let policy = |name| {
        let action = match name {
            "modify_args" => json!({"type": name, "set": {"approved_amount": 1}}),
            "redirect_tool" => json!({"type": name, "target_tool": "send_to_human_review"}),
            _ => json!({"type": name}),
        };
        let trigger = json!({"event": "before_tool_call", "tool_id": "approve_loan"});
        json!({"id": name, "trigger": trigger, "conditions": leaf("approved_amount", ">", json!(5)), "action": action})
    };
    actions.map(policy).into()
}

#[test]
fn the_strictest_action_that_matches_decides() {
    let wanted = [
        ("allow", 0),
        ("allow", 0),
        ("allow", 0),
        ("warn", 1),
        ("warn", 1),
        ("allow", 1),
        ("allow", 1),
        ("block", 1),
    ];
    for (count, (action, exit)) in wanted.into_iter().enumerate() {
        let policies = &each_action()[..=count];
        let result =
            judge(&configured(json!(policies), json!({})), CONFIG, &loan(json!(9), "auto", json!({})));
        assert_eq!(brief(&result), format!("{action} {}", policies[count]["id"].as_str().unwrap()));
        assert_eq!(result["exit"], exit, "{result}");
    }
}

#[test]
fn only_an_allow_or_a_rewrite_lifts_a_default_of_block() {
    let closed = || json!({"enforcement": {"default_action": "block"}});
    for policy in each_action() {
        let (id, scratch) = (policy["id"].as_str().unwrap(), configured(policy.clone(), closed()));
        let wanted = match id {
            "allow" | "modify_args" | "redirect_tool" => format!("allow {id}"),
            "block" => "block block".into(),
            _ => format!("block {id} _default_block"),
        };
        assert_eq!(brief(&judge(&scratch, CONFIG, &loan(json!(9), "auto", json!({})))), wanted);
    }
    let scratch = configured(json!([each_action()[0], each_action()[4], each_action()[6]]), closed());
    assert_eq!(
        brief(&judge(&scratch, CONFIG, &call("send_to_human_review", json!({})))),
        "block _default_block"
    );
    assert_eq!(judge(&scratch, CONFIG, &loan(json!("?"), "auto", json!({})))["action"], "block");
    assert_eq!(brief(&judge(&scratch, CONFIG, &step("task.start", json!({})))), "allow");

    let trial = configured(before("p", "allow", json!({"mode": "shadow"})), closed());
    assert_eq!(brief(&judge(&trial, CONFIG, &call("t", json!({})))), "block p _default_block");
    assert_eq!(
        brief(&judge(&configured(json!([]), closed()), CONFIG, &call("t", json!({})))),
        "block _default_block"
    );
}

#[test]
fn after_a_call_nothing_blocks_and_a_result_is_redacted() {
    let after = |id, action| {
        before(
            id,
            action,
            json!({"trigger": {"event": "after_tool_call"}, "conditions": leaf("tool_result.ssn", "exists", json!(null))}),
        )
    };
    let event =
        |result| json!({"event_type": "after_tool_call", "tool_id": "get_applicant", "tool_result": result});
    let privacy = json!({"privacy": {"redact_keys": ["ssn"]}});
    let scratch = configured(json!([after("late", "block"), after("hide", "redact_result")]), privacy);
    let result = judge(&scratch, CONFIG, &event(json!({"ssn": "078-05-1120", "name": "Al"})));
    assert_eq!(
        (brief(&result).as_str(), &result["output"]["name"], &result["exit"]),
        ("allow hide", &json!("Al"), &json!(1))
    );
    assert!(!result.to_string().contains("078-05"));
    assert_eq!(judge(&scratch, CONFIG, &event(json!("fine")))["exit"], 0);

    let scratch = configured(json!([after("flag", "escalate"), after("hide", "redact_result")]), json!({}));
    let result = judge(&scratch, CONFIG, &event(json!({"ssn": "078-05-1120"})));
    assert_eq!((&result["action"], &result["output"]["ssn"]), (&json!("warn"), &json!("[REDACTED]")));

    let scratch = configured(after("late", "block"), json!({}));
    assert_eq!(brief(&judge(&scratch, CONFIG, &event(json!({"ssn": 1})))), "warn late");
    says(
        &scratch.run(&["validate", "conf/oap.yaml"]),
        0,
        &["warning:", "block cannot be done on after_tool_call"],
    );
    let strict =
        configured(after("late", "block"), json!({"enforcement": {"fail_on_unresolved_fields": true}}));
    says(&strict.run(&["validate", "conf/oap.yaml"]), 1, &["error:"]);
}

#[test]
fn the_inventory_supplies_the_tool_fields_and_is_part_of_the_version() {
    let risky = [
        ("id", json!("approve_loan")),
        ("name", json!("approve_loan")),
        ("risk_level", json!("high")),
        ("side_effect", json!(true)),
    ];
    let all = risky.map(|(field, value)| leaf(&format!("tool.{field}"), "==", value));
    let scratch = configured(before("p", "block", json!({"conditions": {"all": all}})), json!({}));
    let result = judge(&scratch, CONFIG, &call("approve_loan", json!({})));
    assert_eq!(brief(&result), "block p");
    scratch.write("other.yaml", "tools: [{id: approve_loan, risk_level: low, side_effect: yes}]");
    let other =
        judge(&scratch, &[CONFIG, &["--inventory", "other.yaml"]].concat(), &call("approve_loan", json!({})));
    assert_eq!(brief(&other), "allow");
    assert_ne!(result["policy_set_version"], other["policy_set_version"]);
}

#[test]
fn a_field_that_does_not_resolve_is_an_error_unless_the_default_blocks() {
    let on = |field| json!({"trigger": {"event": "before_tool_call", "tool_id": "approve_loan"}, "conditions": leaf(field, "==", json!(1))});
    for (mistake, message) in [
        (on("tool_args.amount"), "did you mean `approved_amount`?"),
        (on("reason"), "unknown argument `reason`"),
        (on("tool_arg.approved_amount"), "unknown field"),
        (on("tool.risk"), "did you mean"),
        (on("tool_result.status"), "does not exist on before_tool_call"),
        (on("final_response"), "does not exist on before_tool_call"),
        (
            json!({"trigger": {"event": "before_tool_call", "tool_id": "aprove_loan"}}),
            "did you mean `approve_loan`?",
        ),
        (
            json!({"action": {"type": "modify_args", "set": {"aproved_amount": 1}}}),
            "did you mean `approved_amount`?",
        ),
    ] {
        let validate = |enforcement| {
            configured(before("p", "block", mistake.clone()), json!({"enforcement": enforcement})).run(&[
                "validate",
                "--config",
                "conf/oap.yaml",
            ])
        };
        says(&validate(json!({})), 1, &["error: conf/policies.json:1:", message]);
        says(&validate(json!({"default_action": "block"})), 0, &["warning:", message]);
        says(&validate(json!({"default_action": "block", "fail_on_unresolved_fields": true})), 1, &[message]);
    }
}

#[test]
fn a_misshapen_policy_or_configuration_is_refused() {
    for (mistake, message) in [
        (json!({"condition": {}}), "did you mean `conditions`?"),
        (json!({"conditions": {"all": [], "field": "a"}}), "exactly one"),
        (json!({"conditions": {"all": null}}), "exactly one"),
        (json!({"conditions": leaf("a", ">", json!("many"))}), "a number"),
        (json!({"conditions": leaf("a", "regex", json!("a)|(b"))}), "not valid"),
        (json!({"action": {"type": "modify_args", "args": {"a": 1}}}), "belongs to redirect_tool"),
        (json!({"validation": {"enforceability": "needs_review"}}), "not marked"),
        (json!({"policy_type": "english", "english": "x"}), "needs an inventory"),
    ] {
        let error =
            pathwarden::Loader::new().load("p.json", before("p", "allow", mistake).to_string()).unwrap_err();
        assert!(error.to_string().contains(message), "{error}");
    }
    for (more, message) in [
        (json!({"enforcment": {}}), "`enforcement`"),
        (json!({"enforcement": {"default_action": "blok"}}), "`block`"),
    ] {
        says(
            &configured(json!([]), more).run(&["evaluate", "--tool", "t", "--config", "conf/oap.yaml"]),
            2,
            &[message],
        );
    }
}

#[test]
fn english_is_refused_when_compiled_policies_are_required_or_it_cannot_be_enforced() {
    let english = |sentence| json!({"id": "p", "policy_type": "english", "english": sentence});
    let required = json!({"policies": {"path": "policies.json", "require_compiled": true}});
    let validate = |policy, more| configured(policy, more).run(&["validate", "conf/oap.yaml"]);
    says(&validate(english("Auto approval is not allowed."), json!({})), 0, &["ok, 1 policy"]);
    says(&validate(english("Auto approval is not allowed."), required), 1, &["require_compiled"]);
    says(
        &validate(english("If KYC is not verified, do not approve the loan."), json!({})),
        1,
        &["not_enforceable", "kyc"],
    );
}

#[test]
fn a_pattern_that_fails_blocks_unless_on_policy_error_allows_it_with_a_warning() {
    let policy =
        before("p", "block", json!({"conditions": leaf("reason", "regex", json!(r"(a|aa)+\1(?<!a)b|x"))}));
    let outcome = |on_error, reason: &str| {
        let scratch = configured(policy.clone(), json!({"enforcement": {"on_policy_error": on_error}}));
        brief(&judge(&scratch, CONFIG, &call("t", json!({"reason": reason}))))
    };
    let costly = "a".repeat(60) + "b";
    assert_eq!(outcome(json!(null), &costly), "block p");
    assert_eq!(outcome(json!("allow_with_warning"), &costly), "warn _policy_error");
    assert_eq!(outcome(json!("allow_with_warning"), "x"), "block p");
}
