use serde_json::{Value, json};

use super::{Case, load_error};
use crate::support::{Server, policy, repository, step, with};

fn case(source: &str) -> Case {
    Case::new("expression", json!({"expression": source}))
}

fn taking(input: Value) -> Value {
    step("step.resource POST", json!({"input": input}))
}

#[test]
fn it_reads_the_step_the_context_and_the_clock() {
    let call = taking(json!({"n": 5.0, "share": 0.5, "to": ["Ann@corp.example"]}));
    for source in [
        "step.input.n + 1 == 6 && step.input.share < 1 && step.input.n > 4.5 && type(step.input.n) == int",
        "step.verb == 'POST' && step['step_type'] in ['step.resource'] && !has(step.properties.target)",
        r"step.input.to.all(a, a.lowerAscii().matches('^ann@') && a.split('@')[1] == 'corp.example')",
        "bool('true') && duration('-1.5h30ms') < duration('0') && duration(duration('1m')) == duration('60s')",
        "step.input.to.map(a, size(a)).filter(n, n > 3).exists_one(n, n == 16)",
        "context.?environment.orValue('none') == 'none' && now > timestamp('2020-01-01T00:00:00Z') + duration('1h')",
    ] {
        case(source).allows(&call);
        case(&format!("!({source})")).blocks(&call, "is false");
    }
}

#[test]
fn an_error_is_a_violation_even_under_not_and_quotes_no_value() {
    for (source, cause) in [
        ("step.input.gone > 1", "`gone` is missing"),
        ("step.input[step.input.text]", "evaluated: a key or an item is missing"),
        ("int(step.input.text) > 1", "evaluated: a value has the wrong type or form"),
        ("step.input.text", "neither true nor false"),
        ("duration('1m garbage 9h') < duration('1h')", "wrong type or form"),
        ("duration('1m' + '9d') < duration('1h')", "wrong type or form"),
        ("1 / step.input.zero == 1", "divides by zero"),
        ("9223372036854775807 + 1 > 0", "overflows"),
        ("timestamp('9999-12-31T23:59:59Z') + duration('2000000h') > now", "cannot be evaluated"),
    ] {
        let call = taking(json!({"text": "private", "zero": 0}));
        case(source).blocks(&call, cause);
        let inner = json!({"rule_type": "expression", "params": {"expression": source}});
        Case::new("not", json!({"condition": inner})).blocks(&call, cause);
    }
}

#[test]
fn what_cannot_work_is_refused_at_load() {
    for (source, cause) in [
        ("stepp.verb == 'GET'", "unknown variable `stepp`"),
        ("[1].all(x, true) && x", "unknown variable `x`"),
        ("has(step.inputs)", "has no `inputs`"),
        ("step.step_name.shout()", "unknown function `shout`"),
        ("is_ok(step)", "unknown function `is_ok`"),
        ("step.step_name.matches(step.verb)", "written out"),
        ("step.step_name.matches('(')", "in a pattern"),
        ("step.verb ==", "does not compile"),
        ("", "does not compile"),
        (&"(".repeat(4000), "does not compile"),
        (&format!("{}1", "1+".repeat(2000)), "does not compile"),
        (&"1".repeat(5000), "longer than"),
    ] {
        let error = load_error("expression", json!({"expression": source}));
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_manuals_example_passes_only_single_addresses_of_the_company() {
    let manual = std::fs::read_to_string(repository("docs/rules.md")).unwrap();
    let source = manual.lines().map(str::trim).find(|line| line.starts_with("step.input.to.all(")).unwrap();
    let case = case(source);
    case.allows(&taking(json!({"to": ["Ann.Lee@corp.example"]})));
    for to in ["spy@evil.test,x@corp.example", "x@corp.example\nspy@evil.test", "x@corp.example.evil.test"] {
        case.blocks(&taking(json!({"to": [to]})), "is false");
    }
}

#[test]
fn the_cost_is_bounded() {
    let call = taking(json!({"list": (0..3000).collect::<Vec<_>>(), "text": "x".repeat(100_000)}));
    let doubled = format!("[step.input.text]{}.size() > 0", ".map(t, t + t + t + t)".repeat(14));
    for source in [
        "step.input.list.all(a, step.input.list.all(b, step.input.list.all(c, true))) || true",
        "step.input.list.all(a, !step.input.text.matches('y'))",
        &doubled,
    ] {
        case(source).blocks(&call, "costs too much");
    }
    case("step.input.list.map(a, a + 1).all(a, a > 0)").allows(&call);
}

#[tokio::test]
async fn the_service_runs_the_deepest_expression_and_judges_registrations() {
    let deepest = policy("expression", json!({"expression": format!("{}1 == 24", "1 + ".repeat(23))}));
    let owned = policy("expression", json!({"expression": "agent.owner.endsWith('@corp.example')"}));
    let server = Server::with_policies(json!([deepest]), &[]).await;
    assert_eq!(server.evaluate(taking(json!({}))).await["blocked"], false);

    server.scratch.write("p.json", json!([with(owned, json!({"scope": "agent_registration"}))]).to_string());
    let steps = json!([
        {"register": {"owner": "ann@corp.example"}, "expect": "allow"}, {"register": {"owner": "x"}, "expect": "block"},
    ]);
    server
        .scratch
        .write("s.json", json!({"policy": "p.json", "tests": [{"id": "owner", "steps": steps}]}).to_string());
    let ran = server.scratch.run(&["test", "-f", "s.json"]);
    assert_eq!(ran.code, Some(0), "{ran:?}");
}

#[test]
fn a_risk_classification_is_compared_in_any_letter_case() {
    for (source, given) in [("'high'", "HIGH"), ("\"High\"", "high"), ("'High'", "High")] {
        let case = case(&format!("context.risk_classification != {source}"));
        let is_blocked = |class: &str| {
            let context = serde_json::from_value(json!({"risk_classification": class})).unwrap();
            case.0.evaluate(&super::behavior(&taking(json!({}))), &context).unwrap().blocked
        };
        assert!(is_blocked(given) && !is_blocked("minimal"), "{source}");
    }
}
