//! Evaluates path policies on a task's history, and again after each step in flight.

use std::borrow::Cow;
use std::sync::Arc;

use super::explain;
use crate::model::{Behavior, Object, Time};
use crate::policy::{Plans, Policy};
use crate::rules::{Cells, Check, Citation, Cite, Seen};

/// A step that was admitted and has not been recorded yet.
#[derive(Clone)]
pub(crate) struct InFlight {
    pub step: Arc<Behavior>,
    pub admitted_at: Time,
}

/// One reading of what came before the intended step.
pub(crate) struct Path<'a> {
    /// The monitors, after the `length` completed steps that `steps` can name.
    pub cells: &'a Cells,
    pub length: u32,
    pub steps: &'a dyn Cite,
    /// In order of admission.
    pub in_flight: &'a [InFlight],
}

impl Cite for Path<'_> {
    fn cite(&self, position: u32) -> Citation {
        match position.checked_sub(self.length + 1).and_then(|index| self.in_flight.get(index as usize)) {
            Some(InFlight { step, .. }) => Citation {
                step_name: step.step_name.clone(),
                action_id: step.action_id.clone(),
                ..Citation::default()
            },
            None => self.steps.cite(position),
        }
    }
}

/// Everything that is remembered for a decision.
pub(crate) struct Past<'a> {
    pub own: Path<'a>,
    /// For a subtask: its parents' steps, then its own. A policy must pass on both paths.
    pub inherited: Option<Path<'a>>,
    pub agent_cells: &'a Cells,
    /// The intended step's own hold among `agent_cells`, when it is judged again.
    pub own_hold: Option<u64>,
}

pub(super) struct Violation {
    /// The policy's place in the set.
    pub place: usize,
    pub details: Box<Object>,
    /// The condition tree as text, if an explanation is wanted.
    pub tree: String,
}

/// Collects the violated policies, each with the details of the first path that it failed on.
pub(super) struct Violations {
    pub found: Vec<Violation>,
    pub explain: bool,
}

impl Violations {
    pub fn find<'a>(&mut self, policies: impl Iterator<Item = (usize, &'a Policy)>, check: &Check<'_>) {
        for (place, policy) in policies {
            let Err(slot) = self.found.binary_search_by_key(&place, |violation| violation.place) else {
                continue;
            };
            if policy.condition.passes(check) != Ok(true) {
                let trace = policy.condition.trace(check);
                let tree = if self.explain { explain::tree(&trace) } else { String::new() };
                self.found.insert(slot, Violation { place, details: Box::new(trace.details()), tree });
            }
        }
    }

    /// A step in flight can only add violations, so it uses up limits and never opens a gate.
    pub fn find_along<'a, 'p>(
        &mut self,
        path: &'p Path<'p>,
        plans: Plans<'_>,
        policies: impl Iterator<Item = (usize, &'a Policy)> + Clone,
        check: &mut Check<'p>,
    ) {
        path.enter(check);
        self.find(policies.clone(), check);
        for InFlight { step, admitted_at } in path.in_flight {
            check.length += 1;
            let seen =
                Seen { step, position: check.length, at: *admitted_at, hold: Some(check.length.into()) };
            let cells = check.cells.to_mut();
            plans.observe_in_task(&seen, cells);
            cells.expire(check.now);
            self.find(policies.clone().filter(|(_, policy)| !policy.needs.monitors.is_empty()), check);
        }
    }
}

impl<'a> Path<'a> {
    /// Points `check` at this path's completed steps.
    pub(super) fn enter(&'a self, check: &mut Check<'a>) {
        check.cells = Cow::Borrowed(self.cells);
        check.length = self.length;
        check.path = self;
    }
}
