//! Suites about tool policies.

use super::steps::assert_passes;
use super::{report, run};
use crate::approvals::RULES;

#[test]
fn a_suite_in_kvlars_form_runs() {
    let rules = "
name: desk
rules:
  - {id: no-drop, match_on: {parameters: {sql: DROP}}, effect: {type: deny, reason: Tables stay}}
  - {id: ask, match_on: {action_types: [data_access]}, effect: {type: require_approval, reason: Ask first}}
  - {id: testers, match_on: {agent_ids: [test-agent], action_types: [tool_call]}, effect: {type: allow}}
  - {id: unreachable, match_on: {agent_ids: [test-agent], resources: [x]}, effect: {type: allow}}
";
    let suite = "tests:
  - {id: a, action: {resource: q, parameters: {sql: DROP x}}, expect: deny, rule: no-drop, reason_contains: stay}
  - {id: b, action: {resource: q, action_type: data_access}, expect: require_approval, rule: ask}
  - {id: c, description: by default, action: {resource: q}, expect: allow, rule: testers}
  - {id: d, action: {resource: q, agent_id: other}, expect: deny, rule: _default_deny}
  - {id: e, action: {resource: q, action_type: data_access}, expect: deny}";
    let report = report(&run(rules, suite, &["--json"]));
    assert_eq!([&report["passed"], &report["failed"]], [4, 1], "{report:#}");
    assert_eq!(
        [&report["results"][4]["actual"], &report["results"][4]["actual_rule"]],
        ["require_approval", "ask"]
    );
    assert_eq!(report["untriggered"], serde_json::json!(["unreachable"]));
}

#[test]
fn approvals_are_settled_and_expire_by_the_suites_clock() {
    let suite = "tests:
  - id: once
    steps:
      - {action: &pay {resource: pay}, expect: require_approval}
      - approval: approve
      - advance: 299s
      - {action: *pay, expect: allow}
      - {action: *pay, expect: require_approval}
  - id: late
    steps: [{action: *pay}, {approval: approve}, {advance: 5m}, {action: *pay, expect: require_approval}]
  - id: denied
    steps:
      - action: *pay
      - approval: deny
      - {action: *pay, expect: deny}
      - advance: 5m
      - {action: *pay, expect: require_approval}";
    assert_passes(RULES, suite);
}

#[test]
fn a_suite_may_name_a_template_and_an_inventory() {
    let scratch = crate::support::Scratch::new();
    let suite = "pack: [starter, kvlar/permissive]
inventory: tools.yaml
tests:
  - id: classified
    steps:
      - run: {step_name: read_file}
      - {evaluate: {step_type: step.message, verb: POST}, violated: [No sending after reading a secret]}";
    scratch.write("sub/a.test.yaml", suite);
    let tool =
        "{id: read_file, step_type: step.resource, verb: GET, properties: {data.classification: secret}}";
    scratch.write("sub/tools.yaml", format!("tools: [{tool}]"));
    scratch.write("plain.yaml", "tools: [{id: read_file}]");
    let ran = scratch.run(&["test", "-f", "sub/a.test.yaml"]);
    assert_eq!(ran.code, Some(0), "{ran:?}");
    assert_eq!(scratch.run(&["test", "-f", "sub/a.test.yaml", "--inventory", "plain.yaml"]).code, Some(1));
}

#[test]
fn an_obligation_is_expected_by_its_tool_and_its_input() {
    let rules = "policies:
  - {id: cap, trigger: {event: before_tool_call, tool_id: pay}, action: {type: modify_args, set: {limit: 5}}}";
    let suite = "tests:
  - {id: a, action: &pay {resource: pay, parameters: {to: ann}}, rule: cap, obligation: {input: {to: ann, limit: 5}}}
  - {id: b, action: *pay, obligation: {step_name: pay}}
  - {id: c, action: *pay, obligation: {input: {limit: 5}}}";
    let report = report(&run(rules, suite, &["--json"]));
    assert_eq!([0, 1, 2].map(|case| &report["results"][case]["passed"]), [true, true, false], "{report:#}");
}
