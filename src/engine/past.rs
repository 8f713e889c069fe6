//! The history that a decision reads, and the timelines in which its steps in flight do or do not run.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{Behavior, Time};
use crate::policy::Plans;
use crate::rules::{Cells, History, Seen, Segment, Steps, Timeline};

/// With up to this many steps in flight, a policy is tried on every subset of them.
const MAX_EXACT: usize = 6;

/// One task's steps.
pub(crate) struct Path<'a> {
    /// The monitors, after the recorded steps.
    pub cells: &'a Cells,
    pub recorded: &'a dyn Steps,
    pub recorded_count: u32,
    /// See [`Segment::gaps`].
    pub gaps: &'a [u32],
    /// The recorded steps that were abandoned. In [`History::Reported`] they are still in flight.
    pub abandoned: &'a [Arc<Behavior>],
    /// In order of admission.
    pub in_flight: &'a [Arc<Behavior>],
    /// Set for an ancestor; `None` for the task being judged.
    pub task_id: Option<&'a str>,
}

impl<'a> Path<'a> {
    /// The steps that may or may not have run.
    fn uncertain(&self) -> impl Iterator<Item = &'a Behavior> + use<'a> {
        self.abandoned.iter().chain(self.in_flight).map(AsRef::as_ref)
    }

    fn completed(&self) -> Segment<'a> {
        let Self { cells, recorded, recorded_count, gaps, task_id, .. } = *self;
        Segment {
            cells: Cow::Borrowed(cells),
            recorded,
            recorded_count,
            gaps,
            in_flight: Vec::new(),
            task_id,
        }
    }
}

pub(crate) struct Past<'a> {
    pub own: Path<'a>,
    /// The tasks above a subtask, the furthest first.
    pub inherited: Vec<Path<'a>>,
    /// The monitors that span a subtask's lineage, after all the recorded steps.
    pub lineage_cells: &'a Cells,
    pub agent_cells: &'a Cells,
    /// The serial number of the step's own hold in `agent_cells`, if the step is already in flight.
    pub own_hold: Option<u64>,
}

impl<'a> Past<'a> {
    fn paths(&self) -> impl Iterator<Item = &Path<'a>> {
        self.inherited.iter().chain([&self.own])
    }

    pub(super) fn count_in_flight(&self) -> usize {
        self.paths().map(|path| path.abandoned.len() + path.in_flight.len()).sum()
    }

    /// The timeline in which no step in flight runs.
    pub(super) fn completed(&self) -> Timeline<'a> {
        Timeline {
            inherited: self.inherited.iter().map(Path::completed).collect(),
            own: self.own.completed(),
            lineage_cells: Cow::Borrowed(self.lineage_cells),
        }
    }

    /// The trials that a policy must pass in addition to the `completed` timeline. A trial is a list of
    /// timelines, and each condition is evaluated on whichever of them is worst for the step.
    ///
    /// Few steps in flight give a trial for each subset, which is exact. More give a single trial
    /// with the subsets that can be some condition's worst, which can only err towards a violation.
    pub(super) fn trials(&self, plans: Plans<'_>, now: Time) -> Vec<Vec<Timeline<'a>>> {
        let count = self.count_in_flight();
        if count <= MAX_EXACT {
            let subset = |bits: u32| vec![self.with(plans, now, true, |place, _| bits >> place & 1 == 1)];
            return (1..1 << count).map(subset).collect();
        }
        let with = |runs: &dyn Fn(usize, &Behavior) -> bool| self.with(plans, now, false, runs);
        // Worst cases: none or all of the steps for a count or a taint; a single step for a last-step rule.
        let mut timelines = vec![self.completed(), with(&|_, _| true)];
        timelines.extend((0..count).map(|only| with(&|place, _| place == only)));
        // A run of one type is longest without the steps of other types, and shortest with them alone.
        let types: BTreeSet<_> = self.paths().flat_map(Path::uncertain).map(|step| step.step_type).collect();
        for &step_type in types.iter().filter(|_| types.len() > 1) {
            timelines
                .extend([true, false].map(|same| with(&|_, step| (step.step_type == step_type) == same)));
        }
        vec![timelines]
    }

    /// The timeline in which the steps in flight that `runs` selects are recorded at `now`. Unless
    /// `is_exact`, monitors see them as holds, which can count against a step but never permit one.
    fn with(
        &self,
        plans: Plans<'_>,
        now: Time,
        is_exact: bool,
        runs: impl Fn(usize, &Behavior) -> bool,
    ) -> Timeline<'a> {
        let hold = (!is_exact).then_some(0);
        let Timeline { mut inherited, mut own, mut lineage_cells } = self.completed();
        let mut length: u32 =
            inherited.iter().chain([&own]).map(|segment| segment.length(History::Reported)).sum();
        let mut places = 0..;
        for (path, segment) in self.paths().zip(inherited.iter_mut().chain([&mut own])) {
            for (step, _) in path.uncertain().zip(&mut places).filter(|(step, place)| runs(*place, step)) {
                segment.in_flight.push(step);
                let position = segment.length(History::Reported);
                let seen = Seen { step, position, at: now, hold, is_in_flight: true };
                plans.observe_in_task(History::Reported, &seen, segment.cells.to_mut());
                if plans.spans_lineage() && !self.inherited.is_empty() {
                    length += 1;
                    plans.observe_in_lineage(
                        History::Reported,
                        &Seen { position: length, ..seen },
                        lineage_cells.to_mut(),
                    );
                }
                if step.unreported.is_none() {
                    // An attempt in flight has no output, whatever its caller expects it to be.
                    let bare = step.output.is_some().then(|| Behavior { output: None, ..step.clone() });
                    let (step, position) =
                        (bare.as_ref().unwrap_or(step), segment.length(History::WithAttempts));
                    plans.observe_in_task(
                        History::WithAttempts,
                        &Seen { step, position, ..seen },
                        segment.cells.to_mut(),
                    );
                }
            }
        }
        Timeline { inherited, own, lineage_cells }
    }
}
