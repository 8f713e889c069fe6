//! `replay`, `evaluate` and `test`.

use serde_json::{Value, json};

use super::{
    current, earlier_taint, exec_needs_gate, human_gate, lines, no_message_after_exec, plain, policy,
    registration_needs, scratch_with, stdout, verdicts,
};
use crate::support::{Ran, Server, json_lines, violated, with};

fn replay(policies: Value, trace: &[Value], flags: &[&str]) -> Ran {
    let scratch = scratch_with(policies);
    scratch.write("trace.jsonl", lines(trace));
    scratch.run(&[&["replay", "trace.jsonl", "--policies", "p.json"], flags].concat())
}

/// Replays offline and against a service, which must agree.
async fn replayed(policies: Value, trace: &[Value]) -> Vec<String> {
    let server = Server::with_policies(policies.clone(), &[]).await;
    server.scratch.write("trace.jsonl", lines(trace));
    let remote = verdicts(server.scratch.run(&["replay", "trace.jsonl", "--json", "--server", &server.grpc]));
    assert_eq!(verdicts(replay(policies, trace, &["--json"])), remote);
    remote
}

/// The policies that `step` violates after `history`.
fn evaluate(policies: Value, history: &[Value], step: Value) -> Vec<String> {
    let scratch = scratch_with(policies);
    scratch.write("history.jsonl", lines(history));
    scratch.write("step.json", step.to_string());
    let ran = scratch.run(&[
        "evaluate",
        "step.json",
        "--policies",
        "p.json",
        "--history",
        "history.jsonl",
        "--json",
    ]);
    let result: Value = serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"));
    assert_eq!(ran.code, Some((result["blocked"] == true).into()));
    violated(&result).into_iter().map(String::from).collect()
}

/// `step` as the step log shows it.
fn logged(step: Value, seq: u32, action: &str, output: Value) -> Value {
    with(step, json!({"seq": seq, "meta": {"kyvvu.eval": {"action": action}}, "output": output}))
}

#[tokio::test]
async fn blocked_and_failed_steps_count_against_the_agent_and_never_for_it() {
    let trace = [
        plain("task.start"),
        plain("step.exec"),
        plain("step.message POST"),
        human_gate(json!({"decision": "pass", "status": "failed"})),
        plain("step.exec"),
        human_gate(json!({"decision": "pass"})),
        plain("step.exec"),
    ];
    let policies = json!([exec_needs_gate(), no_message_after_exec()]);
    let expected = ["allow 1", "block 2*", "block 3*", "allow 4*", "block 5*", "allow 6", "allow 7"];
    assert_eq!(replayed(policies.clone(), &trace).await, expected);
    let table = replay(policies, &trace, &["--fail-on-block"]);
    assert_eq!(table.code, Some(1));
    assert!(
        table.stdout.contains("block (an attempt)")
            && table.stdout.ends_with("4 allowed, 0 warned, 3 blocked\n")
    );
}

#[tokio::test]
async fn a_registration_in_a_trace_bars_its_agent_until_one_passes() {
    let trace = [
        json!({"agent_data": {"agent_id": "a"}}),
        plain("task.start"),
        plain("step.model"),
        json!({"agent_data": {"purpose": "Sorts mail"}, "context": {"agent_id": "a"}}),
        plain("step.model"),
    ];
    let policies = json!([registration_needs("purpose")]);
    assert_eq!(
        replayed(policies.clone(), &trace).await,
        ["block null", "allow 1", "block 2*", "allow null", "allow 3"]
    );
    assert_eq!(evaluate(policies, &trace[..1], plain("step.model")), ["has purpose"]);
}

#[tokio::test]
async fn a_blocked_start_or_end_is_recorded_and_a_finished_id_can_be_used_again() {
    let only_models = policy("models", "current_is", json!({"kind": "step.model"}));
    let numbered_start = current("task.start", json!({"seq": 1}));
    let trace =
        [plain("task.start"), plain("step.model"), plain("task.end"), plain("task.start"), numbered_start];
    assert_eq!(
        replayed(json!([only_models]), &trace).await,
        ["block 1", "allow 2", "block 3", "block 1", "block 1"]
    );
}

#[test]
fn a_trace_that_a_service_would_refuse_says_so() {
    for (trace, line, why) in [
        (vec![plain("step.model")], 1, "record its task.start first"),
        (vec![plain("task.start"), plain("task.start")], 2, "started already"),
        (vec![plain("task.start"), plain("task.end"), plain("step.model")], 3, "has been recorded"),
    ] {
        let ran = replay(json!([exec_needs_gate()]), &trace, &[]);
        assert_eq!(ran.code, Some(2));
        let place = format!(r#"trace.jsonl:{line}: a service refuses this step of agent "a" in task "t""#);
        assert!(ran.stderr.contains(&place) && ran.stderr.contains(why), "{ran:?}");
    }
}

#[test]
fn a_step_log_replays_by_the_line_and_by_the_batch() {
    let blocked = json!({"status": "blocked", "error": "gated"});
    let steps = [
        current("task.start", json!({"seq": 1, "aag_version": "1"})),
        logged(plain("step.exec"), 2, "block", blocked),
        logged(plain("step.message POST"), 3, "allow", json!({"status": "abandoned"})),
        current("task.end", json!({"seq": 4})),
    ];
    let bare = steps.clone().map(|mut step| {
        step.as_object_mut().unwrap().retain(|key, _| !["agent_id", "task_id"].contains(&key.as_str()));
        step
    });
    let incident = json!({"enforcement_point": "step_execution", "kind": "step.exec", "violations": []});
    let batch = [incident, json!({"agent_id": "a", "task_id": "t", "steps": bare})];
    for trace in [&steps[..], &batch] {
        let under = |policy| verdicts(replay(json!([policy]), trace, &["--json"]));
        assert_eq!(under(no_message_after_exec()), ["allow 1", "allow 2*", "block 3*", "allow 4"]);
        assert_eq!(under(earlier_taint()), ["allow 1", "allow 2*", "allow 3*", "allow 4"]);
    }
    let broken =
        replay(json!([]), &[json!({"agent_id": "a", "task_id": "t", "steps": [{"kind": "x"}]})], &[]);
    assert!(broken.stderr.contains("trace.jsonl:1: steps[0].kind"), "{broken:?}");
}

#[test]
fn a_logged_step_keeps_the_meaning_that_the_log_leaves_out() {
    let hidden = json!({"redacted": true, "keys": ["status"], "length": 3, "decision": "pass"});
    let gate = |action| [logged(human_gate(Value::Null), 2, action, hidden.clone())];
    assert_eq!(evaluate(json!([exec_needs_gate()]), &gate("block"), plain("step.exec")), ["gated"]);
    assert!(evaluate(json!([exec_needs_gate()]), &gate("allow"), plain("step.exec")).is_empty());

    let has_command = json!({"rule_type": "field_not_empty", "params": {"field": "properties.command"}});
    let no_command = policy("no command", "not", json!({"condition": has_command}));
    let proxied = current("step.exec", json!({"seq": 2, "properties": {"exec": {"command": "make"}}}));
    assert_eq!(
        verdicts(replay(json!([no_command]), &[plain("task.start"), proxied], &["--json"]))[1],
        "block 2*"
    );
}

#[test]
fn a_question_or_a_history_needs_no_start() {
    let gated = || json!([exec_needs_gate()]);
    assert_eq!(evaluate(gated(), &[], plain("step.exec")), ["gated"]);
    let passed = [human_gate(json!({"decision": "pass"}))];
    assert!(evaluate(gated(), &passed, plain("step.exec")).is_empty());
    assert!(evaluate(gated(), &[], plain("task.start")).is_empty());
}

#[test]
fn with_no_policy_only_a_current_step_is_blocked() {
    assert_eq!(evaluate(json!([]), &[], plain("step.model")), ["no_policies_available"]);
    assert!(evaluate(json!([]), &[], crate::support::send()).is_empty());
    let rows =
        json_lines(&stdout(replay(json!([]), &[plain("task.start"), plain("step.model")], &["--json"])));
    assert_eq!(
        json!([rows[1]["kind"], rows[1]["verb"], rows[1]["blocked"]]),
        json!(["step.model", null, true])
    );
}

#[test]
fn a_suite_takes_current_steps() {
    let scratch =
        scratch_with(json!([exec_needs_gate(), no_message_after_exec(), registration_needs("purpose")]));
    let suite = "
policy: p.json
tests:
  - {id: one-step, evaluate: {kind: step.exec}, violated: [gated]}
  - id: asking-is-no-attempt
    steps:
      - {evaluate: {kind: step.exec}, expect: block}
      - {evaluate: {kind: step.message, verb: POST}, expect: allow}
  - id: a-block-is-an-attempt
    steps:
      - record: {kind: task.start, seq: 1, aag_version: '1'}
      - {hold: {kind: step.exec}, expect: block}
      - {evaluate: {kind: step.message, verb: POST}, violated: [tainted], reason_contains: step 2}
      - end_task: test-task
      - {evaluate: {kind: step.message, verb: POST}, expect: allow}
  - id: a-failed-gate-opens-nothing
    steps:
      - run: {kind: step.gate, properties: {kind: human}, output: {decision: pass, status: failed}}
      - {evaluate: {kind: step.exec}, expect: block}
      - run: {kind: step.gate, properties: {kind: human}, output: {decision: pass}}
      - {evaluate: {kind: step.exec}, expect: allow}
  - id: the-default-agent-is-barred
    steps:
      - {register: {agent_id: mail}, expect: block}
      - {evaluate: {kind: step.model}, violated: [has purpose]}
  - id: a-named-agent-is-barred
    steps:
      - {register: {agent_id: mail}, expect: block}
      - {evaluate: {kind: step.model, agent_id: mail}, violated: [has purpose]}
  - id: a-block-in-the-setup
    steps:
      - run: {kind: step.exec}
      - {evaluate: {kind: step.model}, expect: allow}
";
    scratch.write("suite.yaml", suite);
    let ran = scratch.run(&["test", "-f", "suite.yaml"]);
    assert!(
        ran.stdout.starts_with("FAIL  a-block-in-the-setup") && ran.stdout.contains("no `expect` says so"),
        "{ran:?}"
    );
    assert!(ran.stdout.ends_with("6 passed, 1 failed, 7 in all\n"), "{ran:?}");
}
