use serde_json::{Value, json};

use super::{brief, call, judge, loans, says};
use crate::support::{Scratch, policy, repository, step, with};

/// Asserts that the example inventory gives `step` this value, as a path policy sees it.
#[track_caller]
fn has(step: Value, field: &str, value: Value) {
    let scratch = Scratch::new();
    scratch.write(
        "p.json",
        json!([policy("field_in_list", json!({"field": field, "values": [value]}))]).to_string(),
    );
    let inventory = repository("examples/tools/inventory.yaml");
    let result =
        judge(&scratch, &["--policies", "p.json", "--inventory", inventory.to_str().unwrap()], &step);
    assert_eq!(result["action"], "allow", "{field} of {step} is not {value}");
}

#[test]
fn a_listed_tool_takes_on_its_type_and_properties() {
    let post = |url| call("http_post", json!({"url": url}));
    has(post("https://a.test@B.test:8/x"), "target.host", json!("b.test"));
    has(post(r"https://a.test\@b.test"), "target.host", json!("(no readable host)"));
    has(post("a.test"), "verb", json!("POST"));
    has(call("unlisted", json!({})), "step_type", json!("step.unknown"));
    has(step("step.exec", json!({"step_name": "http_post"})), "step_type", json!("step.exec"));

    let mail = |cc| call("send_email", json!({"to": "Al <al@example.com>; bo@mail.example.com", "cc": cc}));
    has(
        mail(json!(["c@d.test"])),
        "target.ids",
        json!(["al@example.com", "bo@mail.example.com", "c@d.test"]),
    );
    has(mail(json!(null)), "target.trust", json!("internal"));
    has(mail(json!(["c@example.com", "c@notexample.com"])), "target.trust", json!("external"));
    has(mail(json!("x://example.com/,spy@evil.test")), "target.trust", json!("external"));
    has(call("send_email", json!({"bcc": "c@d.test"})), "target.trust", json!("external"));
    has(call("send_email", json!({"recipient": "c@d.test"})), "target.trust", json!(null));
    has(call("send_email", json!({"to": []})), "target.trust", json!(null));
    has(mail(json!({"address": "c@d.test"})), "target.trust", json!("external"));
}

#[test]
fn a_label_survives_other_spellings_of_a_path() {
    for path in [
        json!("prod.env"),
        json!("a/.ENV/."),
        json!(".ssh/id"),
        json!("file:///p/prod%2Eenv"),
        json!("file:///p/prod.env#a"),
        json!("FILE:/p/prod.%65nv?a=b"),
        json!("https://a.test/p%2F.ssh%2Fid"),
        json!(r"C:\me\.ssh\id"),
        json!(["a", "b.env"]),
    ] {
        has(call("read_file", json!({"path": path})), "data.classification", json!("secret"));
    }
    has(call("read_file", json!({"path": "environment.md"})), "data.classification", json!(null));
}

#[test]
fn the_inventory_wins_over_the_caller_where_it_speaks() {
    let claims = json!({"properties": {"target": {"trust": "internal", "note": 1}, "data": {"classification": "pii"}}});
    has(with(call("http_post", json!({})), claims.clone()), "target.trust", json!("external"));
    has(with(call("http_post", json!({})), claims.clone()), "target.note", json!(1));
    has(with(call("read_file", json!({"path": "a"})), claims), "data.classification", json!("pii"));
    has(
        with(call("http_post", json!({})), json!({"properties": {"target": 1}})),
        "target.trust",
        json!("external"),
    );
}

#[test]
fn an_inventory_and_a_configuration_may_lie_among_the_policies() {
    let (scratch, directory) = (Scratch::new(), loans(""));
    let result = judge(
        &scratch,
        &["--policies", &directory, "--inventory", &directory],
        &call("approve_loan", json!({})),
    );
    assert_eq!(brief(&result), "block only_the_loan_agent");
    scratch.write("p/tools.yaml", "tools: []");
    says(&scratch.run(&["validate", "p"]), 0, &["warning:", "--inventory"]);
    says(
        &scratch.run(&["evaluate", "--tool", "t", "--policies", "p/tools.yaml"]),
        2,
        &["this is an inventory"],
    );
}

#[test]
fn validate_names_what_is_wrong() {
    let scratch = Scratch::new();
    says(&scratch.run(&["inventory", "validate", &loans("inventory.yaml")]), 0, &["tools: 3"]);
    for (tools, code, message) in [
        ("{id: a}, {id: a}", 1, "repeated"),
        ("{id: a, step_type: step.resource}", 1, "one of the verbs"),
        ("{id: a, step_type: task.end}", 1, "cannot be"),
        ("{id: a, arguments: {b: {sensitve: true}}}", 1, "did you mean `sensitive`?"),
        ("{id: a, arguments: {url: string}, properties: {h: {argument: uri}}}", 1, "did you mean `url`?"),
        ("{id: a, properties: {h: {argumnt: url, take: host}}}", 1, "did you mean `argument`?"),
        ("{id: a, owner: ops}", 0, "`owner` is ignored"),
    ] {
        scratch.write("i.yaml", format!("\ntools: [{tools}]"));
        says(&scratch.run(&["inventory", "validate", "i.yaml"]), code, &["i.yaml:2:", message]);
    }
}

#[test]
fn generate_drafts_an_inventory_that_loads_and_holds_no_value() {
    let lines = [
        json!({"event_type": "before_tool_call", "agent_id": "desk", "tool_id": "pay", "tool_args": {"sum": 5, "on": "hunter2"}}),
        json!({"event_type": "before_final_response", "tool_id": null}),
        json!({"resource": "pay", "parameters": {"sum": "5"}, "outcome": "denied"}),
        json!({"intended": step("step.resource GET", json!({"step_name": "read: all", "input": {"paths": []}}))}),
        json!({"agent_id": "b", "steps": [{"step_type": "step.exec", "step_name": "run"}]}),
        step("step.model", json!({"step_name": "chat"})),
    ];
    let scratch = Scratch::new();
    scratch.write("t.jsonl", lines.map(|line| line.to_string()).join("\n"));
    let generate =
        |output| scratch.run(&["inventory", "generate", "--traces", "t.jsonl", "--output", output]);
    says(&generate("i.json"), 0, &[]);
    let wanted = json!({"agents": [{"id": "a"}, {"id": "b"}, {"id": "desk"}], "tools": [
        {"id": "pay", "arguments": {"on": {"type": "string"}, "sum": {}}},
        {"id": "read: all", "step_type": "step.resource", "verb": "GET", "arguments": {"paths": {"type": "array"}}},
        {"id": "run", "step_type": "step.exec", "arguments": {}},
    ]});
    assert_eq!(
        serde_json::from_slice::<Value>(&std::fs::read(scratch.path("i.json")).unwrap()).unwrap(),
        wanted
    );
    says(&generate("i.yaml"), 0, &[]);
    says(&scratch.run(&["validate", "--strict", "i.yaml"]), 0, &["i.yaml: ok"]);
    scratch.write("i.yaml", "edited");
    says(&generate("i.yaml"), 2, &["--force"]);
    scratch.write("t.jsonl", "{}\n{broken");
    says(&generate("j.yaml"), 2, &["t.jsonl:2"]);
}
