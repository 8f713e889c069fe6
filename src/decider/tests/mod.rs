//! Holds the monitors equal to a plain model that scans the history, over random policies,
//! traces, holds, clocks and policy swaps.

mod ending;
mod generate;
mod plain;
mod plain_values;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::TimeDelta;
use generate::Act;
use proptest::test_runner::{Config, RngAlgorithm, TestCaseError, TestRng, TestRunner};
use serde_json::Value;

use super::{Admission, Call, Decider, Evaluation, Settings};
use crate::embedded::at_once;
use crate::model::{Behavior, EvalContext, Time};
use crate::policy::{FailMode, Loader, PolicySet};
use crate::rules::Rules;
use crate::store::{MemoryStore, TaskKey};

fn compile(policies: &[Value]) -> PolicySet {
    let loaded = Loader::new().load("random.json", Value::from(policies).to_string());
    PolicySet::new(loaded.unwrap_or_else(|error| panic!("{error}")), FailMode::Open)
}

/// The decider and the model, given the same calls.
struct Pair {
    decider: Decider,
    model: plain::Model,
    serial: usize,
}

impl Pair {
    fn new(policies: Vec<Value>, now: Time) -> Self {
        let store = Arc::new(MemoryStore::new(1 << 30));
        let decider = Decider::new(compile(&policies), store, Settings::default(), Vec::new());
        Self { decider, model: plain::Model::new(policies, now), serial: 0 }
    }

    fn call(&self) -> Call {
        Call { now: self.model.now, ..Call::local("test") }
    }

    fn record(&mut self, step: &Value) {
        let behavior: Behavior = serde_json::from_value(step.clone()).unwrap();
        let recorded =
            at_once(self.decider.record(&self.call(), &behavior, &EvalContext::default())).unwrap();
        assert_eq!(recorded.number as usize, self.model.record(step));
    }

    /// Returns each applicable policy's rule and whether it was violated.
    fn evaluate(
        &mut self,
        mut step: Value,
        context: &Value,
        admission: Admission,
    ) -> Result<Vec<(String, bool)>, TestCaseError> {
        self.serial += 1;
        let admission = if self.model.held.len() >= 6 && admission == Admission::Hold {
            Admission::None
        } else {
            admission
        };
        step["action_id"] = self.serial.to_string().into();
        let parts =
            (serde_json::from_value(step.clone()).unwrap(), serde_json::from_value(context.clone()).unwrap());
        let request = Evaluation { admission, ..Evaluation::of(Cow::Owned(parts.0), Cow::Owned(parts.1)) };
        let result = at_once(self.decider.evaluate(&self.call(), request)).unwrap().result;

        let wanted = self.model.evaluate(&step, context);
        let found: Vec<_> =
            result.policies.iter().map(|policy| (policy.name.to_string(), policy.violated)).collect();
        proptest::prop_assert_eq!(&found, &wanted.outcomes, "on {}", step);
        proptest::prop_assert_eq!(result.risk_score, wanted.score);
        proptest::prop_assert!(
            result.violations().all(|policy| policy.reason().is_some_and(|reason| !reason.is_empty()))
        );
        match admission {
            Admission::Hold if !result.blocked => self.model.hold(&step),
            Admission::Record if !result.blocked => drop(self.model.record(&step)),
            _ => {}
        }
        Ok(found)
    }

    fn act(&mut self, act: Act, seen: &mut BTreeSet<(String, bool)>) -> Result<(), TestCaseError> {
        let key = |step: &Value| {
            ["agent_id", "task_id", "action_id"].map(|key| step[key].as_str().unwrap_or_default().to_string())
        };
        match act {
            Act::Evaluate(step, context, admission) => seen.extend(self.evaluate(step, &context, admission)?),
            Act::Record(step) => self.record(&step),
            Act::Complete(which) => {
                self.model.some_hold(which).into_iter().for_each(|step| self.record(&step))
            }
            Act::Release(which) => {
                if let Some(step) = self.model.some_hold(which) {
                    let [agent, task, id] = key(&step);
                    at_once(self.decider.release(&self.call(), TaskKey { agent: &agent, task: &task }, &id))
                        .unwrap();
                    self.model.release(&step);
                }
            }
            Act::End(step) => {
                let [agent, task, _] = key(&step);
                at_once(self.decider.end_task(&self.call(), TaskKey { agent: &agent, task: &task })).unwrap();
                self.model.end(&step);
            }
            Act::Swap(policies) => {
                self.decider.swap_policies(compile(&policies));
                self.model.policies = policies;
            }
            Act::Wait(seconds) => self.model.now += TimeDelta::seconds(seconds),
        }
        Ok(())
    }
}

#[test]
fn monitors_agree_with_a_scan_of_the_history() {
    let config = Config { cases: 500, failure_persistence: None, max_shrink_iters: 400, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]));
    let seen = std::cell::RefCell::new(BTreeSet::new());
    let outcome = runner.run(&generate::scenario(), |(policies, start, acts)| {
        let mut pair = Pair::new(policies, start);
        acts.into_iter().try_for_each(|act| pair.act(act, &mut seen.borrow_mut()))
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));

    // Agreement means little for a rule that never came out both ways.
    for rule in Rules::default().iter() {
        for violated in [false, true] {
            assert!(
                seen.borrow().contains(&(rule.name.clone(), violated)),
                "{} was never violated={violated}",
                rule.name
            );
        }
    }
}
