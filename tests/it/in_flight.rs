//! Steps in flight count against a step, and never for it.

use pathwarden::{Behavior, Engine, EvalContext, Loader, Rule, RuleInfo, Rules, StepType, Verdict};
use serde_json::{Value, json};

use crate::support::{policy, secret_read, send, step, with};

fn engine(rule: &str, params: Value) -> Engine {
    let mut rules = Rules::default();
    rules.register::<AtMost<true>>(RuleInfo::new("at_most", "").required("limit", "")).unwrap();
    rules.register::<AtMost<false>>(RuleInfo::new("opaque", "").required("limit", "")).unwrap();
    Engine::new(
        Loader::with_rules(rules).load("test.json", json!([policy(rule, params)]).to_string()).unwrap(),
    )
}

/// Says whether the step was admitted.
fn hold(engine: &Engine, step: &Value) -> bool {
    !engine.hold(&mut serde_json::from_value(step.clone()).unwrap(), &EvalContext::default()).unwrap().blocked
}

fn gate() -> Value {
    step("step.gate", json!({"properties": {"guard": {"result": "pass"}}}))
}

#[derive(serde::Deserialize)]
struct AtMost<const IS_MONOTONIC: bool> {
    limit: usize,
}

impl<const IS_MONOTONIC: bool> Rule for AtMost<IS_MONOTONIC> {
    type State = usize;
    const MONOTONIC: bool = IS_MONOTONIC;

    fn observe(&self, count: &mut usize, _: &Behavior) {
        *count += 1;
    }

    fn check(&self, count: &usize, _: &Behavior, _: &EvalContext) -> Verdict {
        if *count < self.limit { Verdict::Pass } else { Verdict::Violated("too many".into()) }
    }
}

#[test]
fn a_gate_in_flight_opens_nothing_however_many_steps_are_beside_it() {
    let untainted =
        json!({"target_step_types": ["step.message"], "forbidden_predecessor_step_types": ["step.resource"]});
    let conditions = json!([
        {"rule_type": "step_not_after", "params": untainted},
        {"rule_type": "step_requires_gate", "params": {"target_step_types": ["step.message"]}},
    ]);
    for others in [0, 4, 5, 40] {
        let engine = engine("any_of", json!({"conditions": conditions}));
        assert!(hold(&engine, &gate()) && (0..others).all(|_| hold(&engine, &step("step.exec", json!({})))));
        assert!(hold(&engine, &secret_read()) && !hold(&engine, &send()), "beside {others}");
        engine.record(&serde_json::from_value(gate()).unwrap()).unwrap();
        assert!(hold(&engine, &send()), "beside {others}");
    }
}

#[test]
fn one_gate_serves_one_step_though_more_gates_are_in_flight() {
    let params = json!({"required_step_type": "step.gate", "target_step_types": ["step.message"]});
    let engine = engine("step_requires_dedicated_predecessor", params);
    engine.record(&serde_json::from_value(gate()).unwrap()).unwrap();
    assert_eq!((0..12).filter(|_| hold(&engine, &gate()) && hold(&engine, &send())).count(), 1);
}

#[test]
fn a_step_in_flight_breaks_no_run() {
    for limit in [2, 20] {
        let engine = engine(
            "max_consecutive_same_type",
            json!({"step_type": "step.message", "max_consecutive": limit}),
        );
        assert_eq!((0..30).filter(|_| hold(&engine, &gate()) && hold(&engine, &send())).count(), limit);
    }
}

#[test]
fn a_limit_admits_exactly_its_number() {
    let costly = with(send(), json!({"properties": {"cost": 1}}));
    for limit in [1, 6, 7, 25] {
        for (rule, params) in [
            ("execution_max_steps", json!({"step_type": "step.message", "max_steps": limit})),
            ("window_limit", json!({"step_type": "step.message", "limit": limit, "window_seconds": 600})),
            (
                "usage_budget",
                json!({"step_type": "step.message", "property_path": "cost", "budget": limit - 1}),
            ),
            ("at_most", json!({"limit": limit})),
        ] {
            let engine = engine(rule, params);
            assert_eq!((0..40).filter(|_| hold(&engine, &costly)).count(), limit, "{rule}");
        }
    }
}

#[test]
fn a_custom_rule_that_may_turn_either_way_is_undecided_beyond_six() {
    let engine = engine("opaque", json!({"limit": 25}));
    assert_eq!((0..40).filter(|_| hold(&engine, &send())).count(), 7);
}

#[test]
fn a_custom_rule_sees_a_subtasks_inherited_steps_as_they_come() {
    let engine = engine("opaque", json!({"limit": 4}));
    let in_parent = Behavior::new("a", "parent", StepType::Exec, "run");
    let start = step("task.start", json!({"inherit": true, "meta": {"parent_task_id": "parent"}}));
    engine.record(&in_parent).unwrap();
    engine.record(&serde_json::from_value(start).unwrap()).unwrap();
    assert!(hold(&engine, &send()));
    engine.record(&in_parent).unwrap();
    assert!(!hold(&engine, &send()));
}
