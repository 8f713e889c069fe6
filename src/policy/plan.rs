//! Indexes a set by agent, by classification and by kind of step, so that a call touches only what
//! can concern it.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use ahash::AHashMap;

use super::{Listing, Policy};
use crate::model::{Behavior, Dialect, Kind, KindSet, PolicyResult, PolicyScope, classification};
use crate::rules::{Cells, History, Monitor, MonitorId, Seen, Span};

/// How many results a set's cached lists of passed policies may hold together.
const MAX_CACHED_RESULTS: usize = 100_000;
/// Risk groups beyond these have no such list cached.
const CACHED_LISTS_PER_PLAN: usize = 8;

/// A list for each kind of step.
struct ByKind<T>(Vec<Vec<T>>);

impl<T> Default for ByKind<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone> ByKind<T> {
    fn add(&mut self, kinds: KindSet, item: &T) {
        self.0.resize_with(Kind::SLOTS, Vec::new);
        for kind in Kind::all().filter(|&kind| kinds.contains(kind)) {
            self.0.get_mut(kind.index()).into_iter().for_each(|list| list.push(item.clone()));
        }
    }

    fn get(&self, kind: Kind) -> &[T] {
        self.0.get(kind.index()).map_or(&[], Vec::as_slice)
    }
}

/// Which of the policies that have a classification apply to a call.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RiskGroup(usize);

impl RiskGroup {
    /// The call names no classification.
    const ALL: Self = Self(0);
    /// The call names one that no policy has.
    const NONE: Self = Self(1);
    const FIRST_NAMED: usize = 2;
}

/// Sorted by classification, so that any spelling of one is found without making a key of it.
#[derive(Default)]
struct RiskGroups(Vec<(String, RiskGroup)>);

impl RiskGroups {
    /// The classification's risk group, or else the place for it.
    fn find(&self, name: &str) -> Result<RiskGroup, usize> {
        let place = self.0.binary_search_by(|(known, _)| classification::compare(known, name))?;
        self.0.get(place).map(|&(_, risk_group)| risk_group).ok_or(place)
    }

    fn add(&mut self, name: &str) {
        if let Err(place) = self.find(name) {
            self.0.insert(place, (name.into(), RiskGroup(RiskGroup::FIRST_NAMED + self.0.len())));
        }
    }

    /// Gives a group to each classification that the policy tells from others.
    fn add_those_of(&mut self, listing: &Listing) {
        match listing.dialect {
            Dialect::Earlier => listing.risk_classification.iter().for_each(|name| self.add(name)),
            Dialect::Current if listing.least_rank().is_some() => {
                classification::RANKED.iter().for_each(|name| self.add(name))
            }
            Dialect::Current => {}
        }
    }

    /// The groups that the policy applies to; `None` if it applies to every call.
    fn covered_by(&self, listing: &Listing) -> Option<Vec<RiskGroup>> {
        if listing.dialect.is_earlier() {
            let own = self.find(listing.risk_classification.as_deref()?);
            return Some(own.into_iter().chain([RiskGroup::ALL]).collect());
        }
        listing.least_rank()?;
        let named = self.0.iter().filter(|(name, _)| listing.covers_classification(Some(name)));
        Some(named.map(|&(_, risk_group)| risk_group).chain([RiskGroup::ALL, RiskGroup::NONE]).collect())
    }
}

/// The policies for all agents, or those for one. Each `usize` is an index into the set's policies.
#[derive(Default)]
pub(super) struct Plan {
    for_steps: Vec<usize>,
    for_registration: Vec<usize>,
    /// The policies that each kind of step can violate. Those with a classification are in `may_fail_for`.
    may_fail: ByKind<usize>,
    may_fail_for: BTreeMap<RiskGroup, ByKind<usize>>,
    /// By risk group: the results of a step that violates nothing.
    all_passed: [OnceLock<Option<Arc<[PolicyResult]>>>; CACHED_LISTS_PER_PLAN],
    task_monitors: ByKind<Arc<Monitor>>,
    agent_monitors: ByKind<Arc<Monitor>>,
    monitor_ids: HashSet<MonitorId>,
    /// Equal for plans with the same task monitors, and likewise for those that span tasks.
    task_signature: u64,
    agent_signature: u64,
    spans_lineage: bool,
    can_bar: bool,
    /// Whether any of these policies is enforced.
    pub enforces: bool,
}

impl Plan {
    /// `general` is the plan for all agents, whose monitors this one need not repeat.
    fn add(&mut self, index: usize, policy: &Policy, risk_groups: &RiskGroups, general: Option<&Self>) {
        self.can_bar |= policy.can_bar();
        if policy.scope == PolicyScope::AgentRegistration {
            return self.for_registration.push(index);
        }
        self.for_steps.push(index);
        let kinds = policy.condition.reach().may_fail;
        match risk_groups.covered_by(&policy.listing) {
            None => self.may_fail.add(kinds, &index),
            Some(covered) => {
                for risk_group in covered {
                    self.may_fail_for.entry(risk_group).or_default().add(kinds, &index);
                }
            }
        }
        for monitor in &policy.needs.monitors {
            if general.is_some_and(|plan| plan.monitor_ids.contains(&monitor.id))
                || !self.monitor_ids.insert(monitor.id)
            {
                continue;
            }
            let (monitors, signature) = match monitor.span {
                Span::Task | Span::Lineage => (&mut self.task_monitors, &mut self.task_signature),
                Span::Agent { .. } => (&mut self.agent_monitors, &mut self.agent_signature),
            };
            self.spans_lineage |= matches!(monitor.span, Span::Lineage);
            monitors.add(monitor.kinds, monitor);
            *signature ^= monitor.id;
        }
    }
}

#[derive(Default)]
pub(super) struct Index {
    pub general: Plan,
    pub by_agent: AHashMap<Arc<str>, Plan>,
    risk_groups: RiskGroups,
    cached_results: AtomicUsize,
}

impl Index {
    pub fn new<'a>(policies: impl Iterator<Item = (usize, &'a Policy)> + Clone) -> Self {
        let Self { mut general, mut by_agent, mut risk_groups, cached_results } = Self::default();
        policies.clone().for_each(|(_, policy)| risk_groups.add_those_of(&policy.listing));
        for (place, policy) in policies.clone().filter(|(_, policy)| policy.listing.agent_id.is_none()) {
            general.add(place, policy, &risk_groups, None);
        }
        for (place, policy) in policies {
            if let Some(agent) = &policy.listing.agent_id {
                let plan = by_agent.entry(Arc::clone(agent)).or_default();
                plan.add(place, policy, &risk_groups, Some(&general));
            }
        }
        Self { general, by_agent, risk_groups, cached_results }
    }

    /// Notes that the policy is in force for its agent, or for all.
    pub fn note_enforced(&mut self, listing: &Listing) {
        let plan = match &listing.agent_id {
            Some(agent) => self.by_agent.entry(Arc::clone(agent)).or_default(),
            None => &mut self.general,
        };
        plan.enforces |= !listing.shadow;
    }

    pub fn of(&self, agent: &str) -> Plans<'_> {
        Plans { index: self, own: if self.by_agent.is_empty() { None } else { self.by_agent.get(agent) } }
    }
}

#[derive(Clone)]
struct Merged<'a> {
    general: &'a [usize],
    own: &'a [usize],
}

impl Iterator for Merged<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let own_first =
            self.own.first().is_some_and(|own| self.general.first().is_none_or(|general| own < general));
        if own_first { &mut self.own } else { &mut self.general }.split_off_first().copied()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let length = self.general.len() + self.own.len();
        (length, Some(length))
    }
}

/// Everything in a set that is meant for one agent.
#[derive(Clone, Copy)]
pub(crate) struct Plans<'a> {
    index: &'a Index,
    own: Option<&'a Plan>,
}

impl<'a> Plans<'a> {
    fn both(self) -> impl Iterator<Item = &'a Plan> {
        std::iter::once(&self.index.general).chain(self.own)
    }

    /// In load order, and whatever their classification.
    pub fn in_scope(self, scope: PolicyScope) -> impl Iterator<Item = usize> + Clone {
        let list = |plan: &'a Plan| -> &'a [usize] {
            if scope == PolicyScope::StepExecution { &plan.for_steps } else { &plan.for_registration }
        };
        Merged { general: list(&self.index.general), own: self.own.map_or(&[], list) }
    }

    pub fn judges_steps(self) -> bool {
        self.both().any(|plan| !plan.for_steps.is_empty())
    }

    pub fn risk_group(self, classification: Option<&str>) -> RiskGroup {
        let risk_groups = &self.index.risk_groups;
        let named = classification.filter(|_| !risk_groups.0.is_empty());
        named.map_or(RiskGroup::ALL, |name| risk_groups.find(name).unwrap_or(RiskGroup::NONE))
    }

    /// The step policies that a step of this kind can violate, in no order.
    pub fn may_fail(self, kind: Kind, risk_group: RiskGroup) -> [&'a [usize]; 4] {
        let lists = |plan: &'a Plan| {
            (plan.may_fail.get(kind), plan.may_fail_for.get(&risk_group).map_or(&[][..], |own| own.get(kind)))
        };
        let (general, own) = (lists(&self.index.general), self.own.map(lists).unwrap_or_default());
        [general.0, general.1, own.0, own.1]
    }

    /// The results for a step that violates nothing, built once by `list`; `None` if the cache has no room.
    pub fn all_passed(
        self,
        risk_group: RiskGroup,
        list: impl FnOnce() -> Arc<[PolicyResult]>,
    ) -> Option<&'a Arc<[PolicyResult]>> {
        let kept = self.own.unwrap_or(&self.index.general).all_passed.get(risk_group.0)?;
        let within_limit = || {
            let results = list();
            let add = |used: usize| Some(used + results.len()).filter(|&used| used <= MAX_CACHED_RESULTS);
            self.index.cached_results.fetch_update(Relaxed, Relaxed, add).is_ok().then_some(results)
        };
        kept.get_or_init(within_limit).as_ref()
    }

    pub fn enforces(self) -> bool {
        self.both().any(|plan| plan.enforces)
    }

    /// Whether any policy [can bar](Policy::can_bar) the agent.
    pub fn can_bar(self) -> bool {
        self.both().any(|plan| plan.can_bar)
    }

    /// Monitor states built under an equal signature are still good. Zero means no monitors.
    pub fn task_signature(self) -> u64 {
        self.both().fold(0, |signature, plan| signature ^ plan.task_signature)
    }

    pub fn agent_signature(self) -> u64 {
        self.both().fold(0, |signature, plan| signature ^ plan.agent_signature)
    }

    /// Shows the step to the monitors that read `history`.
    pub fn observe_in_task(self, history: History, seen: &Seen<'_>, cells: &mut Cells) {
        self.both()
            .flat_map(|plan| plan.task_monitors.get(seen.step.kind()))
            .filter(|monitor| monitor.history == history)
            .for_each(|m| m.observe(seen, cells));
    }

    /// Whether any monitor needs a subtask's inherited steps and its own as one sequence.
    pub fn spans_lineage(self) -> bool {
        self.both().any(|plan| plan.spans_lineage)
    }

    pub fn observe_in_lineage(self, history: History, seen: &Seen<'_>, cells: &mut Cells) {
        self.both()
            .flat_map(|plan| plan.task_monitors.get(seen.step.kind()))
            .filter(|monitor| monitor.history == history && matches!(monitor.span, Span::Lineage))
            .for_each(|m| m.observe(seen, cells));
    }

    pub fn observe_across_tasks(self, seen: &Seen<'_>, cells: &mut Cells) {
        self.both()
            .flat_map(|plan| plan.agent_monitors.get(seen.step.kind()))
            .for_each(|m| m.observe(seen, cells));
    }

    /// How long the step counts across tasks; `None` if no policy counts it.
    pub fn window_for(self, step: &Behavior) -> Option<chrono::TimeDelta> {
        let monitors = self.both().flat_map(|plan| plan.agent_monitors.get(step.kind()));
        monitors.filter_map(|monitor| monitor.window_for(step)).max()
    }

    /// The longest that any step of this kind counts across tasks.
    pub fn longest_window(self, kind: Kind) -> Option<chrono::TimeDelta> {
        Some(self.agent_signature()).filter(|&signature| signature != 0)?;
        self.both()
            .flat_map(|plan| plan.agent_monitors.get(kind))
            .filter_map(|monitor| monitor.window())
            .max()
    }
}
