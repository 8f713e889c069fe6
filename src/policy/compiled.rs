//! Compiled policies, before they are indexed into a set.

use std::sync::Arc;

use serde::Serialize;

use super::{Classifier, Inventory, ToolRule};
use crate::document::Diagnostic;
use crate::model::{Dialect, Object, PolicyResult, PolicyScope, Provenance, Severity, classification};
use crate::rules::{Needs, Node};

/// A policy as its author wrote it: what ListPolicies shows, and what a set's version is made of.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Listing {
    pub id: Option<i64>,
    pub name: Arc<str>,
    /// For a tool policy, the event that triggers it.
    pub scope: &'static str,
    /// For a tool policy, its effect.
    pub rule_type: String,
    pub params: Arc<Object>,
    pub severity: Severity,
    pub enabled: bool,
    /// Evaluated and reported, never enforced.
    pub shadow: bool,
    pub agent_id: Option<Arc<str>>,
    pub risk_classification: Option<String>,
    #[serde(skip_serializing_if = "Dialect::is_earlier")]
    pub dialect: Dialect,
    /// None of the rest changes a decision, so none is part of the version.
    #[serde(skip)]
    pub provenance: Option<Arc<Provenance>>,
    #[serde(skip)]
    pub description: String,
    #[serde(skip)]
    pub source: Arc<str>,
}

impl Listing {
    /// Its result for a call that it does not object to.
    pub fn passed(&self) -> PolicyResult {
        PolicyResult {
            policy_id: self.id,
            name: Arc::clone(&self.name),
            severity: self.severity,
            violated: false,
            violation_details: None,
            shadow: self.shadow,
            effect: None,
            provenance: self.provenance.clone(),
        }
    }

    /// Whether the policy applies to an agent of the `given` risk classification. True if there is none.
    pub fn covers_classification(&self, given: Option<&str>) -> bool {
        self.risk_classification.as_deref().zip(given).is_none_or(|(own, given)| match self.dialect {
            Dialect::Earlier => classification::same(own, given),
            Dialect::Current => {
                classification::rank(given).is_none_or(|given| Some(given) >= self.least_rank())
            }
        })
    }

    /// For a current policy that applies to a class and those above it: the rank of that class.
    pub fn least_rank(&self) -> Option<usize> {
        let rank = classification::rank(self.risk_classification.as_deref()?);
        rank.filter(|&rank| rank > 0 && self.dialect == Dialect::Current)
    }

    /// Narrows the policy to `agent`. One written for another agent then applies to none.
    fn bind_to(&mut self, agent: &Arc<str>) {
        self.enabled &= self.agent_id.as_ref().is_none_or(|own| own == agent);
        self.agent_id.get_or_insert_with(|| Arc::clone(agent));
    }
}

/// A path policy.
#[derive(Clone)]
pub(crate) struct Policy {
    pub listing: Listing,
    pub scope: PolicyScope,
    pub condition: Arc<Node>,
    pub needs: Arc<Needs>,
    /// Why the platform's policy could not be loaded. This stand-in for it is always violated,
    /// and applies only under fail mode `closed`.
    pub rejected: Option<String>,
}

impl Policy {
    /// Whether a registration that is blocked, and violates this policy, bars its agent.
    pub fn can_bar(&self) -> bool {
        let Listing { dialect, severity, shadow, .. } = self.listing;
        (self.scope, dialect, severity, shadow)
            == (PolicyScope::AgentRegistration, Dialect::Current, Severity::Critical, false)
    }
}

/// A source that has never loaded.
#[derive(Clone, Serialize)]
pub(crate) struct UnloadedSource {
    pub source: String,
    /// The agent that it is meant for; `None` means all.
    pub agent_id: Option<Arc<str>>,
}

/// Compiled policies, from one file or several. Cloning is cheap.
#[derive(Clone, Default)]
pub struct Policies {
    pub(crate) paths: Vec<Policy>,
    pub(crate) tools: Vec<ToolRule>,
    pub(crate) classifiers: Vec<Arc<dyn Classifier>>,
    /// What the tool policies were checked against.
    pub(crate) inventory: Option<Arc<Inventory>>,
    pub(crate) unloaded: Vec<UnloadedSource>,
    pub(crate) warnings: Vec<Diagnostic>,
}

impl Policies {
    /// These policies followed by `more`.
    #[must_use]
    pub fn and(mut self, mut more: Self) -> Self {
        self.paths.extend(more.paths);
        self.tools.extend(more.tools);
        more.classifiers.retain(|new| !self.classifiers.iter().any(|own| Arc::ptr_eq(own, new)));
        self.classifiers.extend(more.classifiers);
        self.inventory = self.inventory.or(more.inventory);
        self.unloaded.extend(more.unloaded);
        self.warnings.extend(more.warnings);
        self
    }

    /// How many are enabled.
    pub fn len(&self) -> usize {
        self.listings().filter(|listing| listing.enabled).count()
    }

    /// Whether none is enabled, and no default that a file implies stands in for them.
    pub fn is_empty(&self) -> bool {
        self.len() == 0 && !self.tools.iter().any(|rule| rule.listing.enabled)
    }

    /// Findings about policies that loaded and may not mean what they say.
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    /// Stands for a source that has never loaded. Under fail mode `closed` it blocks.
    pub(crate) fn missing(source: &str) -> Self {
        Self { unloaded: vec![UnloadedSource { source: source.into(), agent_id: None }], ..Self::default() }
    }

    /// The same policies, for one agent only.
    pub(crate) fn for_agent(mut self, agent: &str) -> Self {
        let agent = Arc::from(agent);
        self.listings_mut().for_each(|listing| listing.bind_to(&agent));
        self.unloaded.iter_mut().for_each(|missing| missing.agent_id = Some(Arc::clone(&agent)));
        self
    }

    /// The same policies, in shadow mode. A shadow source that is missing blocks nothing.
    pub(crate) fn in_shadow(mut self) -> Self {
        self.listings_mut().for_each(|listing| listing.shadow = true);
        self.tools.iter_mut().for_each(|rule| rule.list = super::tools::lists::shadow_of(rule.list));
        self.unloaded.clear();
        self
    }

    /// What users wrote, in load order.
    pub(crate) fn listings(&self) -> impl Iterator<Item = &Listing> {
        let paths =
            self.paths.iter().filter(|policy| policy.rejected.is_none()).map(|policy| &policy.listing);
        paths.chain(self.tools.iter().filter(|rule| !rule.implied).map(|rule| &rule.listing))
    }

    /// The platform's policies that did not load, each with the reason.
    pub(crate) fn rejected(&self) -> impl Iterator<Item = (&Listing, &str)> {
        self.paths.iter().filter_map(|policy| Some((&policy.listing, policy.rejected.as_deref()?)))
    }

    fn listings_mut(&mut self) -> impl Iterator<Item = &mut Listing> {
        let paths = self.paths.iter_mut().map(|policy| &mut policy.listing);
        paths.chain(self.tools.iter_mut().map(|rule| &mut rule.listing))
    }
}

impl std::fmt::Debug for Policies {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.listings().map(|listing| &listing.name)).finish()
    }
}
