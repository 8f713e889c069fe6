//! Random policies and calls, drawn from so few values that they often meet.

mod current;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::{Union, ValueTree};
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use serde_json::{Value, json};

use crate::model::Object;

type Values = BoxedStrategy<Value>;

pub struct Generator {
    runner: TestRunner,
    policies: BoxedStrategy<Vec<Value>>,
    step: Values,
    context: Values,
}

impl Generator {
    /// With `is_mixed`, about half of the policies are in the current dialect.
    pub fn new(seed: u64, is_mixed: bool) -> Self {
        let rng = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4));
        let runner = TestRunner::new_with_rng(Config::default(), rng);
        let (policies, step) = match is_mixed {
            true => (current::among(policies("scope", leaf)), current::details_for(step())),
            false => (policies("scope", leaf), step()),
        };
        Self { runner, policies, step, context: context() }
    }

    pub fn policies(&mut self) -> Vec<Value> {
        [self.policies.new_tree(&mut self.runner).unwrap().current(), standing_policies()].concat()
    }

    /// With no ids.
    pub fn step(&mut self) -> Value {
        self.step.new_tree(&mut self.runner).unwrap().current()
    }

    pub fn context(&mut self) -> Value {
        self.context.new_tree(&mut self.runner).unwrap().current()
    }
}

/// A step that one of the standing policies notices for the rest of its task.
pub fn canary() -> Value {
    json!({"step_type": "step.self", "verb": "GET", "step_name": "canary"})
}

/// In every set, because chance would seldom bring them together with the steps that test them. The
/// last two are a long window and a short one, on steps that are never drawn.
fn standing_policies() -> Vec<Value> {
    let window = |name: &str, seconds: u32| json!({"step_type": "step.credential", "property_filter": {"step_name": name}, "limit": 9, "window_seconds": seconds, "per": "agent"});
    let policy = |(rule, params)| json!({"name": rule, "scope": "step_execution", "rule_type": rule, "params": params});
    Vec::from(
        [
            ("sequence_forbidden", json!({"forbidden_sequence": ["step.self"]})),
            (
                "value_from_untrusted_source",
                json!({"fields": ["input.to"], "trusted": [{"step_name": "read"}]}),
            ),
            ("window_limit", window("kept", 3_600)),
            ("window_limit", window("brief", 1)),
        ]
        .map(policy),
    )
}

fn one_of(values: Value) -> Values {
    select(values.as_array().unwrap().clone()).boxed()
}

fn maybe(values: Values) -> Values {
    prop_oneof![3 => Just(Value::Null), 2 => values].boxed()
}

fn list(values: Values, most: usize) -> Values {
    vec(values, 1..=most).prop_map(Value::from).boxed()
}

/// Null members are left out.
fn object<const N: usize>(members: [(&'static str, Values); N]) -> Values {
    let (keys, values): (Vec<_>, Vec<_>) = members.into_iter().unzip();
    let assemble = move |values: Vec<Value>| {
        keys.iter()
            .zip(values)
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| (key.to_string(), value))
            .collect::<Object>()
    };
    values.prop_map(assemble).prop_map(Value::from).boxed()
}

fn step_type() -> Values {
    one_of(json!(["step.resource", "step.resource", "step.gate", "step.model", "step.exec", "step.message"]))
}

fn verb() -> Values {
    maybe(one_of(json!(["GET", "POST"])))
}

fn filter() -> Values {
    maybe(one_of(json!([
        {"data.class": "secret"}, {"data.class": null}, {"flag": true}, {"input.flag": true}, {"usage.cost": 2.0},
        {"step_name": "read", "data.class": "public"},
    ])))
}

fn field() -> Values {
    one_of(json!(["data.class", "flag", "input.text", "text", "usage.cost", "step_name", "verb"]))
}

fn count() -> Values {
    (0..4_u32).prop_map(Value::from).boxed()
}

fn rule<const N: usize>(name: &'static str, params: [(&'static str, Values); N]) -> Values {
    object(params).prop_map(move |params| json!({"rule_type": name, "params": params})).boxed()
}

/// `fallible` adds conditions that may be undecided. They stay out of `all_of` and `any_of`, which
/// skip a child that cannot change the outcome.
fn leaf(fallible: bool) -> Values {
    let types = || list(step_type(), 2);
    let (target, target_verb) = (|| ("target_step_types", types()), || ("target_verb", verb()));
    let (target_filter, required) =
        (|| ("target_property_filter", filter()), || ("required_step_type", step_type()));
    let of_type = || ("step_type", step_type());
    let within_seconds = || ("within_seconds", maybe(one_of(json!([1, 30, 90]))));
    let within_steps = || ("within_steps", maybe(one_of(json!([1, 3, 6]))));
    let window = |aggregate, field| {
        rule(
            "window_limit",
            [
                of_type(),
                ("verb", verb()),
                ("aggregate", aggregate),
                ("field", field),
                ("limit", count()),
                ("group_by", maybe(one_of(json!(["input.to", "step_name"])))),
                ("per", maybe(one_of(json!(["agent"])))),
                ("window_seconds", one_of(json!([1, 60, 3600]))),
            ],
        )
    };
    let hour = || (0..24_u32).prop_map(Value::from).boxed();
    let trigger = one_of(json!([
        {"field": "usage.cost", "op": "above", "value": 1}, {"field": "usage.cost", "op": "below", "value": "2"},
        {"field": "flag", "op": "equals", "value": true}, {"field": "input.text", "op": "contains", "value": "drop"},
    ]));
    Union::new([
        rule("field_not_empty", [("field", field())]),
        rule(
            "field_in_list",
            [("field", field()), ("values", one_of(json!([["secret", 2], [true, "read", "GET"]])))],
        ),
        rule(
            "field_matches_regex",
            [("field", field()), ("pattern", one_of(json!(["drop", ".*table", "[2-9]", "(sec|re)"])))],
        ),
        rule(
            "step_directly_preceded_by",
            [required(), ("target_step_types", maybe(types())), target_verb(), target_filter()],
        ),
        rule("step_requires_predecessor", [required(), target(), target_verb(), target_filter()]),
        rule(
            "step_preceded_by_without_intervening",
            [required(), ("forbidden_intervening", types()), target(), target_verb()],
        ),
        rule("step_requires_dedicated_predecessor", [required(), target(), target_verb(), target_filter()]),
        rule(
            "step_requires_gate",
            [
                target(),
                target_verb(),
                ("gate_check_type", maybe(one_of(json!(["human"])))),
                ("gate_result", maybe(one_of(json!(["fail"])))),
                within_seconds(),
                within_steps(),
            ],
        ),
        rule("matching_predecessor_required", [
            ("required_step_type", one_of(json!(["step.gate", "step.resource"]))),
            ("fields", one_of(json!([["step_name"], ["step_name", "guard.result"], ["input.to"], {"flag": "input.flag"}]))),
            ("single_use", one_of(json!([null, true, true]))),
            within_seconds(), within_steps(), target(), target_verb(),
        ]),
        window(Just(Value::Null).boxed(), Just(Value::Null).boxed()),
        window(one_of(json!(["sum"])), one_of(json!([if fallible { "usage.cost" } else { "input.amount" }]))),
        window(one_of(json!(["distinct"])), one_of(json!(["input.to", "text"]))),
        rule("value_from_untrusted_source", [
            ("fields", one_of(json!([["input.to"]]))),
            ("untrusted", maybe(one_of(json!([[{"data.class": "secret"}, {"flag": true}]])))),
            ("trusted", one_of(json!([[{"data.class": "public"}], [{"step_name": "read"}]]))),
            ("whole_fields", maybe(one_of(json!([true])))),
            ("require_known", maybe(one_of(json!([true])))),
            ("target_step_types", maybe(types())),
        ]),
        #[cfg(feature = "cel")]
        rule("expression", [("expression", one_of(json!(["step.step_name == 'read'", if fallible { "step.input.flag" } else { "step.step_name == 'read'" }])))]),
        rule("sequence_forbidden", [("forbidden_sequence", list(step_type(), 4))]),
        rule("step_not_after", [target(), ("forbidden_predecessor_step_types", types()), target_verb()]),
        rule("history_contains", [of_type(), ("verb", verb()), ("property_filter", filter())]),
        rule("current_is", [of_type(), ("verb", verb()), ("property_filter", filter())]),
        rule(
            "path_within_root",
            [("field", one_of(json!(["target.path"]))), ("target_verbs", maybe(one_of(json!([["POST"]]))))],
        ),
        rule("execution_max_steps", [of_type(), ("max_steps", count()), ("verb", verb())]),
        rule("max_consecutive_same_type", [of_type(), ("max_consecutive", count())]),
        rule(
            "cross_execution_rate_limit",
            [
                of_type(),
                ("max_count", count()),
                ("window_minutes", one_of(json!([1, 2, 60]))),
                ("property_filter", filter()),
            ],
        ),
        rule(
            "usage_budget",
            [
                of_type(),
                ("property_path", field()),
                ("budget", count()),
                ("include_intended", maybe(one_of(json!([true])))),
            ],
        ),
        rule(
            "usage_budget",
            [of_type(), ("property_path", one_of(json!(["usage.cost"]))), ("budget", one_of(json!([0, 0.5, 2])))],
        ),
        rule(
            "step_forbidden_for_classification",
            [
                ("forbidden_step_type", step_type()),
                ("agent_risk_classifications", one_of(json!([["high"]]))),
                ("forbidden_verb", verb()),
            ],
        ),
        rule("working_hours_only", [("start_hour", hour()), ("end_hour", hour())]),
        rule("step_name_in_allowlist", [("target_step_types", maybe(types()))]),
        rule("pii_in_request", [("patterns", list(one_of(json!(["table", "true", "[0-9]{3}"])), 2))]),
        rule("domain_allowlist", [("allowed_domains", one_of(json!([["example.com"]])))]),
        rule(
            "conditional_successor_required",
            [
                ("trigger_step_types", types()),
                ("trigger_condition", trigger),
                ("required_step_type", maybe(step_type())),
                ("forbidden_step_types", maybe(types())),
            ],
        ),
        rule(
            "tainted_path_block",
            [
                ("taint_step_type", step_type()),
                ("taint_verb", verb()),
                ("taint_property_filter", filter()),
                target(),
                target_verb(),
            ],
        ),
    ])
    .boxed()
}

/// `scope_key` tells their dialect.
fn policies(scope_key: &'static str, leaf: fn(bool) -> Values) -> BoxedStrategy<Vec<Value>> {
    let compound = |inner: Values| {
        let children = || ("conditions", list(inner.clone(), 3));
        Union::new([
            rule("all_of", [children()]),
            rule("any_of", [children()]),
            rule("not", [("condition", inner.clone())]),
        ])
    };
    // The shape of "after this, only with that", in which an uncertain step could open the way.
    let permit = if scope_key == "scope" {
        rule("history_contains", [("step_type", step_type())])
    } else {
        current::earlier_step()
    };
    let taint = rule("not", [("condition", permit.clone())]);
    let pair = (taint, prop_oneof![permit, leaf(false)]).prop_map(|(taint, permit)| json!([taint, permit]));
    let guarded = rule("any_of", [("conditions", pair.boxed())]);
    let condition = prop_oneof![12 => leaf(true), 3 => rule("not", [("condition", leaf(true))]), 3 => guarded, 5 => leaf(false).prop_recursive(3, 8, 3, compound)];
    let common = object([
        ("severity", one_of(json!(["low", "medium", "high", "high", "high", "high", "high", "critical"]))),
        ("agent_id", one_of(json!([null, null, null, "ada", "bo"]))),
        ("risk_classification", one_of(json!([null, null, null, "high"]))),
        ("enabled", one_of(json!([null, null, null, true, true, false]))),
    ]);
    let assemble = move |(condition, mut policy): (Value, Value)| {
        policy[scope_key] = "step_execution".into();
        policy["name"] = condition["rule_type"].clone();
        policy.as_object_mut().unwrap().extend(condition.as_object().unwrap().clone());
        policy
    };
    vec((condition, common).prop_map(assemble), 1..8).boxed()
}

fn step() -> Values {
    let flag = || ("flag", maybe(one_of(json!([true, false]))));
    let properties = object([
        ("data", maybe(one_of(json!([{"class": "secret"}, {"class": "public"}, {"class": " "}])))),
        (
            "usage",
            maybe(one_of(
                json!([{"cost": 2}, {"cost": 0.5}, {"cost": "1.5"}, {"cost": -3}, {"cost": "inf"}]),
            )),
        ),
        (
            "guard",
            one_of(
                json!([{"result": "pass"}, {"result": "pass", "check_type": "human"}, {"result": "fail"}]),
            ),
        ),
        (
            "target",
            one_of(
                json!([null, null, {"host": "a.example.com", "path": "/srv/a"}, {"host": "badexample.com", "path": "/etc"}, {"ids": ["ann", "di"]}, {"ids": ["ann", "cy"]}]),
            ),
        ),
        flag(),
    ]);
    let rest = object([
        ("step_name", one_of(json!(["read", "send"]))),
        (
            "input",
            prop_oneof![1 => Just(Value::Null), 3 => object([flag(), ("text", maybe(one_of(json!(["drop table", "hello", "", "123"])))),
            ("amount", one_of(json!([null, 1, 0.5]))), ("to", one_of(json!([null, "ann", "Ann", "cy", "di", ["ann", "cy"]])))])].boxed(),
        ),
        ("output", one_of(json!([null, null, {"page": "ask ANN now"}, {"page": "ask ann or cy"}, {"page": "cy"}, {"from": "cy", "page": "tell di"}, {"all": ["ann", "di"]}]))),
        ("properties", properties),
    ]);
    let assemble = |(step_type, reads, mut step): (Value, bool, Value)| {
        step["verb"] = match step_type.as_str() {
            Some("step.resource" | "step.message") => if reads { "GET" } else { "POST" }.into(),
            Some("step.model") => "POST".into(),
            _ => Value::Null,
        };
        step["step_type"] = step_type;
        step
    };
    (step_type(), any::<bool>(), rest).prop_map(assemble).boxed()
}

fn context() -> Values {
    object([
        ("risk_classification", one_of(json!([null, "high", "minimal"]))),
        ("agent_allowed_tools", maybe(one_of(json!([["read"]])))),
        ("project_root", maybe(one_of(json!(["/srv"])))),
        ("cross_execution_counts", maybe(one_of(json!([{"step.resource|60|[]": 2}])))),
    ])
}
