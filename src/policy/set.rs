//! Everything that the service enforces at one moment. It is swapped whole, and never changed.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use sha2::{Digest, Sha256};

use super::plan::Index;
use super::{Effect, LabelSource, Listing, Plans, Policies, Policy, ToolList, ToolRule, Trigger};
use crate::model::{Behavior, Dialect, EvalResult, Event, PolicyResult, StepType, named};
use crate::rules::Screens;

named! {
    /// What happens to a step when the policies meant for it are not there.
    #[non_exhaustive]
    pub enum FailMode as "fail mode" {
        /// It is judged by whatever there is, and allowed if there is nothing.
        Open = "open",
        /// It is blocked as `no_policies_available`.
        Closed = "closed",
    }
}

type IdAndName = (Option<i64>, Arc<str>);

pub(crate) struct PolicySet {
    pub policies: Policies,
    /// `None` if the operator chose none. See [`Self::fail_mode`].
    pub chosen_fail_mode: Option<FailMode>,
    /// A digest of the content, so that replicas with the same policies agree on it.
    pub version: Arc<str>,
    pub screens: Screens,
    /// Whether any tool rule can ask for an approval.
    pub uses_approvals: bool,
    index: Index,
    /// The enabled tool rules.
    tool_lists: Vec<ToolList>,
    /// For the policies whose results do not say.
    rule_types: OnceLock<HashMap<IdAndName, String>>,
}

impl PolicySet {
    pub fn new(policies: Policies, fail_mode: impl Into<Option<FailMode>>) -> Self {
        let chosen_fail_mode = fail_mode.into();
        let enabled = policies.paths.iter().enumerate().filter(|(_, policy)| policy.listing.enabled);
        // The index has the stand-ins for rejected policies too. They are passed over under fail mode `open`.
        let mut index = Index::new(enabled.clone());
        let active = enabled
            .filter(|(_, policy)| policy.rejected.is_none() || chosen_fail_mode == Some(FailMode::Closed));
        active.clone().for_each(|(_, policy)| index.note_enforced(&policy.listing));

        let mut tool_lists: Vec<(Trigger, Vec<ToolRule>)> = Vec::new();
        for rule in policies.tools.iter().filter(|rule| rule.listing.enabled) {
            let same_list = |other: &ToolRule| (other.trigger, other.list) == (rule.trigger, rule.list);
            match tool_lists.iter_mut().find(|(_, list)| list.first().is_some_and(same_list)) {
                Some((_, list)) => list.push(rule.clone()),
                None => tool_lists.push((rule.trigger, vec![rule.clone()])),
            }
            index.note_enforced(&rule.listing);
        }

        Self {
            version: version_of(&policies, active.clone().map(|(_, policy)| policy)),
            screens: Screens::build(active.flat_map(|(_, policy)| &policy.needs.patterns)),
            uses_approvals: policies.tools.iter().any(|rule| rule.effect == Effect::RequireApproval),
            policies,
            chosen_fail_mode,
            index,
            rule_types: OnceLock::new(),
            tool_lists: tool_lists
                .into_iter()
                .map(|(trigger, rules)| ToolList::new(trigger, rules))
                .collect(),
        }
    }

    /// The fail mode for a step of `dialect`.
    pub fn fail_mode(&self, dialect: Dialect) -> FailMode {
        self.chosen_fail_mode.unwrap_or(if dialect.is_earlier() { FailMode::Open } else { FailMode::Closed })
    }

    /// The rule or the effect of the policy that gave `result`. For a violation that the service raised, its name.
    pub fn rule_type_of<'a>(&'a self, result: &'a PolicyResult) -> &'a str {
        let listed = || {
            let rule_types = self.rule_types.get_or_init(|| {
                let entry =
                    |listing: &Listing| ((listing.id, Arc::clone(&listing.name)), listing.rule_type.clone());
                self.policies.listings().filter(|listing| listing.provenance.is_none()).map(entry).collect()
            });
            rule_types.get(&(result.policy_id, Arc::clone(&result.name))).map(String::as_str)
        };
        let own = result.provenance.as_ref().map(|provenance| provenance.rule_type.as_str());
        own.or(result.effect.as_deref()).or_else(listed).unwrap_or(&result.name)
    }

    /// Whether this set gave `result` to a step because its agent is barred.
    pub fn is_bar(&self, result: &EvalResult) -> bool {
        let gave = |first: &PolicyResult, policy: &Policy| Arc::ptr_eq(&policy.listing.name, &first.name);
        let first = result.blocked.then(|| result.violations().next()).flatten();
        first.is_some_and(|first| self.policies.paths.iter().any(|one| one.can_bar() && gave(first, one)))
    }

    pub fn plans(&self, agent: &str) -> Plans<'_> {
        self.index.of(agent)
    }

    /// Whether any policy is enforced for any agent.
    pub fn enforces_anything(&self) -> bool {
        self.index.general.enforces || self.index.by_agent.values().any(|plan| plan.enforces)
    }

    pub fn tool_lists(&self, trigger: Trigger) -> impl Iterator<Item = &ToolList> {
        self.tool_lists.iter().filter(move |list| list.trigger == trigger)
    }

    /// A `step.unknown` as the inventory sees it; `None` if the step stays as it is.
    pub fn classify(&self, step: &Behavior) -> Option<Box<Behavior>> {
        self.classify_with_source(step).map(|(classified, _)| classified)
    }

    pub fn classify_with_source(&self, step: &Behavior) -> Option<(Box<Behavior>, LabelSource)> {
        if step.step_type != StepType::Unknown || step.tool_event() != Some(Event::ToolCall) {
            return None;
        }
        if let Some((unwrapped, source)) = super::dispatch::classify(&self.policies.classifiers, step) {
            return Some((Box::new(unwrapped), source));
        }
        let (classified, source) =
            self.policies.classifiers.iter().find_map(|own| Some((own.classify(step)?, own.source())))?;
        Some((Box::new(Behavior { event: Some(Event::ToolCall), ..classified }), source))
    }

    pub fn sensitive_arguments<'a>(&'a self, tool: &'a str) -> impl Iterator<Item = &'a str> {
        self.policies.classifiers.iter().flat_map(move |c| c.sensitive_arguments(tool)).map(String::as_str)
    }

    /// Why this agent's steps cannot be judged under fail mode `closed`.
    pub fn shortfall(&self, agent: &str) -> Option<String> {
        let mut unloaded = self.policies.unloaded.iter();
        match unloaded.find(|source| source.agent_id.as_deref().is_none_or(|own| own == agent)) {
            Some(missing) => Some(format!("the policies from {} have never loaded", missing.source)),
            None => (!self.plans(agent).enforces()).then(|| "no policy is meant for this agent".into()),
        }
    }
}

fn version_of<'a>(policies: &'a Policies, active: impl Iterator<Item = &'a Policy>) -> Arc<str> {
    let tools = policies.tools.iter().map(|rule| &rule.listing).filter(|listing| listing.enabled);
    let mut digest = Sha256::new();
    for listing in active.map(|policy| &policy.listing).chain(tools) {
        digest.update(serde_json::to_vec(listing).unwrap_or_default());
    }
    policies.classifiers.iter().for_each(|classifier| digest.update(classifier.version()));
    hex::encode(digest.finalize().into_iter().take(8).collect::<Vec<_>>()).into()
}
