//! Puts the outcomes of all policies together into one result.

use std::sync::Arc;

use super::paths::Violations;
use super::{Aggregator, Demand, Past, explain, tools};
use crate::model::{
    Behavior, EvalContext, EvalResult, Event, Object, PolicyResult, PolicyScope, Severity, Time,
};
use crate::policy::{Listing, Policy, PolicySet, Trigger};
use crate::rules::{Check, Finding};

/// How much a result says.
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

/// A violation of the service's own. It blocks under every aggregator.
#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub name: &'static str,
    pub reason: String,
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
        }
    }
}

/// The policies' say on one call. An approval or a rewrite that they demand is still to be settled.
pub(crate) struct Decision {
    pub score: f64,
    pub policies: Vec<PolicyResult>,
    pub demand: Demand,
    /// The condition tree of each of the first `policies`, if an explanation is wanted.
    pub trees: Vec<String>,
}

impl Decision {
    pub fn blocks(&self) -> bool {
        !self.score.lt(&1.0)
    }

    pub fn block(&mut self, fault: Fault) {
        self.score = 1.0;
        self.policies.push(fault.into());
    }

    /// The result and, if `subject` says what was judged, its explanation.
    pub fn finish(self, set: &PolicySet, subject: Option<String>) -> (EvalResult, Option<String>) {
        let result = EvalResult::new(self.score, self.policies, Arc::clone(&set.version));
        let explanation = subject.map(|subject| explain::render(&subject, &result, &self.trees));
        (result, explanation)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Judge<'a> {
    pub set: &'a PolicySet,
    pub aggregator: &'a dyn Aggregator,
}

impl<'a> Judge<'a> {
    /// `rewritten` says that a policy put this step in place of the caller's.
    pub fn step(self, step: &Behavior, rewritten: bool, past: &Past<'_>, question: Question<'_>) -> Decision {
        let plans = self.set.plans(&step.agent_id);
        let mut check = Check::new(step, question.context, question.now, &self.set.screens);
        (check.agent_cells, check.own_hold, check.rewritten) = (past.agent_cells, past.own_hold, rewritten);

        let mut violations = Violations { found: Vec::new(), explain: question.detail.explain };
        let candidates = self.applicable(plans.may_fail(check.kind), question.context);
        violations.find_along(&past.own, plans, candidates.clone(), &mut check);
        if let Some(inherited) = &past.inherited {
            violations.find_along(inherited, plans, candidates, &mut check);
        }
        past.own.enter(&mut check);
        let mut decision =
            self.list(violations, plans.in_scope(PolicyScope::StepExecution), &check, question);

        if let Some(event) = step.tool_event() {
            let trigger =
                if event == Event::FinalResponse { Trigger::FinalResponse } else { Trigger::BeforeCall };
            let (score, demand) = tools::run(self.set, trigger, &check, &mut decision.policies);
            if !decision.blocks() {
                decision.score = decision.score.max(score);
            }
            decision.demand = demand;
        }
        if let Some(reason) = self.set.shortfall(&step.agent_id) {
            decision.block(Fault {
                name: "no_policies_available",
                reason: format!("{reason}, and the fail mode is closed"),
            });
        }
        decision
    }

    pub fn registration(self, agent_data: &Object, question: Question<'_>) -> Decision {
        let plans = self.set.plans(question.context.agent_id.as_deref().unwrap_or_default());
        let places = plans.in_scope(PolicyScope::AgentRegistration);
        let check = Check::registration(agent_data, question.context, question.now, &self.set.screens);
        let mut violations = Violations { found: Vec::new(), explain: question.detail.explain };
        violations.find(self.applicable(places.clone(), question.context), &check);
        self.list(violations, places, &check, question)
    }

    /// What the rules that run after a tool call say of it; `None` if none matches.
    pub fn completed(self, step: &Behavior, question: Question<'_>) -> Option<Decision> {
        step.tool_event().filter(|&event| event == Event::ToolCall)?;
        let check = Check::new(step, question.context, question.now, &self.set.screens);
        let mut policies = Vec::new();
        let (score, demand) = tools::run(self.set, Trigger::AfterCall, &check, &mut policies);
        // The step has run, so nothing can block it.
        let score = score.min(Severity::High.weight());
        (!policies.is_empty()).then_some(Decision { score, policies, demand, trees: Vec::new() })
    }

    fn applicable(
        self,
        places: impl Iterator<Item = usize> + Clone,
        context: &EvalContext,
    ) -> impl Iterator<Item = (usize, &'a Policy)> + Clone {
        let classification = context.classification();
        places.filter_map(move |place| Some((place, self.set.policies.paths.get(place)?))).filter(
            move |(_, policy)| {
                policy
                    .listing
                    .risk_classification
                    .as_deref()
                    .zip(classification)
                    .is_none_or(|(own, given)| own == given)
            },
        )
    }

    /// Lists and scores the path policies.
    fn list(
        self,
        violations: Violations,
        places: impl Iterator<Item = usize> + Clone,
        check: &Check<'_>,
        question: Question<'_>,
    ) -> Decision {
        let Detail { violations_only, explain } = question.detail;
        let (mut policies, mut trees) = (Vec::new(), Vec::new());
        if violations.found.is_empty() && !explain {
            if !violations_only {
                policies.reserve_exact(places.size_hint().0);
                self.applicable(places, question.context)
                    .for_each(|(_, policy)| policies.push(passed(&policy.listing)));
            }
            return Decision { score: 0.0, policies, demand: Demand::default(), trees };
        }
        let mut found = violations.found.into_iter().peekable();
        let violated = |listing, details| PolicyResult {
            violated: true,
            violation_details: Some(details),
            ..passed(listing)
        };
        if violations_only && !explain {
            let paths = &self.set.policies.paths;
            policies.extend(
                found.filter_map(|found| Some(violated(&paths.get(found.place)?.listing, found.details))),
            );
        } else {
            for (place, policy) in self.applicable(places, question.context) {
                if let Some(found) = found.next_if(|found| found.place == place) {
                    policies.push(violated(&policy.listing, found.details));
                    trees.extend(explain.then_some(found.tree));
                } else {
                    policies.push(passed(&policy.listing));
                    trees.extend(explain.then(|| explain::tree(&policy.condition.trace(check))));
                }
            }
        }
        let enforced: Vec<_> = policies.iter().filter(|policy| policy.violated && !policy.shadow).collect();
        let score = if enforced.is_empty() { 0.0 } else { self.aggregator.score(&enforced) };
        Decision { score, policies, demand: Demand::default(), trees }
    }
}

#[inline]
pub(super) fn passed(listing: &Listing) -> PolicyResult {
    PolicyResult {
        policy_id: listing.id,
        name: Arc::clone(&listing.name),
        severity: listing.severity,
        violated: false,
        violation_details: None,
        shadow: listing.shadow,
        effect: None,
    }
}
