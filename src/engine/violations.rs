//! Finds the path policies that a step violates, whatever becomes of the steps in flight.

use super::{Past, explain};
use crate::model::Object;
use crate::policy::{Plans, Policy};
use crate::rules::Check;

pub(super) struct Violation {
    /// The policy's index in the set.
    pub place: usize,
    pub details: Box<Object>,
    /// The condition tree as text, if an explanation is wanted.
    pub tree: String,
}

/// Collects the violated policies, each with the details of the first timeline that it failed on.
pub(super) struct Violations {
    pub found: Vec<Violation>,
    pub explain: bool,
}

impl Violations {
    #[inline]
    pub fn find(&mut self, place: usize, policy: &Policy, check: &Check<'_>) {
        if !matches!(policy.condition.passes(check), Ok(true)) {
            self.add(place, policy, check);
        }
    }

    #[cold]
    fn add(&mut self, place: usize, policy: &Policy, check: &Check<'_>) {
        if let Err(slot) = self.found.binary_search_by_key(&place, |violation| violation.place) {
            let trace = policy.condition.trace(check);
            let tree = if self.explain { explain::tree(&trace) } else { String::new() };
            self.found.insert(slot, Violation { place, details: Box::new(trace.details()), tree });
        }
    }

    /// Tries each `(index, policy)` on the timeline that `check` has, and on those with steps in flight.
    pub fn find_along<'a>(
        &mut self,
        past: &Past<'_>,
        plans: Plans<'_>,
        candidates: impl Iterator<Item = (usize, &'a Policy)> + Clone,
        check: &Check<'_>,
    ) {
        candidates.clone().for_each(|(place, policy)| self.find(place, policy, check));
        let on_history = candidates.filter(|(_, policy)| !policy.needs.monitors.is_empty());
        if past.count_in_flight() == 0 || on_history.clone().next().is_none() {
            return;
        }
        for timelines in past.trials(plans, check.now) {
            let check = check.on(&timelines);
            on_history.clone().for_each(|(place, policy)| self.find(place, policy, &check));
        }
    }
}
