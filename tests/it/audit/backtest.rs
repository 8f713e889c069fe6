//! `backtest`: what changes, and what does not.

use serde_json::{Value, json};

use super::{LOG, Trail, leak, stop, succeeded};
use crate::support::{Server, policy, repository, secret_read, send, step, taint_policy, with};

fn at_most(step_type: &str, max_steps: u32) -> Value {
    policy("execution_max_steps", json!({"step_type": step_type, "max_steps": max_steps}))
}

fn renamed(policies: &Value) -> Value {
    let rename = |one: &Value| with(one.clone(), json!({"name": format!("new {}", one["name"])}));
    policies.as_array().unwrap().iter().map(rename).collect()
}

#[tokio::test]
async fn each_changed_decision_is_listed_by_policy() {
    let trail = Trail::new();
    let server = trail.serve(json!([taint_policy()]), &[]).await;
    leak(&server).await;
    server.evaluate(secret_read()).await;
    server.post("/register_agent", json!({"agent_data": {"name": "desk"}})).await.ok();
    stop(server).await;

    let purpose =
        with(policy("field_not_empty", json!({"field": "purpose"})), json!({"scope": "agent_registration"}));
    let expected = [
        "send block allow tainted_path_block",
        "read_secret allow block execution_max_steps",
        "allow block field_not_empty",
    ];
    assert_eq!(trail.changes_under(json!([at_most("step.resource", 1), purpose])), expected);

    let run =
        |file, flags: &[&str]| trail.0.run(&[&["backtest", "-f", LOG, "--policies", file], flags].concat());
    let text = succeeded(run("new.json", &[]));
    assert!(
        text.contains("block → allow  a / t / send") && text.ends_with("3 of 4 decisions would change.\n"),
        "{text}"
    );
    assert_eq!(run("new.json", &["--fail-on-change"]).code, Some(1));
    assert_eq!(succeeded(run("old.json", &["--fail-on-change"])), "No change in 4 decisions.\n");
    assert_eq!(trail.0.run(&["backtest", "-f", LOG]).code, Some(2));
}

/// Random calls over a few tasks: holds, releases, retries, subtasks and ends.
async fn wander(server: &Server, random: &mut fastrand::Rng) {
    let kinds = [secret_read(), send(), step("step.model", json!({})), step("step.gate", json!({}))];
    for _ in 0..150 {
        let (task, action) = (format!("t{}", random.u8(..4)), format!("h{}", random.u8(..12)));
        let ids = json!({"agent_id": "a", "task_id": task, "action_id": action});
        let one = with(kinds[random.usize(..kinds.len())].clone(), ids.clone());
        let child =
            step("task.start", json!({"task_id": task, "inherit": true, "meta": {"parent_task_id": "t0"}}));
        let (route, body) = match random.u8(..20) {
            0 => ("/end_task", ids),
            1 => ("/record", json!({"step": child})),
            2 => ("/evaluate", json!({"intended": child, "hold": true})),
            3..6 => ("/release", ids),
            6..10 => ("/record", json!({"step": one})),
            10..15 => ("/evaluate", json!({"intended": one, "hold": true})),
            _ => ("/evaluate", json!({"intended": one})),
        };
        server.post(route, body).await;
    }
}

#[tokio::test]
async fn a_replay_agrees_with_the_service_through_holds_subtasks_and_restarts() {
    let policies = json!([taint_policy(), with(at_most("step.model", 1), json!({"severity": "medium"}))]);
    let (trail, mut random) = (Trail::new(), fastrand::Rng::with_seed(8));
    for flags in [&[][..], &["--max-task-steps", "4"]] {
        let server = trail.serve(policies.clone(), flags).await;
        wander(&server, &mut random).await;
        stop(server).await;
    }
    let decisions = trail.events("decision");
    for outcome in ["allowed", "warned", "denied"] {
        assert!(decisions.iter().filter(|line| line["outcome"] == outcome).count() > 3, "{outcome}");
    }
    let (listed, totals) = trail.backtest(&["--policies", "old.json"]);
    assert_eq!((listed, &totals["unchanged"]), (vec![], &json!(decisions.len())));
    // Under other names, no policy can fall back on what the log says of it.
    assert_eq!(trail.changes_under(renamed(&policies)), [""; 0]);
}

#[tokio::test]
async fn the_logged_aggregator_and_context_decide() {
    let forbidden = json!({"forbidden_step_type": "step.exec", "agent_risk_classifications": ["high"]});
    let medium = |policy| with(policy, json!({"severity": "medium"}));
    let policies = json!([
        medium(at_most("step.exec", 0)),
        medium(policy("step_forbidden_for_classification", forbidden))
    ]);
    let trail = Trail::new();
    let server = trail.serve(policies, &["--aggregator", "weighted_sum"]).await;
    for (class, action) in [("high", "block"), ("low", "warn")] {
        let body =
            json!({"intended": step("step.exec", json!({})), "context": {"risk_classification": class}});
        assert_eq!(server.post("/evaluate", body).await.ok()["action"], action);
    }
    stop(server).await;
    assert_eq!(trail.backtest(&["--policies", "old.json"]).1["unchanged"], 2);
    let listed = trail.backtest(&["--policies", "old.json", "--aggregator", "max"]).0;
    assert_eq!(listed, ["tool block warn execution_max_steps step_forbidden_for_classification"]);
}

#[test]
fn the_logged_clock_decides() {
    let trail = Trail::of_fixture();
    let hour: u32 = trail.events("decision")[0]["timestamp"].as_str().unwrap()[11..13].parse().unwrap();
    let changed = |start_hour: u32| {
        let hours = json!({"start_hour": start_hour, "end_hour": (start_hour + 1) % 24});
        trail.policies("hours.json", &json!([policy("working_hours_only", hours)]));
        trail.backtest(&["--policies", "policies.yaml,tools.yaml,hours.json"]).1["changed"].clone()
    };
    assert_eq!([changed(hour), changed((hour + 12) % 24)], [0, 5]);
}

#[tokio::test]
async fn an_approval_is_no_change_however_it_was_settled() {
    let tools = |effect: &str| {
        let rule = json!({"id": "pay", "match_on": {"resources": ["pay"]}, "effect": {"type": effect, "reason": "money"}});
        json!({"name": "tools", "version": "1", "default_outcome": "allow", "rules": [rule]})
    };
    let trail = Trail::new();
    let server = trail.serve(tools("require_approval"), &[]).await;
    for (answer, action) in [("approve", "allow"), ("deny", "block")] {
        let pay = step("step.unknown", json!({"step_name": "pay", "input": {"token": answer}}));
        let asked = server.evaluate(pay.clone()).await;
        let id = asked["approval"]["id"].as_str().unwrap();
        succeeded(trail.0.run(&["approvals", answer, id, "--server", &format!("http://{}", server.grpc)]));
        assert_eq!(server.hold(pay).await["action"], action);
    }
    stop(server).await;

    let states: Vec<_> =
        trail.events("approval").iter().map(|line| line["approval"]["state"].clone()).collect();
    assert_eq!(states, ["pending", "approved", "used", "pending", "denied"]);
    let outcomes: Vec<_> = trail.events("decision").iter().map(|line| line["outcome"].clone()).collect();
    assert_eq!(outcomes, ["pending_approval", "allowed", "pending_approval", "denied"]);
    assert_eq!(trail.backtest(&["--policies", "old.json"]).1["unchanged"], 4);
    assert_eq!(trail.changes_under(tools("deny")), ["pay require_approval block pay"; 4]);
}

#[tokio::test]
async fn a_new_inventory_classifies_the_callers_own_step() {
    let trail = Trail::new();
    let inventory = std::fs::read_to_string(repository("examples/tools/inventory.yaml")).unwrap();
    let old = trail.0.write("inventory.yaml", &inventory);
    let server = trail.serve(json!([taint_policy()]), &["--inventory", &old]).await;
    server.record(step("step.unknown", json!({"step_name": "read_file", "input": {"path": "a.env"}}))).await;
    assert_eq!(server.evaluate(send()).await["action"], "block");
    stop(server).await;

    let new = trail.0.write("new.yaml", inventory.replace("*.env", "*.pem"));
    let listed = |inventory| trail.backtest(&["--policies", "old.json", "--inventory", inventory]).0;
    assert_eq!(listed(&old), [""; 0]);
    assert_eq!(listed(&new), ["send block allow tainted_path_block"]);
}

#[tokio::test]
async fn a_task_goes_on_across_a_restart_with_a_durable_store() {
    let trail = Trail::new();
    let store = format!("file:{}", trail.0.path("store"));
    for _ in 0..2 {
        let server = trail.serve(json!([taint_policy()]), &["--store", &store]).await;
        leak(&server).await;
        stop(server).await;
    }
    assert_eq!(trail.events("decision").iter().filter(|line| line["outcome"] == "denied").count(), 3);
    assert_eq!(trail.changes_under(renamed(&json!([taint_policy()]))), [""; 0]);
}
