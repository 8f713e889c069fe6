//! The commands for path policies.

use serde_json::{Value, json};

use crate::support::{
    Scratch, Server, json_lines, policy, repository, secret_read, send, step, taint_policy, with,
};

fn example() -> String {
    repository("examples/leak.jsonl").to_str().unwrap().into()
}

#[test]
fn validate_points_at_the_line_and_suggests() {
    let scratch = Scratch::new();
    let head = "- name: p\n  scope: step_execution\n";
    for (rest, wanted) in [
        (
            "  rule_type: step_require_gate",
            "3:14: policy \"p\": unknown rule `step_require_gate` (did you mean `step_requires_gate`?)",
        ),
        (
            "  rule_type: current_is\n  params: {step_type: step.exe}",
            "4:23: policy \"p\": unknown step type `step.exe` (did you mean `step.exec`?)",
        ),
        (
            "  rule_type: current_is\n  params: {steptype: step.exec}",
            "4:12: policy \"p\": unknown parameter `steptype` (did you mean `step_type`?)",
        ),
        (
            "  rule_type: current_is\n  severty: high",
            "4:3: policy \"p\": unknown key `severty` (did you mean `severity`?)",
        ),
        ("  rule_type: current_is", "needs the parameter `step_type`"),
        (
            "  rule_type: execution_max_steps\n  params: {step_type: step.exec, max_steps: '3'}",
            "`max_steps` must be a whole number, not \"3\"",
        ),
        (
            "  rule_type: step_requires_gate\n  params: {target_step_types: step.exec}",
            "`target_step_types` must be a list",
        ),
        ("  rule_type: pii_in_request\n  params: {patterns: []}", "`patterns` must not be empty"),
        ("  rule_type: pii_in_request\n  params: {patterns: ['(a']}", "the pattern `(a` does not compile"),
        ("  rule_type: all_of\n  params: {conditions: []}", "`conditions` must not be empty"),
        (
            "  rule_type: working_hours_only\n  params: {start_hour: 9, end_hour: 17, timezone: Europe/Amsterdm}",
            "did you mean `Europe/Amsterdam`?",
        ),
        ("  rule_type: [", "invalid YAML"),
    ] {
        scratch.write("p.yaml", format!("{head}{rest}\n"));
        let ran = scratch.run(&["validate", "p.yaml"]);
        assert!(
            ran.code == Some(1) && ran.stdout.starts_with("error: p.yaml:") && ran.stdout.contains(wanted),
            "{ran:?}"
        );
    }
    let ran = scratch.run(&["serve", "--policies", "p.yaml", "--port", "0", "--grpc-port", "0"]);
    assert!(ran.code == Some(2) && ran.stderr.contains("p.yaml:"), "{ran:?}");
}

#[test]
fn validate_enforces_the_limits_on_a_file() {
    let scratch = Scratch::new();
    let nested = |depth| {
        let inner = (1..depth).fold(
            json!({"rule_type": "field_not_empty", "params": {"field": "a.b"}}),
            |inner, _| json!({"rule_type": "not", "params": {"condition": inner}}),
        );
        scratch.write("deep.json", json!([policy("not", json!({"condition": inner}))]).to_string());
        scratch.run(&["validate", "deep.json"])
    };
    assert_eq!(nested(32).code, Some(0));
    assert!(nested(33).stdout.contains("more than 32 deep"));
    scratch.write("two.json", json!([taint_policy(), taint_policy()]).to_string());
    assert!(scratch.run(&["validate", "two.json", "--max-policies", "1"]).stdout.contains("limit of 1 "));
    assert!(
        scratch
            .run(&["validate", "two.json", "--max-policy-file-bytes", "99"])
            .stdout
            .contains("limit of 99 bytes")
    );
    scratch.write("empty.yaml", "# nothing\n");
    assert!(
        scratch
            .run(&["validate", "empty.yaml", "missing.yaml"])
            .stdout
            .contains("empty.yaml:1:1: the file is empty")
    );
}

#[test]
fn validate_warns_of_policies_that_cannot_mean_what_they_say() {
    let scratch = Scratch::new();
    let current = json!({"rule_type": "current_is", "params": {"step_type": "step.message", "verb": "POST"}});
    let policies = json!([
        policy("all_of", json!({"conditions": [current]})),
        with(policy("field_not_empty", json!({"field": "reason"})), json!({"severity": null})),
        policy("step_requires_gate", json!({"target_step_types": ["step.exec"], "target_verb": "DELETE"})),
    ]);
    scratch.write("set/p.json", policies.to_string());
    let ran = scratch.run(&["validate", "set"]);
    assert_eq!(ran.code, Some(0));
    for wanted in [
        "every step other than step.message/POST violates",
        "write `properties.reason` or `input.reason`",
        "no step can violate",
        "`severity` is blank",
    ] {
        assert!(ran.stdout.contains(wanted), "{ran:?}");
    }
    assert_eq!(scratch.run(&["validate", "--strict", "set"]).code, Some(1));
    assert_eq!(
        scratch.run(&["validate", "--strict", repository("packs/starter.yaml").to_str().unwrap()]).code,
        Some(0)
    );
}

#[test]
fn evaluate_explains_one_step_at_its_own_time() {
    let scratch = Scratch::new();
    let hours = policy(
        "working_hours_only",
        json!({"start_hour": 9, "end_hour": 17, "timezone": "Europe/Amsterdam"}),
    );
    scratch.write("p.json", json!([hours, taint_policy()]).to_string());
    scratch.write("past.jsonl", secret_read().to_string());
    let at = |time: &str, more: &[&str]| {
        scratch.write("step.json", with(send(), json!({"timestamp": time})).to_string());
        scratch.run(&[&["evaluate", "step.json", "--policies", "p.json"], more].concat())
    };
    assert_eq!(at("2026-07-01T07:00:00", &[]).code, Some(0));
    let winter = at("2026-01-01T07:00:00", &[]);
    assert!(
        winter.code == Some(1) && winter.stdout.contains("it is 08:00 in Europe/Amsterdam"),
        "{winter:?}"
    );
    let tainted: Value =
        serde_json::from_str(&at("2026-07-01T07:00:00", &["--history", "past.jsonl", "--json"]).stdout)
            .unwrap();
    assert_eq!(tainted["policies"][1]["violation_details"]["step_name"], "read_secret");
}

#[tokio::test]
async fn replay_blocks_the_examples_second_send_offline_and_against_a_service() {
    let server = Server::start(Scratch::new(), &[], &[]).await;
    let offline = server.scratch.run(&["replay", &example(), "--pack", "starter", "--json"]);
    let rows = json_lines(&offline.stdout);
    let actions: Vec<_> = rows.iter().map(|row| row["action"].as_str().unwrap()).collect();
    assert_eq!((offline.code, actions), (Some(0), vec!["allow", "allow", "allow", "allow", "block"]));
    assert_eq!(
        (&rows[4]["step"], &rows[4]["policies"][0]["violation_details"]["step"]),
        (&json!(null), &json!(3))
    );
    assert_eq!(
        json_lines(&server.scratch.run(&["replay", &example(), "--server", &server.grpc, "--json"]).stdout),
        rows
    );

    let table = server.scratch.run(&["replay", &example(), "--fail-on-block"]);
    assert_eq!(table.code, Some(1));
    assert!(
        std::fs::read_to_string(repository("README.md")).unwrap().contains(&table.stdout),
        "{}",
        table.stdout
    );
}

#[test]
fn files_are_read_as_people_save_them() {
    let scratch = Scratch::new();
    let utf16 = |text: String| {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()
    };
    scratch.write("p.json", utf16(format!("\r\n{:#}\r\n", json!([taint_policy()])).replace('\n', "\r\n")));
    for trace in [
        utf16(format!("{}\r\n\r\n{}\r\n", secret_read(), send())),
        format!("\u{feff}{}\r \r{}", secret_read(), send()).into(),
    ] {
        scratch.write("trace.jsonl", trace);
        let rows =
            json_lines(&scratch.run(&["replay", "trace.jsonl", "--policies", "p.json", "--json"]).stdout);
        assert_eq!((&rows[1]["line"], &rows[1]["action"]), (&json!(3), &json!("block")));
    }
}

#[tokio::test]
async fn a_bad_line_is_named_before_anything_is_recorded() {
    let server = Server::with_policies(json!([taint_policy()]), &[]).await;
    server.scratch.write("trace.jsonl", format!("{}\n{}\n", secret_read(), step("step.exec GET", json!({}))));
    let ran = server.scratch.run(&["replay", "trace.jsonl", "--server", &server.grpc]);
    assert_eq!(
        (ran.code, ran.stderr.as_str()),
        (Some(2), "error: trace.jsonl:2: verb: step.exec takes no verb\n")
    );
    assert_eq!(server.evaluate(send()).await["action"], "allow");
}

#[test]
fn a_trace_that_is_empty_or_an_array_is_refused_with_the_form_to_use() {
    let (scratch, array) = (Scratch::new(), json!([secret_read(), send()]));
    for (trace, said) in [
        (String::new(), "trace.json holds no steps"),
        (" \r\n\n".into(), "trace.json holds no steps"),
        (array.to_string(), "trace.json:1: write one JSON object a line (JSONL)"),
        (format!("\n {array:#}"), "trace.json:2: write one JSON object a line (JSONL)"),
    ] {
        scratch.write("trace.json", trace);
        let ran = scratch.run(&["replay", "trace.json"]);
        assert!(ran.code == Some(2) && ran.stdout.is_empty() && ran.stderr.contains(said), "{ran:?}");
    }
    assert_eq!(scratch.run(&["replay", "-", "--json"]).code, Some(2));
}

#[test]
fn the_help_says_that_a_shadow_may_be_a_url() {
    let help = Scratch::new().run(&["serve", "--help"]).stdout;
    assert!(help.split_whitespace().collect::<Vec<_>>().join(" ").contains("a URL or pack:NAME"), "{help}");
}

#[test]
fn an_agents_text_cannot_steer_the_terminal() {
    let scratch = Scratch::new();
    scratch.write(
        "trace.jsonl",
        with(secret_read(), json!({"step_name": "\u{1b}[2J"})).to_string() + "\n" + &send().to_string(),
    );
    let table = scratch.run(&["replay", "trace.jsonl"]).stdout;
    assert!(!table.contains('\u{1b}') && table.matches("\\u{1b}[2J").count() == 2, "{table}");
}

#[test]
fn every_rule_is_documented_and_its_example_loads() {
    let scratch = Scratch::new();
    let rules: Vec<Value> = serde_json::from_str(&scratch.run(&["rules", "--json"]).stdout).unwrap();
    let schema: Value = serde_json::from_str(&scratch.run(&["schema"]).stdout).unwrap();
    let manual = std::fs::read_to_string(repository("docs/rules.md")).unwrap();
    assert!(rules.len() >= 27);
    for rule in &rules {
        let name = rule["name"].as_str().unwrap();
        assert!(manual.contains(&format!("`{name}`")) && schema.to_string().contains(name), "{name}");
    }
    let examples: Value = rules
        .iter()
        .map(|rule| policy(rule["name"].as_str().unwrap(), rule["example_params"].clone()))
        .collect();
    scratch.write("examples.json", examples.to_string());
    assert_eq!(scratch.run(&["validate", "examples.json"]).code, Some(0));
    assert!(scratch.run(&["rules", "usage_budget"]).stdout.contains("include_intended"));
    assert!(scratch.run(&["rules", "usage_bugdet"]).stderr.contains("did you mean `usage_budget`?"));
}
