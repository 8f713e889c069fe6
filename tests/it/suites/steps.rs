//! Cases of several steps.

use serde_json::json;

use super::{report, run, taint};
use crate::support::{policy, secret_read, send};

#[track_caller]
pub fn assert_passes(policies: &str, suite: &str) {
    let ran = run(policies, suite, &[]);
    assert_eq!(ran.code, Some(0), "{}{}", ran.stdout, ran.stderr);
}

#[test]
fn each_case_starts_afresh_and_a_task_can_end() {
    let (read, send) = (secret_read(), send());
    let suite = format!(
        "tests:
  - {{id: tainted, steps: [{{record: {read}}}, {{evaluate: {send}, expect: block}}]}}
  - {{id: fresh, evaluate: {send}, expect: allow, violated: []}}
  - {{id: only-asked, steps: [{{evaluate: {read}}}, {{evaluate: {send}, expect: allow}}]}}
  - {{id: ended, steps: [{{run: {read}}}, {{end_task: t}}, {{evaluate: {send}, expect: allow}}]}}"
    );
    assert_passes(&taint(), &suite);
}

#[test]
fn the_clock_is_set_and_advanced() {
    let policies = json!([
        policy(
            "cross_execution_rate_limit",
            json!({"step_type": "step.exec", "max_count": 2, "window_minutes": 60})
        ),
        policy("working_hours_only", json!({"start_hour": 9, "end_hour": 17})),
    ]);
    let suite = "tests:
  - id: window
    steps:
      - {run: &exec {step_type: step.exec}, repeat: 2}
      - advance: 59m
      - {evaluate: *exec, violated: [cross_execution_rate_limit]}
      - advance: 1m1s
      - {evaluate: *exec, expect: allow}
  - id: hours
    at: 2026-04-23T03:00:00Z
    steps:
      - {evaluate: *exec, violated: [working_hours_only]}
      - at: 2026-04-23T16:59:00Z
      - {evaluate: *exec, expect: allow}
      - {evaluate: *exec, at: '2026-04-23T16:59:00-02:00', expect: block}";
    assert_passes(&policies.to_string(), suite);
}

#[test]
fn a_context_is_laid_over_that_of_the_case_and_the_suite() {
    let policies = json!([policy("step_name_in_allowlist", json!({"agent_field": "declared_tools"}))]);
    let suite = "context: {agent_allowed_tools: [a]}
tests:
  - {id: suite, action: {resource: b}, expect: deny}
  - id: case
    context: {agent_allowed_tools: [b]}
    steps:
      - {action: {resource: b}, expect: allow}
      - {action: {resource: b}, context: {user_id: u}, expect: allow}
      - {action: {resource: b}, context: {agent_allowed_tools: [c]}, expect: deny}";
    assert_passes(&policies.to_string(), suite);
}

#[test]
fn every_kind_of_expectation_can_fail() {
    let (read, send) = (secret_read(), send());
    let cases = [
        (format!("evaluate: {send}, expect: warn"), "expected warn, got deny (tainted_path_block: step 1"),
        (format!("evaluate: {send}, expect: require_approval"), "expected require_approval, got deny"),
        (format!("evaluate: {send}, violated: []"), "expected the violated policies to be []"),
        (format!("evaluate: {send}, expect: block, rule: other"), "expected the rule other"),
        (format!("evaluate: {read}, rule: tainted_path_block"), "expected the rule tainted_path_block"),
        (format!("evaluate: {send}, reason_contains: nope"), "expected a reason that contains \"nope\""),
        (format!("evaluate: {read}, obligation: {{}}"), "expected the obligation {}, got null"),
        (format!("record: {read}, redacted_output: {{}}"), "expected the redacted output {}, got null"),
        (format!("run: {send}"), "the step is blocked, and no `expect` says so"),
        ("approval: approve".into(), "the call was refused: no earlier step has asked"),
    ];
    let case = |(step, _): &(String, _)| {
        format!("\n  - {{id: x, steps: [{{run: {read}, expect: allow}}, {{{step}}}]}}")
    };
    let report =
        report(&run(&taint(), &format!("tests:{}", cases.iter().map(case).collect::<String>()), &["--json"]));
    for (index, (_, wanted)) in cases.iter().enumerate() {
        let failure = report["results"][index]["failure_reason"].as_str().unwrap_or_default();
        assert!(failure.starts_with(&format!("step 2: {wanted}")), "{wanted}: {failure}");
    }
}
