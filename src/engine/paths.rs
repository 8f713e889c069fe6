//! Evaluates path policies on a task's history, and again after each step in flight.

use std::borrow::Cow;
use std::sync::Arc;

use super::explain;
use crate::model::{Behavior, Object, Time};
use crate::policy::{Plans, Policy};
use crate::rules::{Cells, Check, Citation, Cite, NoSteps, Seen};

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

impl<'a> Past<'a> {
    /// Of a task that inherits nothing, where no monitor that spans tasks will be read.
    pub const fn of(own: Path<'a>) -> Self {
        Self { own, inherited: None, agent_cells: Cells::EMPTY, own_hold: None }
    }

    pub const NONE: Self = Self::of(Path { cells: Cells::EMPTY, length: 0, steps: &NoSteps, in_flight: &[] });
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
    #[inline(always)]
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

    /// Tries the `candidates` among `policies`. A step in flight can only add violations, so it
    /// uses up limits and never opens a gate.
    pub fn find_along<'p>(
        &mut self,
        path: &'p Path<'p>,
        (plans, policies): (Plans<'_>, &[Policy]),
        candidates: &[&[usize]],
        check: &mut Check<'p>,
    ) {
        path.enter(check);
        for list in candidates {
            for (place, policy) in list.iter().filter_map(|&place| Some((place, policies.get(place)?))) {
                self.find(place, policy, check);
            }
        }
        if !path.in_flight.is_empty() {
            let placed = candidates.iter().copied().flatten().filter_map(|&at| Some((at, policies.get(at)?)));
            self.find_in_flight(path.in_flight, plans, placed, check);
        }
    }

    #[inline(never)]
    fn find_in_flight<'a>(
        &mut self,
        in_flight: &[InFlight],
        plans: Plans<'_>,
        policies: impl Iterator<Item = (usize, &'a Policy)> + Clone,
        check: &mut Check<'_>,
    ) {
        for InFlight { step, admitted_at } in in_flight {
            check.length += 1;
            let seen =
                Seen { step, position: check.length, at: *admitted_at, hold: Some(check.length.into()) };
            let cells = check.cells.to_mut();
            plans.observe_in_task(&seen, cells);
            cells.expire(check.clock);
            for (place, policy) in policies.clone().filter(|(_, policy)| !policy.needs.monitors.is_empty()) {
                if self.found.binary_search_by_key(&place, |violation| violation.place).is_err() {
                    self.find(place, policy, check);
                }
            }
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
