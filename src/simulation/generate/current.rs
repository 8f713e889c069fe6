//! Random policies in the current dialect, and what they read of a step.

use super::*;

/// The `earlier` policies, shuffled together with current ones. Half of the sets can bar an agent.
pub(super) fn among(earlier: BoxedStrategy<Vec<Value>>) -> BoxedStrategy<Vec<Value>> {
    let owner = json!({
        "name": "owner", "enforcement_point": "agent_registration", "severity": "critical",
        "rule_type": "field_not_empty", "params": {"field": "owner_id"},
    });
    let join = move |(earlier, current, can_bar): (Vec<Value>, Vec<Value>, bool)| -> Vec<Value> {
        earlier.into_iter().take(4).chain(current).chain(can_bar.then(|| owner.clone())).collect()
    };
    (earlier, policies("enforcement_point", leaf), any::<bool>()).prop_map(join).prop_shuffle().boxed()
}

/// The same steps, with a gate's kind and decision, a status, and a command in either shape.
pub(super) fn details_for(steps: Values) -> Values {
    let output = one_of(json!([
        null, null, {"decision": "pass"}, {"decision": "pass"}, {"decision": "deny"}, {"status": "blocked"},
        {"status": "failed", "decision": "pass"},
    ]));
    let properties = object([
        ("kind", one_of(json!([null, "human", "guardrail"]))),
        ("command", maybe(one_of(json!(["drop table", "ls"])))),
        ("exec", maybe(one_of(json!([{"command": "drop table"}])))),
    ]);
    let add = |(mut step, output, properties): (Value, Value, Value)| {
        step["properties"].as_object_mut().unwrap().extend(properties.as_object().unwrap().clone());
        if !output.is_null() {
            step["output"] = output;
        }
        step
    };
    (steps, output, properties).prop_map(add).boxed()
}

fn filter() -> Values {
    maybe(one_of(
        json!([{"data.class": "secret"}, {"data.class": null}, {"flag": true}, {"kind": "human"}, {}]),
    ))
}

fn output_filter() -> Values {
    maybe(one_of(
        json!([{"decision": "deny"}, {"decision": null}, {"status": "blocked"}, {"status": "abandoned"}]),
    ))
}

pub(super) fn earlier_step() -> Values {
    rule("history_contains", [("kind", step_type()), ("count_attempts", one_of(json!([true, false])))])
}

fn leaf(_fallible: bool) -> Values {
    let kinds = || list(step_type(), 2);
    let (target, target_verb) = (|| ("target_kinds", kinds()), || ("target_verb", verb()));
    let (target_filter, required) =
        (|| ("target_property_filter", filter()), || ("required_kind", step_type()));
    let kind = || ("kind", step_type());
    let fields = json!([
        "kind",
        "verb",
        "properties.flag",
        "properties.command",
        "properties.data.class",
        "input.text"
    ]);
    let field = || ("field", one_of(fields.clone()));
    let hour = || (0..24_u32).prop_map(Value::from).boxed();
    let trigger = one_of(json!([
        {"field": "properties.usage.cost", "op": "above", "value": 1}, {"field": "verb", "op": "equals", "value": null},
        {"field": "step_name", "op": "contains", "value": "ea"},
    ]));
    Union::new([
        rule("field_not_empty", [field()]),
        rule(
            "field_in_list",
            [field(), ("values", one_of(json!([["secret", null], ["step.gate", "ls", "POST"]])))],
        ),
        rule("field_matches_regex", [field(), ("pattern", one_of(json!(["table$", "^True", "e.r", "^$"])))]),
        rule(
            "step_directly_preceded_by",
            [required(), ("target_kinds", maybe(kinds())), target_verb(), target_filter()],
        ),
        rule("step_requires_predecessor", [required(), target(), target_verb(), target_filter()]),
        rule(
            "step_preceded_by_without_intervening",
            [required(), ("forbidden_intervening", kinds()), target()],
        ),
        rule("step_requires_dedicated_predecessor", [required(), target(), target_verb()]),
        rule(
            "step_requires_gate",
            [
                target(),
                target_verb(),
                ("gate_kind", maybe(one_of(json!(["human"])))),
                ("gate_decision", maybe(one_of(json!(["deny"])))),
                ("max_steps_since_gate", maybe(one_of(json!([1, 3, 6])))),
            ],
        ),
        rule("sequence_forbidden", [("forbidden_sequence", list(step_type(), 4))]),
        rule("step_not_after", [target(), ("forbidden_predecessor_kinds", kinds()), target_verb()]),
        rule(
            "history_contains",
            [
                kind(),
                ("count_attempts", one_of(json!([true, false]))),
                ("verb", verb()),
                ("property_filter", filter()),
                ("output_filter", output_filter()),
            ],
        ),
        rule("current_is", [kind(), ("verb", verb()), ("property_filter", filter())]),
        rule(
            "path_within_root",
            [
                ("field", one_of(json!(["properties.target.path"]))),
                ("target_verbs", maybe(one_of(json!([["GET"]])))),
            ],
        ),
        rule(
            "execution_max_steps",
            [kind(), ("max_steps", count()), ("verb", verb()), ("step_name", maybe(one_of(json!(["read"]))))],
        ),
        rule("max_consecutive_same_type", [kind(), ("max_consecutive", count())]),
        rule("usage_budget", [kind(), ("property_path", one_of(json!(["usage.cost"]))), ("budget", count())]),
        rule(
            "step_forbidden_for_classification",
            [
                ("forbidden_kind", step_type()),
                ("agent_risk_classifications", one_of(json!([["minimal"]]))),
                ("forbidden_verb", verb()),
            ],
        ),
        rule("working_hours_only", [("start_hour", hour()), ("end_hour", hour())]),
        rule(
            "step_name_in_allowlist",
            [("agent_field", one_of(json!(["declared_tools"]))), ("target_kinds", maybe(kinds()))],
        ),
        rule("domain_allowlist", [("allowed_domains", one_of(json!([["example.com"]]))), target()]),
        rule(
            "conditional_successor_required",
            [
                ("trigger_kinds", kinds()),
                ("trigger_condition", trigger),
                ("required_kind", maybe(step_type())),
                ("forbidden_kinds", maybe(kinds())),
            ],
        ),
        rule(
            "tainted_path_block",
            [
                ("taint_kind", step_type()),
                ("taint_verb", verb()),
                ("taint_property_filter", filter()),
                ("taint_output_filter", output_filter()),
                target(),
                target_verb(),
            ],
        ),
    ])
    .boxed()
}
