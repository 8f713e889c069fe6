//! Tool policies and the inventory, on arguments that the tool will convert.

use serde_json::{Value, json};

use super::{before, brief, call, decide, judge, leaf};
use crate::support::{Scratch, policy, with};

fn rule(id: &str, effect: &str, condition: &Value) -> Value {
    json!({"id": id, "match_on": {"conditions": [condition]}, "effect": {"type": effect}})
}

/// Whether a rule that denies matches, and whether one that allows does.
const ALWAYS: [bool; 2] = [true, true];
const AMBIGUOUS: [bool; 2] = [true, false];
const NEVER: [bool; 2] = [false, false];

fn kvlar(match_on: &Value, x: &Value) -> [bool; 2] {
    ["deny", "allow"].map(|effect| {
        let file = json!({"rules": [{"id": "r", "match_on": match_on, "effect": {"type": effect}}]});
        decide(&file, call("tool", json!({"x": x}))).ends_with(" r")
    })
}

fn too_deep() -> Value {
    format!(r#"{{"pad": {}{}, "on": true}}"#, "[".repeat(150), "]".repeat(150)).into()
}

#[test]
fn a_kvlar_condition_restricts_on_any_reading_and_permits_on_the_exact_one() {
    for (field, operator, value, x, wanted) in [
        ("x", "eq", json!(true), json!("Yes"), AMBIGUOUS),
        ("x", "eq", json!(false), json!(0), AMBIGUOUS),
        ("x", "eq", json!(true), json!("yes please"), NEVER),
        ("x", "neq", json!(true), json!("on"), AMBIGUOUS),
        ("x", "neq", json!(true), json!("off"), ALWAYS),
        ("x", "eq", json!("1"), json!("1"), ALWAYS),
        ("x", "neq", json!("1"), json!("1"), NEVER),
        ("x", "in", json!([7, 2200]), json!(" 2_200.0"), AMBIGUOUS),
        ("x", "not_in", json!([["a", 2]]), json!(r#"["a", "2"]"#), AMBIGUOUS),
        ("x", "greater_than", json!(9007199254740992_u64), json!("9007199254740993.0"), AMBIGUOUS),
        ("x", "starts_with", json!("{"), json!("{}"), ALWAYS),
        ("x.on", "eq", json!(true), json!(r#"{"\u006fn": "t"}"#), AMBIGUOUS),
        ("x.0.to", "ends_with", json!(".test"), json!(r#"["{\"to\": \"a.test\"}"]"#), AMBIGUOUS),
        ("x.on", "exists", json!(null), json!(r#"{"on": 1, "n": NaN}"#), AMBIGUOUS),
        ("x.on", "not_exists", json!(null), json!(r#"{"on": 1}"#), AMBIGUOUS),
        ("x.on", "not_exists", json!(null), json!(r#"{"off": 1}"#), ALWAYS),
        ("x.on", "not_in", json!(["a"]), json!(r#"{"on": "a"}"#), AMBIGUOUS),
        ("x.on", "eq", json!(true), json!("{on: true}"), NEVER),
        ("x.on", "eq", json!(true), too_deep(), AMBIGUOUS),
        (
            "x",
            "in_domain",
            json!("a.test"),
            json!(r#"["al@a.test,a.test/\u002cspy\u0040b.test"]"#),
            AMBIGUOUS,
        ),
    ] {
        let condition = leaf(field, operator, value);
        assert_eq!(kvlar(&json!({"conditions": [condition]}), &x), wanted, "{condition} on {x}");
    }
}

#[test]
fn a_pattern_sees_each_reading() {
    for (pattern, x, wanted) in [
        ("^true$", json!("y"), AMBIGUOUS),
        ("^22$", json!("022"), AMBIGUOUS),
        (r#""wipe":true"#, json!(r#"{"wipe": 1}"#), AMBIGUOUS),
        ("/etc", json!(r#"["\u002fetc"]"#), AMBIGUOUS),
        ("^[^/]*$", json!(r#"["\u002fetc"]"#), AMBIGUOUS),
        ("^yes$", json!("yes"), ALWAYS),
        ("[^0-9]", json!(1), NEVER),
    ] {
        assert_eq!(kvlar(&json!({"parameters": {"x": pattern}}), &x), wanted, "{pattern} on {x}");
    }
}

#[test]
fn an_ambiguous_approval_hides_no_stricter_rule() {
    let (ask, hard) =
        (rule("ask", "require_approval", &leaf("x", "eq", json!(true))), leaf("x", "eq", json!("y")));
    let outcome = |rules: Value, x| decide(&json!({"rules": rules}), call("tool", json!({"x": x})));
    assert_eq!(outcome(json!([ask]), json!(true)), "block ask");
    assert_eq!(outcome(json!([ask]), json!("y")), "block ask _default_deny");
    assert_eq!(outcome(json!([ask, rule("no", "deny", &hard)]), json!("y")), "block ask no");
    assert_eq!(outcome(json!([ask, rule("ok", "allow", &hard)]), json!("y")), "block ask");
    let unless = rule("ask", "require_approval", &leaf("x", "neq", json!(true)));
    let forced = rule("no", "deny", &leaf("x", "eq", json!(true)));
    assert_eq!(outcome(json!([unless, forced]), json!("y")), "block ask no");
}

#[test]
fn an_openagentpolicy_condition_does_likewise_under_not() {
    for (condition, x, wanted) in [
        (leaf("x", "==", json!(true)), json!("1"), AMBIGUOUS),
        (leaf("x", "!=", json!("1")), json!("1"), NEVER),
        (leaf("x", "exists", json!(null)), json!("null"), AMBIGUOUS),
        (leaf("tool_args.x.on", "==", json!(null)), json!(r#"{"on": 1}"#), AMBIGUOUS),
        (leaf("x", "contains", json!(8)), json!(["08"]), AMBIGUOUS),
        (leaf("x", "contains", json!("safe")), json!(r#"["unsafe"]"#), AMBIGUOUS),
        (leaf("x", "contains", json!("safe")), json!(r#"["safe"]"#), ALWAYS),
        (leaf("tool_args", "regex", json!("secret")), json!(r#"["\u0073ecret"]"#), AMBIGUOUS),
    ] {
        let matches = |conditions: Value| {
            ["block", "allow"].map(|action| {
                let file = before("p", action, json!({"conditions": conditions}));
                decide(&file, call("tool", json!({"x": x}))).ends_with(" p")
            })
        };
        assert_eq!(matches(condition.clone()), wanted, "{condition} on {x}");
        assert_eq!(matches(json!({"not": condition})), [!wanted[1], !wanted[0]], "not {condition} on {x}");
    }
}

#[test]
fn only_the_exact_reading_lifts_a_default_block() {
    let dry = json!({"conditions": leaf("dry", "==", json!(true))});
    let mut cap = before("p", "modify_args", dry.clone());
    cap["action"]["set"] = json!({"rows": 5});
    for policy in [before("p", "allow", dry), cap] {
        let scratch = Scratch::new();
        scratch.write("p.json", policy.to_string());
        let config = json!({"policies": {"provider": "file", "path": "p.json"}, "enforcement": {"default_action": "block"}});
        scratch.write("oap.yaml", config.to_string());
        let blocks = [json!(true), json!("true")].map(|dry| {
            let result = judge(&scratch, &["--config", "oap.yaml"], &call("tool", json!({"dry": dry})));
            brief(&result).contains("_default_block")
        });
        assert_eq!(blocks, [false, true], "{policy}");
    }
}

#[test]
fn the_inventory_takes_properties_from_what_the_tool_will_get() {
    let secret = json!({"argument": "x", "labels": [{"value": "secret", "glob": "*.key"}]});
    for (property, x, wanted) in [
        (
            json!({"argument": "x", "take": "addresses"}),
            json!(r#"["a@b.test", "c@d.test"]"#),
            json!(["a@b.test", "c@d.test"]),
        ),
        (
            json!({"argument": "x.url", "take": "host"}),
            json!(r#"{"url": "https://b.test/"}"#),
            json!("b.test"),
        ),
        (json!({"argument": "x.url", "take": "host"}), too_deep(), json!("(no readable host)")),
        (json!({"argument": "x"}), json!(r#"["/etc"]"#), json!(["/etc"])),
        (json!({"argument": "flag"}), json!("yes"), json!(true)),
        (json!({"argument": "text"}), json!("[1]"), json!("[1]")),
        (secret.clone(), json!(r#"["a.txt", "b.key"]"#), json!("secret")),
        (with(secret.clone(), json!({"argument": "text"})), json!("{}"), json!(null)),
        (secret, json!("[draft] a.txt"), json!(null)),
    ] {
        let scratch = Scratch::new();
        let arguments = json!({"x": null, "flag": "boolean", "text": "string"});
        let tool = json!({"id": "tool", "arguments": arguments, "properties": {"data.own": property}});
        scratch.write("tools.json", json!({"tools": [tool]}).to_string());
        let has_it = policy("field_in_list", json!({"field": "data.own", "values": [wanted]}));
        scratch.write("p.json", json!([has_it]).to_string());
        let step = call("tool", json!({"x": x, "flag": x, "text": x}));
        let result = judge(&scratch, &["--policies", "p.json", "--inventory", "tools.json"], &step);
        assert_eq!(result["action"], "allow", "{property} of {x}");
    }
}
