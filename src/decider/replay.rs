//! Keeps the replayed tasks as they really were, whatever the new policies say of their steps.

use crate::decider::Decider;
use crate::embedded::at_once;
use crate::model::{Error, Time};
use crate::store::{Change, TaskKey, TaskState, Timing, Turn, View};

struct Edit<F>(F);

impl<F: FnMut(&TaskState) -> Vec<Change> + Send> Turn for Edit<F> {
    fn needs_agent(&self) -> bool {
        false
    }

    fn decide(&mut self, view: View<'_>) -> Result<Vec<Change>, Error> {
        let changes = self.0(view.task);
        let has_no_room =
            |change: &Change| matches!(change, Change::Hold(step) if TaskState::hold_bytes(step) > view.room);
        // A hold that is left out shows later, as a task that is shorter than the log says.
        Ok(changes.into_iter().filter(|change| !has_no_room(change)).collect())
    }

    fn committed(&mut self, _: &mut TaskState) {}
}

/// Looks at a task and changes it, with no policy asked.
pub(super) fn edit(
    decider: &Decider,
    key: TaskKey<'_>,
    now: Time,
    edit: impl FnMut(&TaskState) -> Vec<Change> + Send,
) -> Result<(), Error> {
    at_once(decider.store().transact(key, Timing { now, patience: None }, &mut Edit(edit)))
}

/// What the replay has of a task.
#[derive(Default)]
pub(super) struct Shape {
    pub recorded: u64,
    pub in_flight: u64,
    pub ancestors: Vec<(String, String)>,
}

pub(super) fn shape(decider: &Decider, key: TaskKey<'_>, now: Time) -> Result<Shape, Error> {
    let mut shape = Shape::default();
    edit(decider, key, now, |task| {
        shape = Shape {
            recorded: task.steps().len() as u64,
            in_flight: task.in_flight().len() as u64,
            ancestors: task
                .ancestors()
                .iter()
                .map(|above| (above.id.agent.clone(), above.id.task.clone()))
                .collect(),
        };
        Vec::new()
    })?;
    Ok(shape)
}
