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
