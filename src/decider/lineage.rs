//! Subtasks that inherit the steps of the tasks above them.
//!
//! A subtask keeps its own copy of those steps, topped up before each of its decisions and
//! before a task above it ends, so a taint stays with it after its parent has gone.

use serde_json::Value;

use super::{Call, Decider, Event, Role, key_of};
use crate::engine::InFlight;
use crate::model::members::mistyped;
use crate::model::{Behavior, Error, Object, Time};
use crate::store::{Ancestor, Change, Standing, StoredStep, Subtask, TaskKey, TaskState, View};

const MAX_ANCESTORS: usize = 16;

/// An ancestor, and how many of its steps the subtask has.
pub(super) struct Known {
    /// Without steps.
    ancestor: Ancestor,
    steps: usize,
}

impl Known {
    pub fn all(task: &TaskState) -> Vec<Self> {
        let known = |Ancestor { agent, task, born, steps }: &Ancestor| Self {
            ancestor: Ancestor { agent: agent.clone(), task: task.clone(), born: *born, steps: Vec::new() },
            steps: steps.len(),
        };
        task.ancestors().iter().map(known).collect()
    }
}

/// What a subtask's decision needs of the tasks above it, beyond its copy of their steps.
pub(super) struct Above {
    pub in_flight: Vec<InFlight>,
}

/// The task that a `task.start` inherits from, if it does.
fn parent_of(step: &Behavior) -> Result<Option<TaskKey<'_>>, Error> {
    let says_so = |part: &Option<Object>| {
        part.as_ref().and_then(|part| part.get("inherit")) == Some(&Value::Bool(true))
    };
    if !(step.inherit || says_so(&step.meta) || says_so(&step.properties)) {
        return Ok(None);
    }
    let text = |key: &str| {
        let value = step.meta.as_ref().and_then(|meta| meta.get(key)).filter(|value| !value.is_null());
        value
            .map(|value| value.as_str().ok_or_else(|| mistyped(&format!("meta.{key}"), "text", value)))
            .transpose()
    };
    let task = text("parent_task_id")?
        .ok_or_else(|| Error::invalid("meta.parent_task_id", "is required with `inherit`"))?;
    let parent = TaskKey { agent: text("parent_agent_id")?.unwrap_or(&step.agent_id), task };
    if parent == key_of(step) {
        return Err(Error::invalid("meta.parent_task_id", "names the task itself"));
    }
    Ok(Some(parent))
}

fn born(task: &TaskState) -> Result<Option<Time>, Error> {
    task.steps().first().map(|first| Ok(first.header()?.at)).transpose()
}

impl Decider {
    /// If the `task.start` starts a subtask, gives the subtask its parent's steps. Where the parent's history
    /// is unknown or not whole, neither is the subtask's.
    pub(super) async fn link_to_parent(&self, call: &Call, step: &Behavior) -> Result<(), Error> {
        let Some(parent) = parent_of(step)? else { return Ok(()) };
        self.settings.limits.check_id("meta.parent_agent_id", parent.agent)?;
        self.settings.limits.check_id("meta.parent_task_id", parent.task)?;
        call.caller.require(&[Role::Agent], parent.agent)?;
        let key = key_of(step);
        let lineage = |task: &TaskState| {
            let Some(born) = born(task)?.filter(|_| task.standing() == Standing::Sound) else {
                return Ok(vec![Change::MarkIncomplete]);
            };
            let itself = Ancestor {
                agent: parent.agent.into(),
                task: parent.task.into(),
                born,
                steps: task.steps().to_vec(),
            };
            let all =
                task.ancestors().iter().cloned().chain([itself]).filter(|ancestor| ancestor.key() != key);
            Ok(all.map(|ancestor| Change::Inherit { ancestor, from: 0 }).collect())
        };
        let is_retry =
            |task: &TaskState| Ok(step.action_id.as_deref().is_some_and(|id| task.number_of(id).is_some()));
        if self.read(call, key, is_retry).await? {
            return Ok(());
        }
        self.pass_down(call, key, self.read(call, parent, lineage).await?).await?;
        for Known { ancestor, .. } in self.read(call, key, |task| Ok(Known::all(task))).await? {
            if !self.adopt(call, &ancestor, key).await? {
                self.pass_down(call, key, vec![Change::MarkIncomplete]).await?;
            }
        }
        Ok(())
    }

    /// Tells an ancestor that is still running of its subtask. Says whether it had room for that.
    async fn adopt(&self, call: &Call, ancestor: &Ancestor, key: TaskKey<'_>) -> Result<bool, Error> {
        let subtask = Subtask { agent: key.agent.into(), task: key.task.into() };
        let decide = |View { task, .. }: View<'_>| {
            if born(task)? != Some(ancestor.born) || task.subtasks().contains(&subtask) {
                return Ok((true, Vec::new()));
            }
            let has_room = self.check_task_has_room(task.subtasks().len()).is_ok();
            Ok((has_room, Vec::from_iter(has_room.then(|| Change::Adopt(subtask.clone())))))
        };
        self.take_turn(call, ancestor.key(), false, decide, |_, _| ()).await
    }

    /// Gives the subtasks of a task that is about to end the steps that they still lack, and marks
    /// them unless that `is_whole`.
    pub(super) async fn hand_down(
        &self,
        call: &Call,
        ending: TaskKey<'_>,
        subtasks: Vec<Subtask>,
        is_whole: bool,
    ) -> Result<(), Error> {
        for subtask in subtasks {
            let known = self.read(call, subtask.key(), |task| Ok(Known::all(task))).await?;
            // The subtask may have ended, and its id passed to another task.
            let lacks_steps = !is_whole && known.iter().any(|known| known.ancestor.key() == ending);
            self.read_ancestors(call, subtask.key(), known).await?;
            if lacks_steps {
                self.pass_down(call, subtask.key(), vec![Change::MarkIncomplete]).await?;
            }
        }
        Ok(())
    }

    /// Tops up a subtask's copy of its ancestors' steps.
    pub(super) async fn read_ancestors(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        known: Vec<Known>,
    ) -> Result<Above, Error> {
        let (mut in_flight, mut changes) = (Vec::new(), Vec::new());
        for Known { ancestor, steps: from } in known {
            let news = |task: &TaskState| {
                if born(task)? != Some(ancestor.born) {
                    // One that ended handed its steps down first. One that was swept did not.
                    return Ok((Vec::new(), Vec::new(), task.standing() != Standing::Expired));
                }
                let steps = task.steps().get(from..).unwrap_or_default().to_vec();
                Ok((steps, task.in_flight().to_vec(), task.standing() == Standing::Sound))
            };
            let (steps, held, is_whole) = self.read(call, ancestor.key(), news).await?;
            in_flight.extend(held);
            changes.extend((!is_whole).then_some(Change::MarkIncomplete));
            changes.extend(
                (!steps.is_empty())
                    .then(|| Change::Inherit { ancestor: Ancestor { steps, ..ancestor }, from }),
            );
        }
        if !changes.is_empty() {
            self.pass_down(call, key, changes).await?;
        }
        Ok(Above { in_flight })
    }

    /// Applies `changes` to the subtask or, if it has no room for them, marks it incomplete.
    async fn pass_down(&self, call: &Call, key: TaskKey<'_>, changes: Vec<Change>) -> Result<(), Error> {
        let inherited = || {
            changes.iter().filter_map(|change| match change {
                Change::Inherit { ancestor, .. } => Some(ancestor),
                _ => None,
            })
        };
        let bytes: usize = inherited().flat_map(|ancestor| &ancestor.steps).map(StoredStep::size).sum();
        let decide = |View { task, room, .. }: View<'_>| {
            let is_new = |new: &&Ancestor| {
                !task.ancestors().iter().any(|old| (old.key(), old.born) == (new.key(), new.born))
            };
            let fits =
                bytes <= room && task.ancestors().len() + inherited().filter(is_new).count() <= MAX_ANCESTORS;
            let changes = if fits { changes.clone() } else { vec![Change::MarkIncomplete] };
            let marks = changes.iter().any(|change| matches!(change, Change::MarkIncomplete));
            Ok((marks && task.standing() == Standing::Sound, changes))
        };
        let announce = |&marked: &bool, _: &mut TaskState| {
            if marked {
                self.emit(Event::MarkedIncomplete { call, key });
            }
        };
        self.take_turn(call, key, false, decide, announce).await.map(drop)
    }
}
