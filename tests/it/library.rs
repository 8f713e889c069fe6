//! What the library can do beyond judging steps.

use std::time::Duration;

use pathwarden::{
    Action, ApprovalState, Behavior, Engine, Error, EvalContext, EvalResult, FailMode, Loader, Policies,
    StepType,
};
use serde_json::json;

use crate::support::taint_policy;

const INVENTORY: &str = "
tools:
  - {id: vault, step_type: step.resource, verb: GET, properties: {data.classification: secret}}
  - {id: mail, step_type: step.message, verb: POST}
  - {id: search, arguments: {limit: integer}}
";

fn call(tool: &str) -> Behavior {
    Behavior::new("a", "t", StepType::Unknown, tool)
}

fn ask(engine: &Engine, step: &Behavior) -> EvalResult {
    engine.evaluate(step, &EvalContext::default()).unwrap()
}

fn violated(result: &EvalResult) -> Vec<&str> {
    result.violations().map(|policy| &*policy.name).collect()
}

fn tool_policy(event: &str, action: serde_json::Value) -> Policies {
    let policy = json!({"id": "own", "trigger": {"event": event, "tool_id": "search"}, "action": action});
    Loader::new().load("tools.json", policy.to_string()).unwrap()
}

#[test]
fn an_inventory_labels_calls_and_checks_policies() {
    let loader = Loader::new().with_inventory("tools.yaml", INVENTORY).unwrap();
    let engine = Engine::new(loader.load("paths.json", json!([taint_policy()]).to_string()).unwrap());
    assert!(!ask(&engine, &call("mail")).blocked);
    engine.record(&call("vault")).unwrap();
    assert!(ask(&engine, &call("mail")).blocked);

    let misspelt = json!({"id": "p", "trigger": {"event": "before_tool_call", "tool_id": "serch"}, "action": {"type": "block"}});
    assert!(loader.load("tools.json", misspelt.to_string()).unwrap_err().to_string().contains("search"));
    assert_eq!(Loader::new().with_inventory("tools.yaml", "tools: 7").unwrap_err().errors[0].line, 1);
}

#[test]
fn a_new_inventory_labels_a_held_step_and_leaves_its_retry_a_retry() {
    let under = |inventory: &str| {
        let loader = Loader::new().with_inventory("tools.yaml", inventory).unwrap();
        loader.load("paths.json", json!([taint_policy()]).to_string()).unwrap()
    };
    let engine =
        Engine::new(under(&INVENTORY.replace("data.classification: secret", "target.system: vault")));
    let [mut done, mut running] = ["a", "b"].map(|key| call("vault").with_input("key", key));
    for step in [&mut done, &mut running] {
        engine.hold(step, &EvalContext::default()).unwrap();
    }
    engine.record(&done).unwrap();

    engine.set_policies(under(INVENTORY));
    assert_eq!(engine.record(&done).unwrap(), 1);
    assert!(!ask(&engine, &call("mail")).blocked);
    running.input = None;
    engine.record(&running).unwrap();
    assert_eq!(violated(&ask(&engine, &call("mail"))), [taint_policy()["name"].as_str().unwrap()]);
}

#[test]
fn completing_a_step_returns_its_redacted_output_and_its_warning() {
    let mut step = call("search");
    step.output = json!({"password": "kim knows it"}).as_object().cloned();
    let complete = |action| {
        Engine::new(tool_policy("after_tool_call", action)).complete(&step, &EvalContext::default()).unwrap()
    };

    let redacted = complete(json!({"type": "redact_result"}));
    assert!(redacted.number == 1 && !redacted.output.unwrap()["password"].to_string().contains("kim"));
    let warned = complete(json!({"type": "warn", "message": "look again"}));
    assert_eq!((warned.result.unwrap().action, warned.output), (Action::Warn, None));
}

#[test]
fn an_obligation_blocks_unless_it_is_accepted() {
    let policies = tool_policy("before_tool_call", json!({"type": "modify_args", "set": {"limit": 5}}));
    assert!(ask(&Engine::new(policies.clone()), &call("search")).blocked);

    let engine = Engine::builder(policies).accept_obligations(true).build();
    assert_eq!(ask(&engine, &call("search")).obligation.unwrap().input["limit"], 5);
    assert!(engine.evaluate_and_record(&call("search"), &EvalContext::default()).unwrap().blocked);
}

#[test]
fn an_approval_is_given_once_or_denied() {
    let rules = json!({"rules": [{"id": "ask", "match_on": {}, "effect": {"type": "require_approval"}}]});
    let policies = Loader::new().load("tools.json", rules.to_string()).unwrap();
    let engine = Engine::builder(policies).approval_lifetime(Duration::from_secs(7_200)).build();
    let asked = *ask(&engine, &call("mail")).approval.unwrap();
    assert_eq!((asked.expires_at - asked.requested_at).num_hours(), 2);
    assert_eq!(engine.pending_approvals().unwrap(), std::slice::from_ref(&asked));

    engine.approve(&asked.id, "fine").unwrap();
    assert!(engine.pending_approvals().unwrap().is_empty() && !ask(&engine, &call("mail")).blocked);
    engine.deny(&ask(&engine, &call("mail")).approval.unwrap().id, "not twice").unwrap();
    assert_eq!(ask(&engine, &call("mail")).approval.unwrap().state, ApprovalState::Denied);
    assert!(matches!(engine.approve(&asked.id, ""), Err(Error::Conflict(_))));
}

#[test]
fn the_fail_mode_outlasts_a_change_of_policies() {
    let engine = Engine::builder(Loader::new().pack("starter").unwrap())
        .fail_mode(FailMode::Closed)
        .require_task_start(true)
        .build();
    assert_eq!(violated(&ask(&engine, &call("mail"))), ["task_not_started"]);
    engine.set_policies(Policies::default());
    assert_eq!(violated(&ask(&engine, &call("mail"))), ["no_policies_available", "task_not_started"]);
}

#[test]
fn each_limit_can_be_set() {
    let builder = || Engine::builder(Policies::default());
    let step = call("mail").with_input("to", json!([["kim"]]));
    for (limited, flag) in [
        (builder().max_task_steps(1), "--max-task-steps"),
        (builder().max_in_flight(1), "--max-in-flight"),
        (builder().max_memory_bytes(100), "--max-memory-bytes"),
        (builder().max_json_depth(2), "--max-json-depth"),
        (builder().max_id_bytes(20), "--max-id-bytes"),
    ] {
        let engine = limited.build();
        let hold = |_| engine.hold(&mut Behavior::clone(&step), &EvalContext::default()).map(drop);
        let long_id = || engine.end_task("a", &"t".repeat(21));
        assert!(
            (0..2).try_for_each(hold).and_then(|()| long_id()).unwrap_err().to_string().contains(flag),
            "{flag}"
        );
    }
}

#[test]
fn a_task_that_was_swept_stays_blocked_until_it_is_ended() {
    let engine = Engine::new(Policies::default());
    engine.record(&call("vault")).unwrap();
    assert_eq!([Duration::MAX, Duration::ZERO].map(|age| engine.sweep(age).unwrap()), [0, 1]);
    assert_eq!(violated(&ask(&engine, &call("mail"))), ["task_expired"]);
    engine.end_task("a", "t").unwrap();
    assert!(!ask(&engine, &call("mail")).blocked);
}
