//! The short way says what a full turn does, or says nothing.

use std::borrow::Cow;
use std::sync::Arc;

use chrono::TimeDelta;
use serde_json::{Value, json};

use crate::decider::{Admission, Call, Decider, Evaluation, Limits, Settings};
use crate::embedded::at_once;
use crate::engine::Detail;
use crate::model::{Behavior, EvalContext, EvalResult, StepType};
use crate::policy::{FailMode, Loader, PolicySet};
use crate::store::MemoryStore;

fn decider(policies: &Value) -> Decider {
    let set = PolicySet::new(Loader::new().load("test.json", policies.to_string()).unwrap(), FailMode::Open);
    let settings = Settings { limits: Limits { task_steps: 2, ..Limits::DEFAULT }, ..Settings::default() };
    Decider::new(set, Arc::new(MemoryStore::new(1 << 30)), settings, Vec::new())
}

fn tool_rules() -> Value {
    let rule = |tool, effect| json!({"id": tool, "description": "", "match_on": {"resources": [tool]}, "effect": effect});
    let rules = [
        rule("run", json!({"type": "allow"})),
        rule("wipe", json!({"type": "deny", "reason": "no"})),
        rule("pay", json!({"type": "require_approval", "reason": "ask"})),
    ];
    json!({"name": "tools", "description": "", "version": "1", "rules": rules})
}

fn call_of(tool: &str) -> Behavior {
    Behavior::new("desk", "t1", StepType::Exec, tool)
}

fn glance(decider: &Decider, step: &Behavior) -> Option<EvalResult> {
    decider.glance_in_process(step, &EvalContext::default(), Detail::default())
}

/// Asking for an explanation takes a full turn.
fn full_turn(decider: &Decider, step: &Behavior, admission: Admission) -> EvalResult {
    let plain = Evaluation::of(Cow::Borrowed(step), Cow::Owned(EvalContext::default()));
    let request = Evaluation { admission, detail: Detail { explain: true, violations_only: false }, ..plain };
    at_once(decider.evaluate(&Call::local("test"), request)).unwrap().result
}

fn record(decider: &Decider, ago: i64) -> bool {
    let call = Call::local("test");
    let call = Call { now: call.now - TimeDelta::seconds(ago), ..call };
    at_once(decider.record(&call, &call_of("run"), &EvalContext::default())).is_ok()
}

#[test]
fn tool_rules_are_judged_at_a_glance_unless_they_ask_for_an_approval() {
    let decider = decider(&tool_rules());
    for (tool, blocked) in [("run", false), ("wipe", true), ("unlisted", true)] {
        let result = glance(&decider, &call_of(tool)).unwrap();
        assert_eq!(result.blocked, blocked);
        assert_eq!(result, full_turn(&decider, &call_of(tool), Admission::None));
    }
    assert_eq!(glance(&decider, &call_of("pay")), None);
    assert_eq!(glance(&decider, &call_of(" ")), None);
}

#[test]
fn a_task_that_lost_a_step_is_not_judged_at_a_glance() {
    let decider = decider(&tool_rules());
    assert_eq!([0, 0, 0].map(|ago| record(&decider, ago)), [true, true, false]);
    assert_eq!(glance(&decider, &call_of("run")), None);
    assert!(full_turn(&decider, &call_of("run"), Admission::None).blocked);

    let other = Behavior { task_id: "t2".into(), ..call_of("run") };
    assert!(!glance(&decider, &other).unwrap().blocked);
}

#[test]
fn a_step_in_flight_is_not_judged_again_at_a_glance() {
    let decider = decider(&tool_rules());
    let held = Behavior { action_id: Some("a1".into()), ..call_of("run") };
    assert!(!full_turn(&decider, &held, Admission::Hold).blocked);
    assert_eq!(glance(&decider, &held), None);
}

#[test]
fn a_glance_reads_the_clock_for_a_window() {
    let params = json!({"step_type": "step.exec", "window_seconds": 3_600, "limit": 1});
    let policy = json!([{
        "name": "hourly", "scope": "step_execution", "severity": "critical", "rule_type": "window_limit", "params": params,
    }]);
    for (ago, blocked) in [(60, true), (7_200, false)] {
        let decider = decider(&policy);
        assert!(record(&decider, ago));
        assert_eq!(glance(&decider, &call_of("run")).unwrap().blocked, blocked);
    }
}
