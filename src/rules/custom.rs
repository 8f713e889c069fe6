//! Rules that a library user writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::monitor::{Slot, Span, State, Watch};
use super::registry::{ParamKind, RuleSpec, Rules};
use super::{Check, Condition, Finding, Node, Undecided};
use crate::document::Problem;
use crate::model::{Behavior, Error, EvalContext, KindSet};

/// A rule of your own for steps. A policy's `params` deserialise into it.
///
/// Like a built-in rule it never sees the history, only the state that it folds the history into.
/// That is what lets it work with steps in flight, and with tasks older than its policy.
///
/// ```
/// use pathwarden::{Behavior, Engine, EvalContext, Loader, Rule, RuleInfo, Rules, StepType, Verdict};
///
/// #[derive(serde::Deserialize)]
/// struct OnlyOnce {
///     tool: String,
/// }
///
/// impl Rule for OnlyOnce {
///     type State = bool;
///
///     fn observe(&self, used: &mut bool, step: &Behavior) {
///         *used |= step.step_name == self.tool;
///     }
///
///     fn check(&self, used: &bool, step: &Behavior, _: &EvalContext) -> Verdict {
///         if *used && step.step_name == self.tool {
///             return Verdict::Violated(format!("{} has run already", self.tool));
///         }
///         Verdict::Pass
///     }
/// }
///
/// let mut rules = Rules::default();
/// rules.register::<OnlyOnce>(RuleInfo::new("only_once", "The tool has not run yet.").required("tool", "Its name."))?;
/// let policy = "[{name: one refund, scope: step_execution, severity: critical, rule_type: only_once, params: {tool: refund}}]";
/// let engine = Engine::new(Loader::with_rules(rules).load("refunds.yaml", policy)?);
///
/// let refund = Behavior::new("desk", "t1", StepType::Exec, "refund");
/// assert!(!engine.evaluate_and_record(&refund, &EvalContext::default())?.blocked);
/// assert!(engine.evaluate(&refund, &EvalContext::default())?.blocked);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Rule: DeserializeOwned + Send + Sync + 'static {
    /// What the rule remembers of one task; `()` if nothing. Keep it small: it is cloned while
    /// steps are in flight.
    type State: Clone + Default + Send + Sync + 'static;

    /// Set this if further steps can only turn a pass into a violation, as with a limit, or only a
    /// violation into a pass, as with a gate.
    ///
    /// A rule is tried with every subset of up to six steps in flight. With more than six, a rule
    /// that has a state and is not monotonic is undecided.
    const MONOTONIC: bool = false;

    /// Folds an earlier step into the state.
    fn observe(&self, _state: &mut Self::State, _step: &Behavior) {}

    /// Judges the intended step. It must give the same verdict whenever it is asked again.
    fn check(&self, state: &Self::State, step: &Behavior, context: &EvalContext) -> Verdict;
}

/// What a [`Rule`] says of a step.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The rule has no objection.
    Pass,
    /// The rule is violated, for this reason.
    Violated(String),
    /// The rule could not decide, for this reason. Its policy is violated, even under a `not`.
    Undecided(String),
}

/// The name, description and parameters of a [`Rule`].
#[derive(Debug, Clone)]
pub struct RuleInfo {
    name: String,
    description: String,
    params: Vec<(String, String, bool)>,
}

impl RuleInfo {
    /// `name` is what policies write as their `rule_type`.
    pub fn new(name: impl Into<String>, description: impl Into<String>) -> Self {
        Self { name: name.into(), description: description.into(), params: Vec::new() }
    }

    /// Declares a parameter that every policy must set. An undeclared one is a load error.
    #[must_use]
    pub fn required(mut self, name: impl Into<String>, description: impl Into<String>) -> Self {
        self.params.push((name.into(), description.into(), true));
        self
    }

    /// Declares a parameter that a policy may set.
    #[must_use]
    pub fn optional(mut self, name: impl Into<String>, description: impl Into<String>) -> Self {
        self.params.push((name.into(), description.into(), false));
        self
    }
}

impl Rules {
    /// Adds a rule of your own. See [`Rule`] for an example.
    ///
    /// # Errors
    ///
    /// If the name is taken.
    pub fn register<R: Rule>(&mut self, info: RuleInfo) -> Result<(), Error> {
        if self.get(&info.name).is_some() {
            return Err(Error::Conflict(format!("a rule named {} exists already", info.name)));
        }
        // Two registries may give one name to different rules, which must not share a state.
        static REGISTERED: AtomicU64 = AtomicU64::new(0);
        let serial = REGISTERED.fetch_add(1, Ordering::Relaxed);
        let spec = RuleSpec::new(&info.name, &info.description, move |params, compiler| {
            let values = Value::Object(params.to_json());
            let rule = R::deserialize(&values).map_err(|error| Problem::new(params.at, error.to_string()))?;
            let rule = Arc::new(rule);
            let observer = Arc::clone(&rule);
            let has_state = size_of::<R::State>() > 0;
            let watch = compiler.watch_over(
                if has_state { Span::Lineage } else { Span::Task },
                &format!("{serial} {values}"),
                KindSet::all(),
                move |seen, slot: Slot<'_, Kept<R::State>>| {
                    slot.update(|kept| {
                        kept.is_unreliable |= seen.hold.is_some() && has_state && !R::MONOTONIC;
                        observer.observe(&mut kept.state, seen.step);
                    });
                },
            );
            Ok(Node::leaf(Custom { rule, watch }))
        });
        let declare = |spec: RuleSpec, (name, description, required): &(String, String, bool)| {
            spec.param(name, ParamKind::Other(json!({})), description, *required)
        };
        Arc::make_mut(&mut self.0).push(info.params.iter().fold(spec, declare));
        Ok(())
    }
}

#[derive(Clone, Default)]
struct Kept<S> {
    state: S,
    /// Set once the state has seen a step in flight while there were too many to try every subset.
    is_unreliable: bool,
}

impl<S: Clone + Send + Sync + 'static> State for Kept<S> {}

struct Custom<R: Rule> {
    rule: Arc<R>,
    watch: Watch<Kept<R::State>>,
}

impl<R: Rule> Custom<R> {
    fn verdict(&self, check: &Check<'_>) -> Verdict {
        match check.states(self.watch).last() {
            Some((_, kept)) if kept.is_unreliable => {
                Verdict::Undecided("too many steps are in flight for a rule that is not monotonic".into())
            }
            Some((_, kept)) => self.rule.check(&kept.state, check.step, check.context),
            None => self.rule.check(&R::State::default(), check.step, check.context),
        }
    }
}

impl<R: Rule> Condition for Custom<R> {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        match self.verdict(check) {
            Verdict::Undecided(reason) => Err(Undecided::new(reason)),
            verdict => Ok(verdict == Verdict::Pass),
        }
    }

    fn describe(&self, check: &Check<'_>, _passed: bool) -> Finding {
        match self.verdict(check) {
            Verdict::Pass => Finding::new("the custom rule passes"),
            Verdict::Violated(reason) | Verdict::Undecided(reason) => Finding::new(reason),
        }
    }
}
