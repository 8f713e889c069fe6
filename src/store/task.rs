//! One task's history, and its monitors.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::lineage::Lineage;
use super::monitors::Monitors;
use super::{Ancestor, Change, MissingStep, StoredStep, Subtask, TaskKey};
use crate::engine::Path;
use crate::model::{Behavior, Error, StepType, Time};
use crate::policy::Plans;
use crate::rules::{Cells, Steps};

/// A task's fixed cost: its entry in the store's map, its lock and its ids.
const OVERHEAD_BYTES: usize = size_of::<TaskState>() + 256;

/// Whether the history can be trusted to be whole.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    #[default]
    Sound,
    /// Steps that ran are missing for good.
    Incomplete,
    /// The task was swept as abandoned. With no steps, this is its tombstone.
    Expired,
}

/// Where the recorded `task.*` steps have brought a task.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    #[default]
    Unstarted,
    Open,
    /// A `task.end` or `task.error` has followed its start.
    Closed,
}

#[derive(Clone, Default)]
pub(crate) struct TaskState {
    steps: Vec<StoredStep>,
    /// The numbers of the steps that have an action id.
    numbers: HashMap<Box<str>, u32>,
    in_flight: Vec<Arc<Behavior>>,
    /// `in_flight`, as it is stored.
    holds: Vec<StoredStep>,
    standing: Standing,
    missing: Vec<MissingStep>,
    phase: Phase,
    stored_bytes: usize,
    monitors: Monitors,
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

    pub fn in_flight(&self) -> &[Arc<Behavior>] {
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

    /// The steps whose Records were refused, and that have not been recorded since.
    pub fn missing(&self) -> &[MissingStep] {
        &self.missing
    }

    /// When the service took the first step.
    pub fn born(&self) -> Result<Option<Time>, Error> {
        self.steps.first().map(|first| Ok(first.header()?.at)).transpose()
    }

    /// For a store that reads the standing apart from the steps.
    pub(super) fn set_standing(&mut self, standing: Standing) {
        self.standing = standing;
    }

    /// The changes that withdraw every step in flight.
    pub fn releases(&self) -> Vec<Change> {
        self.in_flight.iter().filter_map(|held| held.action_id.clone()).map(Change::Release).collect()
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The number of the recorded step with this action id.
    pub fn number_of(&self, action_id: &str) -> Option<u32> {
        self.numbers.get(action_id).copied()
    }

    /// The place among the steps in flight of the one with this action id.
    pub fn place_in_flight(&self, action_id: &str) -> Option<usize> {
        self.in_flight.iter().position(|held| held.action_id.as_deref() == Some(action_id))
    }

    pub fn has_no_steps(&self) -> bool {
        self.steps.is_empty() && self.in_flight.is_empty() && self.lineage.is_none()
    }

    pub fn is_blank(&self) -> bool {
        self.has_no_steps() && self.standing == Standing::Sound && self.missing.is_empty()
    }

    /// Whether all that is left is the mark of having been swept.
    pub fn is_tombstone(&self) -> bool {
        self.has_no_steps() && self.standing == Standing::Expired
    }

    /// About how much memory the task takes.
    pub fn bytes(&self) -> usize {
        let monitors = self.monitors.bytes() + self.lineage.as_deref().map_or(0, Lineage::bytes);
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
                match header.step_type {
                    _ if header.unreported.is_some() => {}
                    StepType::TaskStart => self.phase = Phase::Open,
                    other if other.closes_task() && self.phase == Phase::Open => self.phase = Phase::Closed,
                    _ => {}
                }
                if !self.missing.is_empty() && header.unreported.is_none() {
                    let lifted = MissingStep::lift(&mut self.missing, &step.decode(key)?.0);
                    self.stored_bytes -= lifted.iter().map(MissingStep::bytes).sum::<usize>();
                }
                if let Some(action_id) = header.action_id {
                    self.release(&action_id);
                    self.stored_bytes += action_id.len() + 48;
                    self.numbers.insert(action_id.into(), self.steps.len() as u32);
                }
            }
            Change::Hold(stored) => {
                self.in_flight.push(Arc::new(stored.decode(key)?.0));
                self.holds.push(stored.clone());
                self.stored_bytes += Self::hold_bytes(stored);
            }
            Change::Release(action_id) => self.release(action_id),
            Change::MarkIncomplete => self.standing = self.standing.max(Standing::Incomplete),
            Change::MarkMissing(step) => {
                self.stored_bytes += step.bytes();
                self.missing.push(step.clone());
            }
            Change::Ancestor { ancestor, place, state } => {
                self.lineage.get_or_insert_default().link(ancestor, *place, *state)
            }
            Change::Inherit { ancestor, from, steps } => {
                self.stored_bytes += self.lineage.get_or_insert_default().inherit(ancestor, *from, steps)
            }
            Change::Adopt(subtask) => {
                let is_new = self.subtasks.insert(subtask.clone());
                self.stored_bytes += if is_new { subtask.agent.len() + subtask.task.len() + 128 } else { 0 };
            }
            Change::End => *self = Self::default(),
            Change::Approval(_) | Change::Note(_) | Change::Register(_) => {}
        }
        Ok(())
    }

    fn release(&mut self, action_id: &str) {
        if let Some(place) = self.place_in_flight(action_id) {
            self.in_flight.remove(place);
            self.stored_bytes -= Self::hold_bytes(&self.holds.remove(place));
        }
    }

    /// Shows the monitors the step just recorded.
    pub fn observe_newest(&mut self, plans: Plans<'_>, step: &Behavior, at: Time) {
        self.monitors.observe(plans, step, self.steps.len() as u32, at);
    }

    /// Brings the monitors up to date. This reads the history only after the set's monitors changed.
    pub fn catch_up(&mut self, plans: Plans<'_>, key: TaskKey<'_>, now: Time) -> Result<(), Error> {
        self.monitors.catch_up(plans, key, &self.steps, now)?;
        self.lineage.iter_mut().try_for_each(|lineage| lineage.catch_up(plans, (key, &self.steps), now))
    }

    /// The task's own recorded steps and their monitors, after [`Self::catch_up`].
    pub fn path(&self) -> Path<'_> {
        self.monitors.path(&self.steps)
    }

    /// The monitors over a subtask's inherited steps and its own, as one sequence.
    pub fn lineage_cells(&self) -> &Cells {
        self.lineage.as_ref().map_or(Cells::EMPTY, |lineage| &lineage.monitors.cells)
    }
}

impl Steps for Vec<StoredStep> {
    fn name_of(&self, number: u32) -> String {
        let header = number.checked_sub(1).and_then(|index| self.get(index as usize)?.header().ok());
        header.map(|header| header.step_name.into_owned()).unwrap_or_default()
    }
}
