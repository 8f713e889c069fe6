//! Each rule through the library: a step that passes, one that does not, and the reason given.

use pathwarden::{Action, Behavior, Engine, EvalContext, EvalResult, Loader, Mean, Policies, WeightedSum};
use serde_json::{Value, json};

use crate::support::{policy, secret_read, send, step, taint_policy, with};

fn load(policies: Value) -> Policies {
    Loader::new().load("policies.json", policies.to_string()).unwrap()
}

fn behavior(step: Value) -> Behavior {
    serde_json::from_value(step).unwrap()
}

/// One policy, one task and one context.
struct Case(Engine, EvalContext);

impl Case {
    fn new(rule: &str, params: Value) -> Self {
        Self(Engine::new(load(json!([policy(rule, params)]))), EvalContext::default())
    }

    fn given(self, context: Value) -> Self {
        Self(self.0, serde_json::from_value(context).unwrap())
    }

    fn after(self, step: Value) -> Self {
        self.0.record(&behavior(step)).unwrap();
        self
    }

    fn result(&self, step: Value) -> EvalResult {
        self.0.evaluate(&behavior(step), &self.1).unwrap()
    }

    #[track_caller]
    fn allows(self, step: Value) -> Self {
        let result = self.result(step);
        assert_eq!(result.action, Action::Allow, "{:?}", result.policies[0].reason());
        self
    }

    #[track_caller]
    fn blocks(self, step: Value, reason: &str) -> Self {
        let result = self.result(step);
        assert_eq!((result.action, result.policies[0].reason()), (Action::Block, Some(reason)));
        self
    }
}

fn plain(kind: &str) -> Value {
    step(kind, json!({}))
}

fn having(kind: &str, properties: Value) -> Value {
    step(kind, json!({"properties": properties}))
}

fn taking(input: Value) -> Value {
    step("step.exec", json!({"input": input}))
}

#[test]
fn field_not_empty() {
    let mut case = Case::new("field_not_empty", json!({"field": "input.why"}));
    for empty in [json!(null), json!(" \n"), json!([]), json!({})] {
        case = case.blocks(taking(json!({"why": empty})), "`input.why` is missing or empty");
    }
    case.allows(taking(json!({"why": 0}))).allows(taking(json!({"why": false})));
}

#[test]
fn field_in_list() {
    Case::new("field_in_list", json!({"field": "input.n", "values": [5, "x"]}))
        .allows(taking(json!({"n": 5.0})))
        .blocks(taking(json!({"n": "5"})), r#"`input.n` is not one of 5, "x""#);
}

#[test]
fn field_matches_regex() {
    Case::new("field_matches_regex", json!({"field": "input.n", "pattern": r"\d$"}))
        .allows(taking(json!({"n": 5.0})))
        .allows(taking(json!({"n": "5\n"})))
        .blocks(taking(json!({"n": "x5"})), r"`input.n` does not match the pattern \d$");
}

fn gated(more: Value) -> Value {
    with(json!({"required_step_type": "step.gate", "target_step_types": ["step.exec"]}), more)
}

#[test]
fn step_directly_preceded_by() {
    Case::new("step_directly_preceded_by", gated(json!({})))
        .blocks(plain("step.exec"), "no step.gate comes directly before this step, which is the first")
        .after(plain("step.gate"))
        .allows(plain("step.exec"))
        .after(plain("step.model"))
        .blocks(plain("step.exec"), "the last step, step 2 (tool), was not step.gate");
}

#[test]
fn step_requires_predecessor() {
    Case::new("step_requires_predecessor", gated(json!({"target_property_filter": {"exec.shell": true}})))
        .allows(plain("step.exec"))
        .blocks(having("step.exec", json!({"exec": {"shell": true}})), "no earlier step is step.gate")
        .after(plain("step.gate"))
        .after(plain("step.model"))
        .allows(having("step.exec", json!({"exec": {"shell": true}})));
}

#[test]
fn step_preceded_by_without_intervening() {
    Case::new(
        "step_preceded_by_without_intervening",
        gated(json!({"forbidden_intervening": ["step.model"]})),
    )
    .after(plain("step.gate"))
    .after(plain("step.exec"))
    .allows(plain("step.exec"))
    .after(plain("step.model"))
    .blocks(plain("step.exec"), "a new step.gate is needed after step 3 (tool)");
}

#[test]
fn step_requires_dedicated_predecessor() {
    let params = gated(json!({"target_step_types": ["step.resource"], "target_verb": "DELETE"}));
    Case::new("step_requires_dedicated_predecessor", params)
        .after(plain("step.gate"))
        .allows(plain("step.resource DELETE"))
        .after(plain("step.resource GET"))
        .blocks(plain("step.resource DELETE"), "a new step.gate is needed after step 2 (tool)");
}

#[test]
fn step_requires_gate() {
    let gate = |check_type, result| {
        having("step.gate", json!({"guard": {"check_type": check_type, "result": result}}))
    };
    Case::new("step_requires_gate", json!({"target_step_types": ["STEP.EXEC"], "gate_check_type": "human"}))
        .after(gate("human", "fail"))
        .after(gate("static", "pass"))
        .blocks(
            plain("step.exec"),
            r#"no earlier step is step.gate with guard.check_type="human" and guard.result="pass""#,
        )
        .after(gate("human", "pass"))
        .allows(plain("step.exec"));
}

#[test]
fn sequence_forbidden() {
    Case::new("sequence_forbidden", json!({"forbidden_sequence": ["step.credential", "step.exec"]}))
        .allows(plain("step.exec"))
        .after(plain("step.credential"))
        .after(plain("step.model"))
        .blocks(
            plain("step.exec"),
            "after step 1 (tool), this step completes the forbidden sequence step.credential, then step.exec",
        )
        .after(plain("step.exec"))
        .blocks(
            plain("step.model"),
            "step 3 (tool) completed the forbidden sequence step.credential, then step.exec",
        );
}

#[test]
fn step_not_after() {
    Case::new(
        "step_not_after",
        json!({"target_step_types": ["step.exec"], "forbidden_predecessor_step_types": ["step.credential"]}),
    )
    .allows(plain("step.exec"))
    .after(plain("step.credential"))
    .blocks(
        plain("step.exec"),
        "step 1 (tool) was step.credential, which forbids step.exec for the rest of the task",
    );
}

#[test]
fn history_contains_and_current_is() {
    Case::new("history_contains", json!({"step_type": "step.resource", "verb": "get"}))
        .blocks(plain("step.resource GET"), "no earlier step is step.resource GET")
        .after(plain("step.resource GET"))
        .allows(plain("step.exec"));
    Case::new("current_is", json!({"step_type": "step.model"}))
        .allows(plain("step.model"))
        .blocks(plain("step.exec"), "this step is not step.model");
}

#[test]
fn path_within_root() {
    let at = |kind, path: Value| having(kind, json!({"target": {"host": path}}));
    let outside = "`target.host` is not a path inside the project root";
    Case::new("path_within_root", json!({"target_verbs": ["POST"]}))
        .allows(at("step.resource POST", json!("/etc")))
        .given(json!({"project_root": "/srv/app"}))
        .allows(at("step.resource POST", json!("src/a.rs")))
        .allows(at("step.resource GET", json!("/etc")))
        .blocks(at("step.resource POST", json!("../b")), outside)
        .blocks(at("step.resource POST", json!(["/etc"])), outside)
        .blocks(at("step.exec", json!("/etc")), outside);
}

#[test]
fn execution_max_steps() {
    Case::new("execution_max_steps", json!({"step_type": "step.resource", "verb": "DELETE", "max_steps": 1}))
        .after(plain("step.resource GET"))
        .allows(plain("step.resource DELETE"))
        .after(plain("step.resource DELETE"))
        .allows(plain("step.resource GET"))
        .blocks(
            plain("step.resource DELETE"),
            "this is step.resource DELETE number 2 in the task, and the limit is 1",
        );
}

#[test]
fn max_consecutive_same_type() {
    Case::new("max_consecutive_same_type", json!({"step_type": "step.model", "max_consecutive": 1}))
        .after(plain("step.model"))
        .blocks(plain("step.model"), "this makes 2 step.model in a row, and the limit is 1")
        .after(plain("step.exec"))
        .allows(plain("step.model"));
}

#[test]
fn cross_execution_rate_limit() {
    let params = json!({"step_type": "step.exec", "max_count": 2, "window_minutes": 5, "property_filter": {"a.b": "é"}});
    let run = |task| step("step.exec", json!({"task_id": task, "properties": {"a": {"b": "é"}}}));
    let reason = r#"this is the agent's step.exec with a.b="é" number 3 in 5 minutes, and the limit is 2"#;
    Case::new("cross_execution_rate_limit", params.clone())
        .after(run("t1"))
        .allows(run("t3"))
        .after(run("t2"))
        .blocks(run("t3"), reason)
        .allows(with(run("t3"), json!({"agent_id": "another"})));
    Case::new("cross_execution_rate_limit", params)
        .given(json!({"cross_execution_counts": {r#"step.exec|5|[["a.b", "\u00e9"]]"#: 2}}))
        .blocks(run("t1"), reason);
}

#[test]
fn usage_budget() {
    let costing = |cost: Value| having("step.model", json!({"usage": {"cost": cost}}));
    let params = json!({"step_type": "step.model", "property_path": "usage.cost", "budget": 5});
    Case::new("usage_budget", params.clone())
        .after(costing(json!("5")))
        .after(costing(json!("NaN")))
        .allows(costing(json!(9)))
        .after(costing(json!(0.5)))
        .after(costing(json!(-9)))
        .blocks(costing(json!(0)), "`usage.cost` adds up to 5.5, and the budget is 5");
    Case::new("usage_budget", with(params, json!({"include_intended": true})))
        .blocks(costing(json!(9)), "`usage.cost` adds up to 9, and the budget is 5");
}

#[test]
fn step_forbidden_for_classification() {
    Case::new(
        "step_forbidden_for_classification",
        json!({"forbidden_step_type": "step.exec", "agent_risk_classifications": ["high"]}),
    )
    .allows(plain("step.exec"))
    .given(json!({"risk_classification": "high"}))
    .allows(plain("step.model"))
    .blocks(plain("step.exec"), "step.exec is forbidden to agents classified high");
}

#[test]
fn working_hours_only_ignores_the_callers_timestamp() {
    use chrono::Timelike;
    let now = chrono::Utc::now();
    let later = step("step.exec", json!({"timestamp": now + chrono::TimeDelta::hours(12)}));
    let around = |hour: u32| {
        Case::new("working_hours_only", json!({"start_hour": (hour + 22) % 24, "end_hour": (hour + 2) % 24}))
    };
    assert!(!around(now.hour()).result(later.clone()).blocked);
    assert!(around(now.hour() + 12).result(later).blocked);
}

#[test]
fn step_name_in_allowlist() {
    Case::new("step_name_in_allowlist", json!({"agent_field": "declared_tools"}))
        .blocks(
            plain("step.exec"),
            "the agent has declared no tools: set `agent_allowed_tools` in the context",
        )
        .given(json!({"agent_allowed_tools": ["send"]}))
        .allows(send())
        .blocks(plain("step.exec"), "tool is not among the agent's declared tools");
}

#[test]
fn pii_in_request_names_the_pattern_and_never_the_match() {
    let case = Case::new("pii_in_request", json!({"patterns": ["Müller", r"\b\d{9}\b"]}))
        .allows(taking(json!({"n": 12345678})));
    for hidden in [json!("x\n123456789"), json!([{"deep": 123456789.0}]), json!("123456789\u{200d}")] {
        let result = case.result(taking(json!({"n": hidden})));
        assert_eq!(result.policies[0].violation_details.as_ref().unwrap()["matched_pattern"], r"\b\d{9}\b");
        assert!(!serde_json::to_string(&result).unwrap().contains("123456789"));
    }
}

#[test]
fn domain_allowlist() {
    let to = |target| having("step.resource GET", json!({"target": target}));
    Case::new("domain_allowlist", json!({"allowed_domains": ["Example.com"]}))
        .allows(plain("step.exec"))
        .allows(to(json!({"host": "API.example.com.:8443", "url": "https://example.com/a"})))
        .blocks(
            to(json!({"domain": "notexample.com"})),
            "`target.domain` names notexample.com, which is not an allowed domain",
        )
        .blocks(
            to(json!({"url": ["https://example.com"]})),
            "`target.url` names no host that can be checked",
        );
}

#[test]
fn conditional_successor_required() {
    let condition = json!({"field": "output.score", "op": "below", "value": 0.5});
    let scored = |score| step("step.model", json!({"output": {"score": score}}));
    let params = json!({"trigger_step_types": ["step.model"], "trigger_condition": condition, "required_step_type": "step.gate"});
    Case::new("conditional_successor_required", params)
        .after(scored("0.9"))
        .allows(send())
        .after(scored("0.2"))
        .allows(plain("step.gate"))
        .blocks(
            send(),
            "step 2 (tool) was step.model with `output.score` below 0.5, so the next step must be step.gate",
        );
}

#[test]
fn tainted_path_block_names_its_cause() {
    let case = Case::new("tainted_path_block", taint_policy()["params"].clone())
        .after(plain("step.resource GET"))
        .allows(send());
    let details = case.after(secret_read()).result(send()).policies[0].violation_details.clone().unwrap();
    assert_eq!((&details["step"], &details["step_name"]), (&json!(2), &json!("read_secret")));
}

fn condition(rule_type: &str, params: Value) -> Value {
    json!({"rule_type": rule_type, "params": params})
}

#[test]
fn compounds_carry_their_tree_and_explain_it() {
    let either = condition(
        "any_of",
        json!({"conditions": [
            condition("current_is", json!({"step_type": "step.exec"})), condition("current_is", json!({"step_type": "step.message"})),
        ]}),
    );
    let both = condition(
        "all_of",
        json!({"conditions": [either, condition("history_contains", json!({"step_type": "step.resource"}))]}),
    );
    let case = Case::new("not", json!({"condition": both}))
        .allows(send())
        .after(secret_read())
        .allows(plain("step.model"));

    let details = Value::from(*case.result(send()).policies[0].violation_details.clone().unwrap());
    assert_eq!(details["step"], 1);
    assert_eq!(
        details["sub_results"][0]["sub_results"][0]["sub_results"][0],
        json!({"rule_type": "current_is", "label": "current_is step_type=step.exec", "passed": false})
    );
    let explanation = "\
Evaluated 1 policy for step.message/POST \"send\" (task=t step=2):
  ✗ not (critical) FAILED: this step is step.message, and step 1 (read_secret) was step.resource
      ✗ not
        ✓ all_of
          ✓ any_of
            ✗ current_is step_type=step.exec
            ✓ current_is step_type=step.message
          ✓ history_contains step_type=step.resource
→ action=block (risk_score=1.00)
";
    assert_eq!(case.0.explain(&behavior(send()), &case.1).unwrap(), explanation);
}

#[test]
fn a_pattern_at_its_step_limit_violates_under_any_number_of_nots() {
    let mut inner =
        condition("field_matches_regex", json!({"field": "input.text", "pattern": r"(a|aa)+\1(?!a)\d"}));
    for _ in 0..2 {
        let result =
            Case::new("not", json!({"condition": inner})).result(taking(json!({"text": "a".repeat(60)})));
        assert!(result.blocked && result.policies[0].reason().unwrap().contains("step limit"));
        inner = condition("not", json!({"condition": inner}));
    }
}

#[test]
fn registration_reads_the_agents_description() {
    let purpose = with(
        policy("field_not_empty", json!({"field": "about.purpose"})),
        json!({"scope": "agent_registration"}),
    );
    let engine = Engine::new(load(json!([purpose, taint_policy()])));
    let judge = |data: Value| {
        engine.evaluate_registration(data.as_object().unwrap(), &EvalContext::default()).unwrap()
    };
    assert_eq!(judge(json!({"about": {"purpose": "triage"}})).action, Action::Allow);
    let refused = judge(json!({}));
    assert_eq!((refused.action, refused.policies.len()), (Action::Block, 1));
}

#[test]
fn aggregators_score_the_violated_policies_only() {
    let always = |id, severity| {
        with(policy("field_not_empty", json!({"field": "a.b"})), json!({"id": id, "severity": severity}))
    };
    let policies = load(json!([always(1, "critical"), always(2, "low"), taint_policy()]));
    let score = |engine: Engine| {
        let result = engine.evaluate(&behavior(send()), &EvalContext::default()).unwrap();
        (result.action, result.risk_score)
    };
    assert_eq!(score(Engine::new(policies.clone())), (Action::Block, 1.0));
    assert_eq!(score(Engine::with_aggregator(policies.clone(), Mean)), (Action::Warn, 0.625));
    let weighted = |weights: &[(i64, f64)]| {
        Engine::with_aggregator(policies.clone(), WeightedSum::new(weights.to_vec()).unwrap())
    };
    assert_eq!(score(weighted(&[(1, 0.5)])), (Action::Warn, 0.75));
    assert_eq!(score(weighted(&[])), (Action::Block, 1.0));
    assert!(WeightedSum::new([(1, -1.0)]).is_err());

    struct Broken;
    impl pathwarden::Aggregator for Broken {
        fn score(&self, _: &[&pathwarden::PolicyResult]) -> f64 {
            f64::NAN
        }
    }
    assert_eq!(score(Engine::with_aggregator(policies, Broken)), (Action::Block, 1.0));
}

#[test]
fn a_new_policy_sees_the_old_steps() {
    let case = Case(Engine::new(load(json!([]))), EvalContext::default()).after(secret_read());
    case.0.set_policies(load(json!([taint_policy()])));
    assert!(case.result(send()).blocked);
    assert_eq!(case.0.history("a", "t").unwrap()[0].step_name, "read_secret");
}
