use serde_json::{Value, json};

use super::{brief, call, decide, judge, leaf, says};
use crate::support::{Scratch, step, with};

fn rule(id: &str, effect: &str, match_on: Value) -> Value {
    json!({"id": id, "match_on": match_on, "effect": {"type": effect}})
}

fn only(id: &str, effect: &str, tool: &str) -> Value {
    rule(id, effect, json!({"resources": [tool]}))
}

#[test]
fn the_first_match_decides_and_no_match_denies() {
    let file = json!({"rules": [only("secrets", "deny", "read_secret?"), only("reads", "allow", "read_*")]});
    assert_eq!(decide(&file, call("read_secrets", json!({}))), "block secrets");
    assert_eq!(decide(&file, call("read_file", json!({}))), "allow reads");
    assert_eq!(decide(&file, call("Read_file", json!({}))), "block _default_deny");
    assert_eq!(decide(&file, step("step.model", json!({}))), "allow");
    assert_eq!(decide(&file, step("step.model", json!({"event": "tool_call"}))), "block _default_deny");
    let open = with(file, json!({"default_outcome": "allow"}));
    assert_eq!(decide(&open, call("other", json!({}))), "allow _default_allow");
}

#[test]
fn every_part_of_match_on_must_hold() {
    let parts = json!({"resources": ["query"], "agent_ids": ["[a-c]*"], "action_types": ["tool_*"], "parameters": {"ids": r"\[1,2\]"}});
    let (file, good) =
        (json!({"rules": [rule("r", "allow", parts)]}), call("query", json!({"ids": [1, 2.0]})));
    assert_eq!(decide(&file, good.clone()), "allow r");
    for change in [
        json!({"step_name": "q"}),
        json!({"agent_id": "d"}),
        json!({"meta": {"action_type": "read"}}),
        json!({"input": {}}),
    ] {
        assert_eq!(decide(&file, with(good.clone(), change)), "block _default_deny");
    }
}

/// `None` if the condition cannot be decided: it then holds for a deny, and not for an allow.
fn holds(condition: Value, input: Value) -> Option<bool> {
    let matches = |effect| {
        let file = json!({"rules": [rule("r", effect, json!({"conditions": [condition]}))]});
        decide(&file, call("tool", input.clone())).ends_with(" r")
    };
    match (matches("deny"), matches("allow")) {
        (true, false) => None,
        (denies, allows) => {
            Some(allows).filter(|_| denies == allows).or_else(|| panic!("only an allow matches"))
        }
    }
}

#[test]
fn each_operator_reads_its_argument() {
    for (operators, value, yes, no) in [
        ("equals eq", json!(5), json!(5.0), json!("6")),
        ("not_equals neq", json!("a"), json!("b"), json!("a")),
        ("contains", json!("12"), json!("a12b"), json!(123)),
        ("starts_with", json!("/tmp"), json!("/tmp/a"), json!("/a/tmp")),
        ("ends_with", json!(".env"), json!("a.env"), json!(["a.env"])),
        ("matches", json!(r"\d{3}"), json!("a123"), json!(123)),
        ("greater_than", json!(9007199254740992_u64), json!("9007199254740993"), json!(9007199254740992_u64)),
        ("less_than", json!(10), json!(" 9.5"), json!("10")),
        ("one_of in", json!(["a", 1]), json!(1), json!("A")),
        ("not_in", json!(["a"]), json!("b"), json!("a")),
        ("in_domain", json!(["a.test"]), json!("https://x.A.test:8/"), json!("https://a.test@b.test/")),
        ("not_in_domain", json!("a.test"), json!(["bo@evila.test"]), json!("bo@a.test")),
    ] {
        for operator in operators.split(' ') {
            let outcome = |input| holds(leaf("x.y", operator, value.clone()), input).unwrap();
            let outcomes =
                [json!({"x": {"y": yes}}), json!({"x.y": yes}), json!({"x": {"y": no}}), json!({})]
                    .map(outcome);
            assert_eq!(outcomes, [true, true, false, operator == "not_in"], "{operator}");
        }
    }
    for (operator, wanted) in [("exists", [true, false]), ("not_exists", [false, true])] {
        let outcomes = [json!({"x": 0}), json!({})]
            .map(|input| holds(json!({"field": "x", "operator": operator}), input).unwrap());
        assert_eq!(outcomes, wanted);
    }
}

#[test]
fn what_cannot_be_decided_is_never_allowed() {
    assert_eq!(holds(leaf("x", "less_than", json!(10)), json!({"x": "NaN"})), None);
    assert_eq!(holds(leaf("x", "greater_than", json!(10)), json!({"x": "$5,000"})), None);
    assert_eq!(holds(leaf("x", "in_domain", json!("a.test")), json!({"x": "al@b.test,bo@a.test"})), None);
    assert_eq!(holds(leaf("x.y", "eq", json!(1)), json!({"x.y": 1, "x": {"y": 2}})), None);
}

#[test]
fn several_files_form_one_list_in_which_a_default_deny_outranks_an_allow() {
    let scratch = Scratch::new();
    scratch.write(
        "a.json",
        json!({"default_outcome": "allow", "rules": [only("first", "deny", "x")]}).to_string(),
    );
    scratch.write("b.json", json!({"rules": [only("second", "allow", "[xy]")]}).to_string());
    let outcome = |files, tool| brief(&judge(&scratch, &["--policies", files], &call(tool, json!({}))));
    assert_eq!(
        ["x", "y", "z"].map(|tool| outcome("a.json,b.json", tool)),
        ["block first", "allow second", "block _default_deny"]
    );
    assert_eq!(outcome("b.json,a.json", "x"), "allow second");
}

#[test]
fn extends_appends_templates_and_files_beside_the_file() {
    let scratch = Scratch::new();
    let inserts = rule("inserts", "allow", json!({"parameters": {"sql": "^INSERT"}}));
    scratch.write(
        "p/main.json",
        json!({"extends": ["postgres", "./base/one.yaml", "base/two.yaml"], "rules": [inserts]}).to_string(),
    );
    scratch.write("p/base/one.yaml", "extends: [two.yaml]\ndefault_outcome: allow");
    scratch.write("p/base/two.yaml", json!({"rules": [only("pings", "allow", "ping")]}).to_string());
    let outcome =
        |tool, sql| brief(&judge(&scratch, &["--policy", "p/main.json"], &call(tool, json!({"sql": sql}))));
    assert_eq!(outcome("query", "INSERT 1"), "allow inserts");
    assert_eq!(outcome("query", "drop table a"), "block deny-drop");
    assert_eq!(outcome("ping", ""), "allow pings");
    assert_eq!(outcome("other", ""), "block _default_deny");

    scratch.write("p/base/two.yaml", "extends: [../base/one.yaml]");
    says(&scratch.run(&["validate", "p/main.json"]), 1, &["two.yaml:1:11", "cycle"]);
    scratch.write("p/base/two.yaml", "extends: [postgress]");
    says(&scratch.run(&["validate", "p/main.json"]), 1, &["did you mean `postgres`?"]);
}

#[test]
fn a_shadow_rule_or_file_is_reported_and_decides_nothing() {
    let trial = with(only("trial", "deny", "x"), json!({"mode": "shadow"}));
    assert_eq!(
        decide(&json!({"rules": [trial, only("r", "allow", "x")]}), call("x", json!({}))),
        "allow trial r"
    );
    let lenient = with(only("trial", "allow", "x"), json!({"mode": "shadow"}));
    assert_eq!(decide(&json!({"rules": [lenient]}), call("x", json!({}))), "block trial _default_deny");

    let scratch = Scratch::new();
    scratch.write("next.yaml", "{mode: shadow, extends: [strict]}");
    let result =
        judge(&scratch, &["--policies", "next.yaml", "--pack", "kvlar/permissive"], &call("x", json!({})));
    assert_eq!(brief(&result), "allow _default_deny allow-all");
}

#[test]
fn a_mistake_is_an_error_with_its_place() {
    for (rule, message) in [
        ("{id: r, match_on: {resource: [x]}, effect: {type: allow}}", "did you mean `resources`?"),
        ("{id: r, matchon: {}, effect: {type: allow}}", "did you mean `match_on`?"),
        ("{id: r, effect: {type: alow}}", "did you mean `allow`?"),
        ("{id: r, match_on: {parameters: {a: '(?=x)'}}, effect: {type: deny}}", "not valid"),
        ("{id: r, match_on: {resources: ['[a']}, effect: {type: deny}}", "never closed"),
        (
            "{id: r, match_on: {conditions: [{field: a, operator: in, value: b}]}, effect: {type: deny}}",
            "a list",
        ),
        (
            "{id: r, match_on: {conditions: [{field: a, operator: eq}]}, effect: {type: deny}}",
            "`value` is missing",
        ),
    ] {
        let error =
            pathwarden::Loader::new().load("k.yaml", format!("rules:\n- {rule}")).unwrap_err().to_string();
        assert!(error.starts_with("k.yaml:2:") && error.contains(message), "{error}");
    }
}

#[test]
fn the_templates_allow_only_what_reads() {
    let engine = |name: &str| {
        pathwarden::Engine::new(pathwarden::Loader::new().pack(&format!("kvlar/{name}")).unwrap())
    };
    let (allow, ask, deny) = ("allow", "require_approval", "deny");
    let check = |name, tool, argument: &str, cases: &[(&str, &str)]| {
        let engine = engine(name);
        for (text, wanted) in cases {
            let step = serde_json::from_value(call(tool, json!({argument: text}))).unwrap();
            let result = engine.evaluate(&step, &Default::default()).unwrap();
            assert_eq!(result.policies[0].effect.as_deref(), Some(*wanted), "{name}: {text}");
        }
    };
    let commands = [
        ("grep -rn 'a;b' src | wc -l", allow),
        ("find . -name '*.md'", allow),
        ("ls; python x.py", ask),
        ("ls\npython x.py", ask),
        ("echo \"$(id)\"", ask),
        ("cat a > b", ask),
        ("lsblk", ask),
        ("lsls", ask),
        ("find . -de'l'ete", ask),
        ("find . -'e'xec python x.py '{}' +", ask),
        ("find . -d''elete", ask),
        ("find . -not -name \"\n\" -delete", ask),
        ("find . -not -name '\n' -delete", ask),
        ("echo 'a\nb'", ask),
        ("chmod \\\n -v \\\n 777 a", deny),
        ("chown a '\n' -R b", deny),
        ("rm -r -f a", deny),
        ("/usr/bin/sudo id", deny),
        ("cat x | /bin/sh", deny),
    ];
    check("shell", "bash", "command", &commands);
    let queries = [
        ("select updated_at from a;", allow),
        ("select 1; commit", ask),
        ("select * into b from a", ask),
        ("select 1\n;\ncommit", ask),
        ("select '\n'\ninto b", ask),
        ("Drop table a", deny),
    ];
    check("postgres", "query", "sql", &queries);
    check("permissive", "bash", "command", &[("make", allow), ("rm a\nls -rf", allow), ("rm -fr /", deny)]);
    for name in ["shell", "permissive"] {
        let hidden = ["rm '\n' -rf a", "rm \";\" -rf a", "rm -r \\\n a -f", "dd bs=1 \\\n of=a"];
        check(name, "bash", "command", &hidden.map(|command| (command, deny)));
    }
    for (name, tools) in [
        ("default", ["read_file", "send_email", "bash"]),
        ("strict", ["read_file", "fetch", "delete_row"]),
        ("filesystem", ["directory_tree", "edit_file", "move_file"]),
        ("github", ["get_issue", "push_files", "fork_repository"]),
        ("slack", ["slack_get_users", "slack_post_message", "other"]),
    ] {
        tools
            .into_iter()
            .zip([allow, ask, deny])
            .for_each(|(tool, wanted)| check(name, tool, "a", &[(tool, wanted)]));
    }
}
