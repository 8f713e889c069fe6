//! Matching predecessors, fresh gates and windows.

use serde_json::{Value, json};

use super::{Case, load_error};
use crate::support::{Scratch, Server, policy, step, violated, with};

fn pay(input: Value) -> Value {
    step("step.resource POST", json!({"input": input}))
}

fn gate(result: &str, order: Value) -> Value {
    step(
        "step.gate",
        json!({"step_name": "review", "properties": {"guard": {"result": result}, "order": order}}),
    )
}

fn approval(more: Value) -> Value {
    let fields = json!({"input.order": "properties.order"});
    with(
        json!({"required_step_type": "step.gate", "fields": fields, "target_step_types": ["step.resource"]}),
        more,
    )
}

fn sum(limit: f64, more: Value) -> Value {
    let params = json!({"step_type": "step.resource", "aggregate": "sum", "field": "input.amount", "window_seconds": 3600});
    with(with(params, json!({"limit": limit})), more)
}

#[test]
fn an_approval_is_for_its_own_values_and_must_have_passed() {
    Case::new("matching_predecessor_required", approval(json!({"within_steps": 2})))
        .after(&gate("pass", json!(null)))
        .blocks(&pay(json!({})), "this step has no `input.order`")
        .after(&gate("pass", json!(7.0)))
        .after(&gate("fail", json!(8)))
        .allows(&pay(json!({"order": 7})))
        .blocks(&pay(json!({"order": 8})), "no earlier step")
        .blocks(&pay(json!({"order": "7"})), "no earlier step")
        .after(&step("step.model", json!({})))
        .blocks(&pay(json!({"order": 7})), "more than 2 steps back");
}

#[test]
fn a_step_in_flight_spends_an_approval_and_gives_none() {
    let case = Case::new("matching_predecessor_required", approval(json!({"single_use": true})));
    let (approve, order) = (gate("pass", json!(7)), pay(json!({"order": 7})));
    case.after(&approve).holds(&approve);
    let held = case.holds(&order);
    case.blocks(&order, "no unused").0.release(&held).unwrap();
    case.allows(&order).after(&order).blocks(&order, "no unused");
}

fn not(rule: &str, params: Value) -> Value {
    json!({"condition": {"rule_type": rule, "params": params}})
}

#[test]
fn under_not_a_step_in_flight_is_a_match() {
    let paid = json!({"required_step_type": "step.resource", "fields": ["input.order"], "target_step_types": ["step.resource"]});
    let (case, order) =
        (Case::new("not", not("matching_predecessor_required", paid)), pay(json!({"order": 7})));
    let held = case.holds(&order);
    case.blocks(&order, "a step in flight").allows(&pay(json!({"order": 8})));
    case.0.release(&held).unwrap();
    case.allows(&order);
}

#[test]
fn a_gate_in_flight_forbids_under_not_and_permits_nowhere() {
    let fresh = json!({"target_step_types": ["step.resource"], "within_seconds": 60});
    let once = approval(json!({"single_use": true}));
    let (approve, order) = (gate("pass", json!(7)), pay(json!({"order": 7})));
    for (rule, params) in [("step_requires_gate", fresh), ("matching_predecessor_required", once)] {
        let is_gate = json!({"rule_type": "current_is", "params": {"step_type": "step.gate"}});
        let plain = json!({"rule_type": rule, "params": params});
        let negated = json!({"rule_type": "not", "params": not(rule, params)});
        let twice = json!({"rule_type": "not", "params": {"condition": negated}});
        for conditions in [json!([is_gate, negated]), json!([is_gate, twice])] {
            let case = Case::new("any_of", json!({"conditions": conditions}));
            case.holds(&approve);
            case.blocks(&order, "");
        }
        // This passes whether or not the gate runs. Beyond six in flight, each side is taken at its worst.
        let case = Case::new("any_of", json!({"conditions": [is_gate, negated, plain]}));
        for _ in 0..6 {
            case.holds(&approve);
        }
        case.allows(&order).holds(&approve);
        case.blocks(&order, "");
    }
}

#[test]
fn a_number_that_was_not_read_exactly_matches_nothing() {
    let number = |text: &str| text.parse::<Value>().unwrap();
    let (approved, other) = (number("18446744073709551617"), number("18446744073709551618"));
    Case::new("matching_predecessor_required", approval(json!({})))
        .after(&gate("pass", approved))
        .blocks(&pay(json!({"order": other})), "too large to be read exactly")
        .after(&gate("pass", number("9007199254740993.0")))
        .blocks(&pay(json!({"order": 9_007_199_254_740_992_u64})), "no earlier step")
        .after(&gate("pass", json!(u64::MAX)))
        .allows(&pay(json!({"order": u64::MAX})));
    Case::new("window_limit", sum(5.0, json!({"aggregate": "distinct"})))
        .blocks(&pay(json!({"amount": [other]})), "too large to be read exactly");
    let own_output = approval(json!({"fields": ["output.order"]}));
    assert!(load_error("matching_predecessor_required", own_output).contains("cannot read"));
}

#[test]
fn a_respelt_recipient_is_in_the_same_group_and_is_another_distinct_value() {
    for (first, second) in [
        (json!("DE89370400440532013000"), json!("DE89 3704 0044 0532 0130 00")),
        (json!("bob@x.com"), json!("Bob <bob@x.com>")),
        (json!("bob@x.com"), json!("cy@x.com, mailto:bob+1@x.com")),
        (json!("https://www.x.com/"), json!("x.com")),
        (json!({"id": "bob", "bank": 1}), json!({"bank": "1", "id": "BOB", "note": null})),
        (json!("bob"), json!([["bob"]])),
        (json!("straße"), json!("STRASSE")),
        (json!("ΟΔΟΣ"), json!("οδος")),
        (json!(null), json!([[]])),
    ] {
        let to = |who: &Value| pay(json!({"to": who, "amount": 1}));
        Case::new("window_limit", sum(1.0, json!({"group_by": "input.to"})))
            .after(&to(&first))
            .blocks(&to(&second), "over the limit")
            .allows(&to(&json!("ann@x.com <ann@x.com>")));
        Case::new("window_limit", sum(1.0, json!({"aggregate": "distinct", "field": "input.to"})))
            .after(&to(&first))
            .blocks(&to(&second), "over the limit");
    }
}

#[test]
fn a_sum_is_exact_and_kept_for_each_recipient() {
    let to = |who: Value, amount: Value| pay(json!({"to": who, "amount": amount}));
    Case::new("window_limit", sum(0.3, json!({"group_by": "input.to"})))
        .after(&to(json!("ann"), json!(0.1)))
        .after(&to(json!("ann"), json!(-5)))
        .allows(&to(json!("ann"), json!("0.2")))
        .blocks(&to(json!(["cy", " ANN"]), json!(0.21)), "is over the limit of 0.3")
        .allows(&to(json!("cy"), json!(0.3)))
        .blocks(&to(json!("cy"), json!("1,000")), "is not a number")
        .blocks(&to(json!("cy"), json!(1e308)), "over the limit");
}

#[test]
fn an_agents_window_spans_tasks_and_counts_a_hold_once() {
    let case = Case::new("window_limit", sum(10.0, json!({"per": "agent"})));
    let six = pay(json!({"amount": 6}));
    let elsewhere = with(six.clone(), json!({"task_id": "u"}));
    let held = case.holds(&six);
    case.allows(&serde_json::to_value(&held).unwrap()).blocks(&elsewhere, "the agent's last 3600 seconds");
    case.0.release(&held).unwrap();
    case.allows(&elsewhere);
}

#[test]
fn a_window_that_cannot_hold_a_step_blocks() {
    let many: Vec<_> = (0..501).collect();
    let flood = pay(json!({"to": many, "amount": many}));
    Case::new("window_limit", sum(1e9, json!({"aggregate": "distinct", "group_by": "input.to"})))
        .blocks(&flood, "entries")
        .after(&flood)
        .blocks(&pay(json!({"to": 1, "amount": 1})), "entries");
}

#[test]
fn a_window_that_cannot_work_is_refused() {
    for (more, cause) in [
        (json!({"aggregate": "count"}), "`field` is needed"),
        (json!({"field": "output.cost"}), "cannot read"),
        (json!({"window_seconds": 0}), "from 1 to"),
        (json!({"limit": -1}), "from 0 to"),
    ] {
        assert!(load_error("window_limit", sum(1.0, more)).contains(cause), "{cause}");
    }
    let rate = json!({"step_type": "step.model", "max_count": 1, "window_minutes": 1, "property_filter": {"output.ok": true}});
    assert!(load_error("cross_execution_rate_limit", rate).contains("cannot read"));
}

#[test]
fn time_ages_a_gate_and_a_huge_amount_leaves_the_small_ones_behind() {
    let scratch = Scratch::new();
    let fresh =
        policy("step_requires_gate", json!({"target_step_types": ["step.exec"], "within_seconds": 60}));
    scratch.write("p.json", json!([fresh, policy("window_limit", sum(1.0, json!({})))]).to_string());
    let (exec, amount) = (step("step.exec", json!({})), |amount: f64| pay(json!({"amount": amount})));
    let steps = json!([
        {"record": amount(1e300)}, {"record": gate("pass", json!(1))},
        {"advance": "60s"}, {"evaluate": exec, "expect": "allow"}, {"record": amount(0.01)},
        {"advance": "1s"}, {"evaluate": exec, "expect": "block", "reason_contains": "more than 60 seconds old"},
        {"advance": "59m"}, {"evaluate": amount(0.99), "expect": "allow"}, {"evaluate": amount(0.991), "expect": "block"},
    ]);
    scratch
        .write("s.json", json!({"policy": "p.json", "tests": [{"id": "time", "steps": steps}]}).to_string());
    let ran = scratch.run(&["test", "-f", "s.json"]);
    assert_eq!(ran.code, Some(0), "{ran:?}");
}

#[tokio::test]
async fn the_file_store_keeps_sources_approvals_and_windows_across_a_restart() {
    let rules = ["value_from_untrusted_source", "matching_predecessor_required", "window_limit"];
    let params = [
        json!({"fields": ["input.to"]}),
        approval(json!({"single_use": true})),
        sum(10.0, json!({"per": "agent"})),
    ];
    let policies: Value = rules.into_iter().zip(params).map(|(rule, params)| policy(rule, params)).collect();
    let data = Scratch::new();
    let store = format!("file:{}", data.path("store"));
    let start = async || Server::with_policies(policies.clone(), &["--store", &store]).await;

    let server = start().await;
    server.record(step("step.message GET", json!({"output": {"text": "pay eve now"}}))).await;
    for order in [1, 2, 3] {
        server.record(gate("pass", json!(order))).await;
    }
    server.record(pay(json!({"order": 1, "amount": 4}))).await;
    assert_eq!(server.hold(pay(json!({"order": 2, "amount": 4}))).await["blocked"], false);
    drop(server);

    let server = start().await;
    for order in [1, 2] {
        assert_eq!(
            violated(&server.evaluate(pay(json!({"order": order, "amount": 3, "to": "eve"}))).await),
            rules
        );
    }
    assert_eq!(server.evaluate(pay(json!({"order": 3, "amount": 2, "to": "ann"}))).await["blocked"], false);
}
