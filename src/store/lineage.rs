//! What a subtask keeps of the tasks above it.

use super::monitors::Monitors;
use super::{StoredStep, TaskKey};
use crate::engine::Path;
use crate::model::{Error, Time};
use crate::policy::Plans;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct AncestorId {
    pub agent: String,
    pub task: String,
    /// When the service took its first step: a later task with the same id is not this one.
    pub born: Time,
}

impl AncestorId {
    pub fn key(&self) -> TaskKey<'_> {
        TaskKey { agent: &self.agent, task: &self.task }
    }
}

/// What a subtask knows of an ancestor's life. It only moves forward.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AncestorState {
    /// The copy is from store format 1, which kept no word of an ancestor's end.
    Unknown,
    /// The ancestor was running when last read. If it is now gone, its last steps may be lost.
    Running,
    /// It has ended, and the copy has all of its steps.
    Ended,
}

/// A subtask's copy of the steps of a task above it. The copy outlives that task.
#[derive(Clone)]
pub(crate) struct Ancestor {
    pub id: AncestorId,
    pub state: AncestorState,
    pub steps: Vec<StoredStep>,
    /// Over these steps alone, so that a new one costs the same however long the subtask is.
    monitors: Monitors,
}

impl Ancestor {
    /// After [`Lineage::catch_up`].
    pub fn path(&self) -> Path<'_> {
        Path { task_id: Some(&self.id.task), ..self.monitors.path(&self.steps) }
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

#[derive(Clone, Default)]
pub(super) struct Lineage {
    /// The furthest first.
    pub ancestors: Vec<Ancestor>,
    /// Over the ancestors' steps and then the subtask's own, for the few monitors that need that.
    pub monitors: Monitors,
}

impl Lineage {
    /// An ancestor that is new goes to `place`.
    pub fn link(&mut self, id: &AncestorId, place: usize, state: AncestorState) {
        match self.ancestors.iter_mut().find(|known| known.id == *id) {
            Some(known) => known.state = known.state.max(state),
            None => {
                let new =
                    Ancestor { id: id.clone(), state, steps: Vec::new(), monitors: Monitors::default() };
                self.ancestors.insert(place.min(self.ancestors.len()), new);
            }
        }
    }

    /// Adds those of `steps` that are new, and returns their size. The first is number `from + 1`.
    pub fn inherit(&mut self, id: &AncestorId, from: usize, steps: &[StoredStep]) -> usize {
        self.link(id, usize::MAX, AncestorState::Unknown);
        self.monitors = Monitors::default();
        let Some(known) = self.ancestors.iter_mut().find(|known| known.id == *id) else { return 0 };
        let new = steps.get(known.steps.len().saturating_sub(from)..).unwrap_or_default();
        known.steps.extend_from_slice(new);
        new.iter().map(StoredStep::size).sum()
    }

    pub fn catch_up(
        &mut self,
        plans: Plans<'_>,
        own: (TaskKey<'_>, &[StoredStep]),
        now: Time,
    ) -> Result<(), Error> {
        for Ancestor { id, steps, monitors, .. } in &mut self.ancestors {
            monitors.catch_up(plans, id.key(), steps, now)?;
        }
        if plans.spans_lineage() {
            let inherited = self.ancestors.iter().map(|above| (above.id.key(), above.steps.as_slice()));
            self.monitors.catch_up_in_lineage(plans, inherited.chain([own]))?;
        }
        Ok(())
    }

    /// What the monitors take.
    pub fn bytes(&self) -> usize {
        let each = self.ancestors.iter().map(|above| size_of::<Ancestor>() + above.monitors.bytes());
        each.sum::<usize>() + self.monitors.bytes()
    }
}
