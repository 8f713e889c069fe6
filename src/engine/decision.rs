//! Puts the outcomes of all policies together into one result.

use std::sync::Arc;

use serde_json::Value;

use super::violations::Violations;
use super::{Aggregator, Demand, Past, Topic, explain, tools};
use crate::model::json::excerpt;
use crate::model::{
    Behavior, Dialect, EvalContext, EvalResult, Event, Object, PolicyResult, PolicyResults, PolicyScope,
    Severity, Time,
};
use crate::policy::{FailMode, Listing, Plans, Policy, PolicySet, Trigger};
use crate::rules::{Check, Finding};

/// How much detail the caller wants in a result.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Detail {
    /// Leave out the path policies that pass.
    pub violations_only: bool,
    pub explain: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Question<'a> {
    pub context: &'a EvalContext,
    pub now: Time,
    pub detail: Detail,
}

/// A violation raised by the service itself, not by a policy. It blocks under every aggregator.
#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub name: &'static str,
    pub reason: String,
}

impl Fault {
    pub const UNLABELLED: &str = "unlabelled_tool";

    pub fn unlabelled(step: &Behavior) -> Self {
        let reason = format!(
            "nothing labels the tool \"{}\", and --block-unlabelled is set; give it a `step_type` in the \
             inventory, or add --infer-labels",
            excerpt(&step.step_name)
        );
        Self { name: Self::UNLABELLED, reason }
    }
}

impl From<Fault> for PolicyResult {
    fn from(fault: Fault) -> Self {
        Self {
            policy_id: None,
            name: fault.name.into(),
            severity: Severity::Critical,
            violated: true,
            violation_details: Some(Box::new(Finding::new(fault.reason).into_details())),
            shadow: false,
            effect: None,
            provenance: None,
        }
    }
}

/// The policies' verdict on one call, before any approval or rewrite that they demand is handled.
#[derive(Default)]
pub(crate) struct Decision {
    pub score: f64,
    pub policies: PolicyResults,
    pub demand: Demand,
    /// The rendered condition trees of the leading entries in `policies`, if an explanation is wanted.
    pub trees: Vec<String>,
}

impl Decision {
    pub fn blocks(&self) -> bool {
        !self.score.lt(&1.0)
    }

    pub fn block(&mut self, fault: Fault) {
        self.score = 1.0;
        self.policies.edit(|policies| policies.push(fault.into()));
    }

    pub fn into_result(self, set: &PolicySet) -> EvalResult {
        EvalResult::new(self.score, self.policies, Arc::clone(&set.version))
    }

    /// The result and, if `subject` says what was judged, its explanation.
    pub fn finish(mut self, set: &PolicySet, subject: Option<Topic>) -> (EvalResult, Option<String>) {
        let trees = std::mem::take(&mut self.trees);
        let result = self.into_result(set);
        let explanation = subject.map(|subject| explain::render(&subject, &result, &trees));
        (result, explanation)
    }
}

/// Judges the calls of one agent.
#[derive(Clone, Copy)]
pub(crate) struct Judge<'a> {
    pub set: &'a PolicySet,
    pub plans: Plans<'a>,
    pub aggregator: &'a dyn Aggregator,
    /// That of the call, which chooses the fail mode if the operator has not.
    pub dialect: Dialect,
}

impl<'a> Judge<'a> {
    /// Whether judging the step may need the monitors that span all of the agent's tasks.
    pub fn spans_tasks(&self, step: &Behavior) -> bool {
        // A rewrite may change the step's kind, and so which windows concern it.
        self.plans.agent_signature() != 0
            && (!self.set.policies.tools.is_empty() || self.plans.longest_window(step.kind()).is_some())
    }

    /// `rewritten` says that a policy put this step in place of the caller's.
    pub fn step(
        &self,
        step: &Behavior,
        rewritten: bool,
        past: &Past<'_>,
        question: Question<'_>,
    ) -> Decision {
        let completed = [past.completed()];
        let mut check = Check::new(step, question.context, question.now, &self.set.screens);
        check.timelines = &completed;
        (check.agent_cells, check.own_hold, check.rewritten) = (past.agent_cells, past.own_hold, rewritten);

        let mut decision = Decision::default();
        if self.plans.judges_steps() {
            self.by_paths(past, &check, question.detail, &mut decision);
        }
        if let Some(event) = step.tool_event() {
            let trigger =
                if event == Event::FinalResponse { Trigger::FinalResponse } else { Trigger::BeforeCall };
            tools::run(self.set, trigger, &check, &mut decision);
        }
        if self.is_closed()
            && let Some(reason) = self.set.shortfall(&step.agent_id)
        {
            decision.block(Fault {
                name: "no_policies_available",
                reason: format!("{reason}, and the fail mode is closed"),
            });
        }
        decision
    }

    /// Evaluates the path policies, and writes their results into `decision`, which must be empty.
    fn by_paths(&self, past: &Past<'_>, check: &Check<'_>, detail: Detail, decision: &mut Decision) {
        let (scope, risk_group) =
            (PolicyScope::StepExecution, self.plans.risk_group(check.context.classification()));
        let places = self.plans.may_fail(check.kind, risk_group).into_iter().flatten();
        let candidates = places.filter_map(|&place| self.in_force(place));
        let mut violations = Violations { found: Vec::new(), explain: detail.explain };
        violations.find_along(past, self.plans, candidates, check);
        if violations.found.is_empty() && !detail.explain {
            let list = || self.applicable(scope, check.context).map(|(_, policy)| policy.listing.passed());
            if detail.violations_only {
                return;
            } else if let Some(results) = self.plans.all_passed(risk_group, || list().collect()) {
                return decision.policies.share(results);
            }
        }
        *decision = self.list(violations, scope, check, detail);
    }

    pub fn registration(&self, agent_data: &Object, question: Question<'_>) -> Decision {
        let scope = PolicyScope::AgentRegistration;
        let check = Check::registration(agent_data, question.context, question.now, &self.set.screens);
        let mut violations = Violations { found: Vec::new(), explain: question.detail.explain };
        self.applicable(scope, question.context)
            .for_each(|(place, policy)| violations.find(place, policy, &check));
        self.list(violations, scope, &check, question.detail)
    }

    /// The verdict on every act of an agent that this registration bars; `None` if it does not.
    pub fn bar(&self, agent_data: &Object, question: Question<'_>) -> Option<Decision> {
        let scope = PolicyScope::AgentRegistration;
        let check = Check::registration(agent_data, question.context, question.now, &self.set.screens);
        let mut violations = Violations { found: Vec::new(), explain: false };
        let barring = self.applicable(scope, question.context).filter(|(_, policy)| policy.can_bar());
        barring.for_each(|(place, policy)| violations.find(place, policy, &check));
        if violations.found.is_empty() || !self.registration(agent_data, question).blocks() {
            return None;
        }
        for violation in &mut violations.found {
            if let Some(Value::String(reason)) = violation.details.get_mut("reason") {
                *reason = format!("the agent is barred until a new registration passes: {reason}");
            }
        }
        let detail = Detail { violations_only: true, explain: false };
        Some(Decision { score: 1.0, ..self.list(violations, scope, &check, detail) })
    }

    fn is_closed(&self) -> bool {
        self.set.fail_mode(self.dialect) == FailMode::Closed
    }

    /// The policy at this index of the set, unless it stands in for a rejected one and the fail mode is open.
    fn in_force(&self, place: usize) -> Option<(usize, &'a Policy)> {
        let policy = self.set.policies.paths.get(place)?;
        // A registration has no dialect, so there the policy's own decides.
        let is_closed = || match policy.scope {
            PolicyScope::AgentRegistration => self.set.fail_mode(policy.listing.dialect) == FailMode::Closed,
            _ => self.is_closed(),
        };
        (policy.rejected.is_none() || is_closed()).then_some((place, policy))
    }

    /// Runs the tool rules that apply after a call; `None` if none matches.
    pub fn completed(&self, step: &Behavior, question: Question<'_>) -> Option<Decision> {
        step.tool_event().filter(|&event| event == Event::ToolCall)?;
        let check = Check::new(step, question.context, question.now, &self.set.screens);
        let mut decision = Decision::default();
        tools::run(self.set, Trigger::AfterCall, &check, &mut decision);
        // The step has run, so nothing can block it.
        decision.score = decision.score.min(Severity::High.weight());
        (!decision.policies.is_empty()).then_some(decision)
    }

    /// The path policies that apply to this scope and context, in load order, each with its index in the set.
    fn applicable(
        &self,
        scope: PolicyScope,
        context: &EvalContext,
    ) -> impl Iterator<Item = (usize, &'a Policy)> {
        let in_scope = self.plans.in_scope(scope).filter_map(|place| self.in_force(place));
        in_scope.filter(|(_, policy)| policy.listing.covers_classification(context.classification()))
    }

    /// Lists and scores the path policies.
    fn list(
        &self,
        violations: Violations,
        scope: PolicyScope,
        check: &Check<'_>,
        detail: Detail,
    ) -> Decision {
        let Detail { violations_only, explain } = detail;
        let (mut policies, mut trees) = (Vec::new(), Vec::new());
        let mut found = violations.found.into_iter().peekable();
        let violated = |listing: &Listing, details| PolicyResult {
            violated: true,
            violation_details: Some(details),
            ..listing.passed()
        };
        if violations_only && !explain {
            let paths = &self.set.policies.paths;
            policies.extend(
                found.filter_map(|found| Some(violated(&paths.get(found.place)?.listing, found.details))),
            );
        } else {
            for (place, policy) in self.applicable(scope, check.context) {
                if let Some(found) = found.next_if(|found| found.place == place) {
                    policies.push(violated(&policy.listing, found.details));
                    trees.extend(explain.then_some(found.tree));
                } else {
                    policies.push(policy.listing.passed());
                    trees.extend(explain.then(|| explain::tree(&policy.condition.trace(check))));
                }
            }
        }
        let enforced: Vec<_> = policies.iter().filter(|policy| policy.violated && !policy.shadow).collect();
        let score = if enforced.is_empty() { 0.0 } else { self.aggregator.score(&enforced) };
        Decision { score, policies: policies.into_iter().collect(), demand: Demand::default(), trees }
    }
}
