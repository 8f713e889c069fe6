//! Everything that the service enforces at one moment. It is swapped whole, and never changed.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::plan::Index;
use super::{Effect, Plans, Policies, Policy, ToolList, ToolRule, Trigger};
use crate::model::{Behavior, Event, StepType, named};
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

pub(crate) struct PolicySet {
    pub policies: Policies,
    pub fail_mode: FailMode,
    /// A digest of the content, so that replicas with the same policies agree on it.
    pub version: Arc<str>,
    pub screens: Screens,
    /// Whether any tool rule can ask for an approval.
    pub uses_approvals: bool,
    index: Index,
    /// The enabled tool rules.
    tool_lists: Vec<ToolList>,
}

impl PolicySet {
    pub fn new(policies: Policies, fail_mode: FailMode) -> Self {
        let in_force = |policy: &Policy| {
            policy.listing.enabled && (policy.rejected.is_none() || fail_mode == FailMode::Closed)
        };
        let active = policies.paths.iter().enumerate().filter(|(_, policy)| in_force(policy));
        let mut index = Index::new(active.clone());

        let mut tool_lists: Vec<(Trigger, Vec<ToolRule>)> = Vec::new();
        for rule in policies.tools.iter().filter(|rule| rule.listing.enabled) {
            let same_list = |other: &ToolRule| (other.trigger, other.list) == (rule.trigger, rule.list);
            match tool_lists.iter_mut().find(|(_, list)| list.first().is_some_and(same_list)) {
                Some((_, list)) => list.push(rule.clone()),
                None => tool_lists.push((rule.trigger, vec![rule.clone()])),
            }
            let plan = match &rule.listing.agent_id {
                Some(agent) => index.by_agent.entry(Arc::clone(agent)).or_default(),
                None => &mut index.general,
            };
            plan.enforces |= !rule.listing.shadow;
        }

        Self {
            version: version_of(&policies, active.clone().map(|(_, policy)| policy)),
            screens: Screens::build(active.flat_map(|(_, policy)| &policy.needs.patterns)),
            uses_approvals: policies.tools.iter().any(|rule| rule.effect == Effect::RequireApproval),
            policies,
            fail_mode,
            index,
            tool_lists: tool_lists
                .into_iter()
                .map(|(trigger, rules)| ToolList::new(trigger, rules))
                .collect(),
        }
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
        if step.step_type != StepType::Unknown || step.tool_event() != Some(Event::ToolCall) {
            return None;
        }
        let classified = self.policies.classifiers.iter().find_map(|classifier| classifier.classify(step))?;
        Some(Box::new(Behavior { event: Some(Event::ToolCall), ..classified }))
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
