//! Indexes a set by agent and by kind of step, so that a call touches only what can concern it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Policy;
use crate::model::{Kind, KindSet, PolicyScope};
use crate::rules::{Cells, Monitor, MonitorId, Seen};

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

/// The policies for all agents, or those for one. Numbers are places in the set's list.
#[derive(Default)]
pub(super) struct Plan {
    for_steps: Vec<usize>,
    for_registration: Vec<usize>,
    may_fail: ByKind<usize>,
    task_monitors: ByKind<Arc<Monitor>>,
    agent_monitors: ByKind<Arc<Monitor>>,
    monitor_ids: HashSet<MonitorId>,
    /// Equal for plans with the same task monitors, and likewise for those that span tasks.
    task_signature: u64,
    agent_signature: u64,
    /// Whether any of these policies is enforced.
    pub enforces: bool,
}

impl Plan {
    /// `general` is the plan for all agents, whose monitors this one need not repeat.
    fn add(&mut self, index: usize, policy: &Policy, general: Option<&Self>) {
        self.enforces |= !policy.listing.shadow;
        if policy.scope == PolicyScope::AgentRegistration {
            return self.for_registration.push(index);
        }
        self.for_steps.push(index);
        self.may_fail.add(policy.condition.reach().may_fail, &index);
        for monitor in &policy.needs.monitors {
            if general.is_some_and(|plan| plan.monitor_ids.contains(&monitor.id))
                || !self.monitor_ids.insert(monitor.id)
            {
                continue;
            }
            let (monitors, signature) = match monitor.window {
                None => (&mut self.task_monitors, &mut self.task_signature),
                Some(_) => (&mut self.agent_monitors, &mut self.agent_signature),
            };
            monitors.add(monitor.kinds, monitor);
            *signature ^= monitor.id;
        }
    }
}

#[derive(Default)]
pub(super) struct Index {
    pub general: Plan,
    pub by_agent: HashMap<Arc<str>, Plan>,
}

impl Index {
    pub fn new<'a>(policies: impl Iterator<Item = (usize, &'a Policy)> + Clone) -> Self {
        let mut index = Self::default();
        for (place, policy) in policies.clone().filter(|(_, policy)| policy.listing.agent_id.is_none()) {
            index.general.add(place, policy, None);
        }
        for (place, policy) in policies {
            if let Some(agent) = &policy.listing.agent_id {
                index.by_agent.entry(Arc::clone(agent)).or_default().add(place, policy, Some(&index.general));
            }
        }
        index
    }

    pub fn of(&self, agent: &str) -> Plans<'_> {
        Plans { general: &self.general, own: self.by_agent.get(agent) }
    }
}

#[derive(Clone)]
struct Merged<'a> {
    general: &'a [usize],
    own: &'a [usize],
}

impl Iterator for Merged<'_> {
    type Item = usize;

    #[inline]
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
    general: &'a Plan,
    own: Option<&'a Plan>,
}

impl<'a> Plans<'a> {
    fn both(self) -> impl Iterator<Item = &'a Plan> {
        std::iter::once(self.general).chain(self.own)
    }

    /// Both plans' lists as one, in load order.
    fn merged(self, list: impl Fn(&'a Plan) -> &'a [usize]) -> impl Iterator<Item = usize> + Clone {
        Merged { general: list(self.general), own: self.own.map_or(&[], list) }
    }

    pub fn in_scope(self, scope: PolicyScope) -> impl Iterator<Item = usize> + Clone {
        self.merged(move |plan| {
            if scope == PolicyScope::StepExecution { &plan.for_steps } else { &plan.for_registration }
        })
    }

    /// The step policies that a step of this kind can violate.
    pub fn may_fail(self, kind: Kind) -> impl Iterator<Item = usize> + Clone {
        self.merged(move |plan| plan.may_fail.get(kind))
    }

    pub fn enforces(self) -> bool {
        self.both().any(|plan| plan.enforces)
    }

    /// Monitor states built under an equal signature are still good. Zero means no monitors.
    pub fn task_signature(self) -> u64 {
        self.both().fold(0, |signature, plan| signature ^ plan.task_signature)
    }

    pub fn agent_signature(self) -> u64 {
        self.both().fold(0, |signature, plan| signature ^ plan.agent_signature)
    }

    pub fn observe_in_task(self, seen: &Seen<'_>, cells: &mut Cells) {
        self.both()
            .flat_map(|plan| plan.task_monitors.get(seen.step.kind()))
            .for_each(|m| m.observe(seen, cells));
    }

    pub fn observe_across_tasks(self, seen: &Seen<'_>, cells: &mut Cells) {
        self.both()
            .flat_map(|plan| plan.agent_monitors.get(seen.step.kind()))
            .for_each(|m| m.observe(seen, cells));
    }

    /// How long a step of this kind counts across tasks; `None` if no policy counts it.
    pub fn longest_window(self, kind: Kind) -> Option<chrono::TimeDelta> {
        Some(self.agent_signature()).filter(|&signature| signature != 0)?;
        self.both().flat_map(|plan| plan.agent_monitors.get(kind)).filter_map(|monitor| monitor.window).max()
    }
}
