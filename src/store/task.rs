//! One task's history, and its monitors.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::{Change, StoredStep, TaskKey};
use crate::engine::{InFlight, Path};
use crate::model::{Behavior, Clock, Error, StepType, Time};
use crate::policy::Plans;
use crate::rules::{Cells, Citation, Cite, Seen};

/// A task's fixed cost: its entry in the store's map, its lock and its ids.
const OVERHEAD_BYTES: usize = size_of::<TaskState>() + 256;

/// Whether the history can be trusted to be whole.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    #[default]
    Sound,
    /// A step that ran is missing.
    Incomplete,
    /// The task was swept as abandoned. With no steps, this is its tombstone.
    Expired,
}

/// A subtask's copy of the steps of a task above it. The copy outlives that task.
#[derive(Debug, Clone)]
pub(crate) struct Ancestor {
    pub agent: String,
    pub task: String,
    /// When the service took its first step: a later task with the same id is not this one.
    pub born: Time,
    pub steps: Vec<StoredStep>,
}

impl Ancestor {
    pub fn key(&self) -> TaskKey<'_> {
        TaskKey { agent: &self.agent, task: &self.task }
    }
}

/// A task that inherits from this one, at any remove.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Subtask {
    pub agent: String,
    pub task: String,
}

impl Subtask {
    pub fn key(&self) -> TaskKey<'_> {
        TaskKey { agent: &self.agent, task: &self.task }
    }
}

/// Monitor states, and how far they have read.
#[derive(Clone, Default)]
struct Progress {
    signature: u64,
    length: u32,
    cells: Cells,
}

impl Progress {
    /// Reads whatever of `steps` is new, which is all of them if the monitors have changed.
    /// `steps` begin after position `start`.
    fn catch_up(
        &mut self,
        plans: Plans<'_>,
        key: TaskKey<'_>,
        steps: &[StoredStep],
        start: u32,
    ) -> Result<(), Error> {
        for stored in steps.iter().skip(self.length.saturating_sub(start) as usize) {
            if self.signature == 0 {
                self.length += 1;
            } else {
                let (step, at) = stored.decode(key)?;
                self.observe(plans, &step, at);
            }
        }
        Ok(())
    }

    fn observe(&mut self, plans: Plans<'_>, step: &Behavior, at: Time) {
        self.length += 1;
        plans.observe_in_task(&Seen { step, position: self.length, at, hold: None }, &mut self.cells);
    }

    /// Starts over if `plans` has other monitors. Says whether it did.
    fn adopt(&mut self, plans: Plans<'_>) -> bool {
        let changed = self.signature != plans.task_signature();
        if changed {
            *self = Self { signature: plans.task_signature(), ..Self::default() };
        }
        changed
    }
}

/// What a subtask has of the tasks above it.
#[derive(Clone, Default)]
struct Lineage {
    /// The furthest first.
    ancestors: Vec<Ancestor>,
    /// Over the ancestors' steps alone, so that a new one costs a replay of the subtask only.
    before: Progress,
    /// Over the ancestors' steps and then the task's own; `None` when that is out of date.
    joined: Option<Progress>,
}

#[derive(Clone, Default)]
pub(crate) struct TaskState {
    steps: Vec<StoredStep>,
    /// The numbers of the steps that have an action id.
    numbers: HashMap<Box<str>, u32>,
    in_flight: Vec<InFlight>,
    /// `in_flight`, as it is stored.
    holds: Vec<StoredStep>,
    standing: Standing,
    started: bool,
    stored_bytes: usize,
    progress: Progress,
    lineage: Option<Box<Lineage>>,
    subtasks: BTreeSet<Subtask>,
}

impl TaskState {
    /// A task of which nothing is known but its standing.
    pub fn marked(standing: Standing) -> Self {
        Self { standing, ..Self::default() }
    }

    pub fn steps(&self) -> &[StoredStep] {
        &self.steps
    }

    pub fn in_flight(&self) -> &[InFlight] {
        &self.in_flight
    }

    pub fn holds(&self) -> &[StoredStep] {
        &self.holds
    }

    pub fn ancestors(&self) -> &[Ancestor] {
        self.lineage.as_ref().map_or(&[], |lineage| &lineage.ancestors)
    }

    pub fn subtasks(&self) -> &BTreeSet<Subtask> {
        &self.subtasks
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    /// For a store that reads the standing apart from the steps.
    pub(super) fn set_standing(&mut self, standing: Standing) {
        self.standing = standing;
    }

    /// The changes that withdraw every step in flight.
    pub(super) fn releases(&self) -> Vec<Change> {
        self.in_flight.iter().filter_map(|held| held.step.action_id.clone()).map(Change::Release).collect()
    }

    /// Whether a `task.start` has been recorded.
    pub fn started(&self) -> bool {
        self.started
    }

    /// The number of the recorded step with this action id.
    pub fn number_of(&self, action_id: &str) -> Option<u32> {
        self.numbers.get(action_id).copied()
    }

    /// The place among the steps in flight of the one with this action id.
    pub fn place_in_flight(&self, action_id: &str) -> Option<usize> {
        self.in_flight.iter().position(|held| held.step.action_id.as_deref() == Some(action_id))
    }

    /// Whether there is no step to remember.
    pub fn has_no_steps(&self) -> bool {
        self.steps.is_empty() && self.in_flight.is_empty() && self.lineage.is_none()
    }

    /// Whether there is nothing to remember.
    pub fn is_blank(&self) -> bool {
        self.has_no_steps() && self.standing == Standing::Sound
    }

    /// Whether all that is left is the mark of having been swept.
    pub fn is_tombstone(&self) -> bool {
        self.has_no_steps() && self.standing == Standing::Expired
    }

    /// About how much memory the task takes.
    pub fn bytes(&self) -> usize {
        let lineage = self.lineage.iter().flat_map(|lineage| lineage.joined.iter().chain([&lineage.before]));
        let monitors: usize = lineage.chain([&self.progress]).map(|progress| progress.cells.bytes()).sum();
        if self.is_blank() { 0 } else { OVERHEAD_BYTES + self.stored_bytes + monitors }
    }

    /// What holding a step costs: it is kept parsed as well, and a parsed value takes far more than its text.
    pub fn hold_bytes(step: &StoredStep) -> usize {
        size_of::<Behavior>() + 3 * step.size() + step.structure_bytes()
    }

    pub fn apply(&mut self, key: TaskKey<'_>, change: &Change) -> Result<(), Error> {
        match change {
            Change::Record { step, .. } => {
                let header = step.header()?;
                self.steps.push(step.clone());
                self.stored_bytes += step.size();
                self.started |= header.step_type == StepType::TaskStart;
                if let Some(action_id) = header.action_id {
                    self.release(&action_id);
                    self.stored_bytes += action_id.len() + 48;
                    self.numbers.insert(action_id.into(), self.steps.len() as u32);
                }
            }
            Change::Hold(stored) => {
                let (step, admitted_at) = stored.decode(key)?;
                self.in_flight.push(InFlight { step: Arc::new(step), admitted_at });
                self.holds.push(stored.clone());
                self.stored_bytes += Self::hold_bytes(stored);
            }
            Change::Release(action_id) => self.release(action_id),
            Change::MarkIncomplete => self.standing = self.standing.max(Standing::Incomplete),
            Change::Inherit { ancestor, from } => self.inherit(ancestor, *from),
            Change::Adopt(subtask) => {
                let is_new = self.subtasks.insert(subtask.clone());
                self.stored_bytes += if is_new { subtask.agent.len() + subtask.task.len() + 128 } else { 0 };
            }
            Change::End => *self = Self::default(),
            Change::Approval(_) => {}
        }
        Ok(())
    }

    fn release(&mut self, action_id: &str) {
        if let Some(place) = self.place_in_flight(action_id) {
            self.in_flight.remove(place);
            self.stored_bytes -= Self::hold_bytes(&self.holds.remove(place));
        }
    }

    fn inherit(&mut self, news: &Ancestor, from: usize) {
        let lineage = self.lineage.get_or_insert_default();
        let is_same = |known: &Ancestor| known.key() == news.key() && known.born == news.born;
        if !lineage.ancestors.iter().any(is_same) {
            lineage.ancestors.push(Ancestor { steps: Vec::new(), ..news.clone() });
        }
        if !lineage.ancestors.last().is_some_and(is_same) {
            lineage.before = Progress::default();
        }
        lineage.joined = None;
        if let Some(known) = lineage.ancestors.iter_mut().find(|known| is_same(known)) {
            // Two calls may bring the same news.
            let fresh = news.steps.get(known.steps.len().saturating_sub(from)..).unwrap_or_default();
            self.stored_bytes += fresh.iter().map(StoredStep::size).sum::<usize>();
            known.steps.extend_from_slice(fresh);
        }
    }

    /// Shows the monitors the step just recorded, which saves parsing it back.
    pub fn observe_newest(&mut self, plans: Plans<'_>, step: &Behavior, at: Time) {
        self.progress.adopt(plans);
        if self.progress.length as usize + 1 == self.steps.len() {
            self.progress.observe(plans, step, at);
        }
    }

    /// Brings the monitors up to date. This reads the history only after the set's monitors changed.
    pub fn catch_up(&mut self, plans: Plans<'_>, key: TaskKey<'_>, now: Time) -> Result<(), Error> {
        self.progress.adopt(plans);
        if (self.progress.length as usize) < self.steps.len() {
            self.progress.catch_up(plans, key, &self.steps, 0)?;
        }
        self.expire(&now);
        let Some(lineage) = &mut self.lineage else { return Ok(()) };
        if lineage.before.adopt(plans) {
            lineage.joined = None;
        }
        let mut start = 0;
        for ancestor in &lineage.ancestors {
            lineage.before.catch_up(plans, ancestor.key(), &ancestor.steps, start)?;
            start += ancestor.steps.len() as u32;
        }
        let joined = lineage.joined.get_or_insert_with(|| lineage.before.clone());
        joined.catch_up(plans, key, &self.steps, start)?;
        joined.cells.expire(&now);
        Ok(())
    }

    /// Whether the task's own monitors are those of `plans`, and have read every step.
    #[inline]
    pub fn is_caught_up(&self, plans: Plans<'_>) -> bool {
        self.progress.length as usize == self.steps.len()
            && (self.steps.is_empty() || self.progress.signature == plans.task_signature())
    }

    /// Slides the time windows of the task's own monitors.
    #[inline]
    pub fn expire(&mut self, clock: &dyn Clock) {
        self.progress.cells.expire(clock);
    }

    /// The task's own path, after [`Self::catch_up`].
    pub fn own_path<'a>(&'a self, in_flight: &'a [InFlight]) -> Path<'a> {
        Path { cells: &self.progress.cells, length: self.progress.length, steps: &self.steps, in_flight }
    }

    /// A subtask's path with its ancestors' steps first, after [`Self::catch_up`].
    pub fn inherited_path<'a>(&'a self, in_flight: &'a [InFlight]) -> Option<Path<'a>> {
        let joined = self.lineage.as_ref()?.joined.as_ref()?;
        Some(Path { cells: &joined.cells, length: joined.length, steps: self, in_flight })
    }
}

impl Cite for Vec<StoredStep> {
    fn cite(&self, position: u32) -> Citation {
        let header = position.checked_sub(1).and_then(|index| self.get(index as usize)?.header().ok());
        let step_name = header.map(|header| header.step_name.into_owned()).unwrap_or_default();
        Citation { step: Some(position), step_name, ..Citation::default() }
    }
}

/// Positions count the ancestors' steps first.
impl Cite for TaskState {
    fn cite(&self, mut position: u32) -> Citation {
        for ancestor in self.ancestors() {
            match position.checked_sub(ancestor.steps.len() as u32).filter(|&rest| rest > 0) {
                Some(rest) => position = rest,
                None => {
                    return Citation {
                        task_id: Some(ancestor.task.clone()),
                        ..ancestor.steps.cite(position)
                    };
                }
            }
        }
        self.steps.cite(position)
    }
}
