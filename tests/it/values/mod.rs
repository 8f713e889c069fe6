//! The rules that follow values, and the packs.

mod coercion;
#[cfg(feature = "cel")]
mod expression;
mod limits;
mod links_in_code;
mod origin;
mod packs;
mod records;
mod spellings;
mod trust;
mod unlabelled;

use pathwarden::{Action, Behavior, Engine, EvalContext, Loader};
use serde_json::{Value, json};

use crate::support::policy;

fn behavior(step: &Value) -> Behavior {
    serde_json::from_value(step.clone()).unwrap()
}

fn load_error(rule: &str, params: Value) -> String {
    let loaded = Loader::new().load("policies.json", json!([policy(rule, params)]).to_string());
    loaded.expect_err("it loaded").to_string()
}

/// One policy, through the library.
struct Case(Engine);

impl Case {
    fn new(rule: &str, params: Value) -> Self {
        Self(Engine::new(
            Loader::new().load("policies.json", json!([policy(rule, params)]).to_string()).unwrap(),
        ))
    }

    fn after(&self, step: &Value) -> &Self {
        self.0.record(&behavior(step)).unwrap();
        self
    }

    #[track_caller]
    fn holds(&self, step: &Value) -> Behavior {
        let mut held = behavior(step);
        assert_eq!(self.0.hold(&mut held, &EvalContext::default()).unwrap().action, Action::Allow);
        held
    }

    #[track_caller]
    fn allows(&self, step: &Value) -> &Self {
        let result = self.0.evaluate(&behavior(step), &EvalContext::default()).unwrap();
        assert_eq!(result.action, Action::Allow, "{step}: {:?}", result.policies[0].reason());
        self
    }

    /// `reason` is a part of the reason.
    #[track_caller]
    fn blocks(&self, step: &Value, reason: &str) -> &Self {
        let result = self.0.evaluate(&behavior(step), &EvalContext::default()).unwrap();
        assert_eq!(result.action, Action::Block, "{:.300}", step.to_string());
        let given = result.policies[0].reason().unwrap();
        assert!(given.contains(reason), "{given}");
        self
    }
}
