//! Subtasks that inherit the steps of the tasks above them.
//!
//! A subtask keeps its own copy of those steps, refreshed before each of its decisions and before an ancestor
//! ends. If an ancestor disappears without a proper end, the subtask's history becomes incomplete.

use std::sync::Arc;

use serde_json::Value;

use super::{Call, Decider, Event, Role, key_of, life_cycle};
use crate::model::members::mistyped;
use crate::model::{Behavior, Error, Object};
use crate::store::{
    Ancestor, AncestorId, AncestorState, Change, MissingStep, Note, Reads, Standing, StoredStep, Subtask,
    TaskKey, TaskState, View,
};

const MAX_ANCESTORS: usize = 16;

/// One ancestor of a subtask, and what has been found out about it since the subtask was read.
#[derive(Clone)]
pub(super) struct Update {
    pub id: AncestorId,
    state: AncestorState,
    /// Whether the subtask had this ancestor when it was read.
    is_known: bool,
    /// How many of the ancestor's steps the subtask already had. `steps` holds the later ones.
    from: usize,
    steps: Vec<StoredStep>,
    found: Found,
    pub in_flight: Vec<Arc<Behavior>>,
    pub missing: Option<MissingStep>,
}

/// What reading an ancestor showed. This decides whether the subtask's copy of its steps is complete.
#[derive(Clone, Copy, PartialEq)]
enum Found {
    /// Nothing is missing.
    Whole,
    /// The ancestor has just ended, with this many steps.
    Ended(usize),
    /// The ancestor is gone, so the copy is complete only if the subtask was told of its end.
    Gone,
    /// The ancestor's own history is permanently incomplete, or it has no room for another subtask.
    Incomplete,
    /// The ancestor is the subtask itself, through a cycle. An earlier task with the same id does not count.
    Itself,
}

impl Update {
    fn new(id: AncestorId, state: AncestorState) -> Self {
        let (steps, in_flight) = (Vec::new(), Vec::new());
        Self { id, state, is_known: false, from: 0, steps, found: Found::Whole, in_flight, missing: None }
    }

    /// One for each ancestor of `task`, with nothing found yet.
    pub fn all(task: &TaskState) -> Vec<Self> {
        let blank = |above: &Ancestor| Self {
            is_known: true,
            from: above.steps.len(),
            ..Self::new(above.id.clone(), above.state)
        };
        task.ancestors().iter().map(blank).collect()
    }

    /// An update saying that the ancestor ended with `steps` recorded steps.
    pub fn ended(id: AncestorId, steps: usize) -> Self {
        Self { is_known: true, found: Found::Ended(steps), ..Self::new(id, AncestorState::Running) }
    }

    /// Given all of the ancestor's steps, appends those that neither the subtask nor this update has yet.
    fn add_steps(&mut self, steps: &[StoredStep]) {
        self.steps.extend_from_slice(steps.get(self.from + self.steps.len()..).unwrap_or_default());
    }
}

/// Whether `updates` tell of every ancestor of `task` that may still take steps.
pub(super) fn is_up_to_date(task: &TaskState, updates: &[Update]) -> bool {
    let is_known = |above: &Ancestor| updates.iter().any(|update| update.id == above.id);
    task.ancestors().iter().all(|above| above.state == AncestorState::Ended || is_known(above))
}

/// The task that a `task.start` inherits from, if it does.
pub(super) fn parent_of(step: &Behavior) -> Result<Option<TaskKey<'_>>, Error> {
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

/// Merges the ancestors of `task`, and its copies of their steps, into `updates` before `task`'s own `place`.
fn add_ancestors_of(task: &TaskState, mut place: usize, updates: &mut Vec<Update>) {
    for above in task.ancestors().iter().rev() {
        let known = updates.iter().position(|update| update.id == above.id).unwrap_or_else(|| {
            updates.insert(place, Update::new(above.id.clone(), above.state));
            place
        });
        if let Some(update) = updates.get_mut(known) {
            update.add_steps(&above.steps);
            update.state = update.state.max(above.state);
        }
        place = place.min(known);
    }
}

/// The changes that bring a subtask in line with `updates`, and whether its copy is then whole.
fn changes_for(task: &TaskState, updates: &[Update]) -> (Vec<Change>, bool) {
    let (mut changes, mut is_whole) = (Vec::new(), true);
    for (place, update) in updates.iter().enumerate() {
        let known = task.ancestors().iter().find(|above| above.id == update.id);
        let had = known.map_or(0, |above| above.steps.len());
        // Another call may have brought the same steps.
        let new =
            had.checked_sub(update.from).map(|repeated| update.steps.get(repeated..).unwrap_or_default());
        let Some(new) = new else {
            is_whole = false;
            continue;
        };
        let state = match (update.found, known.map_or(update.state, |above| above.state.max(update.state))) {
            (Found::Ended(steps), _) if had + new.len() >= steps => AncestorState::Ended,
            (Found::Gone, AncestorState::Unknown) => AncestorState::Ended,
            (_, state) => state,
        };
        is_whole &= update.found == Found::Whole
            || (state == AncestorState::Ended && update.found != Found::Incomplete);
        if known.is_none_or(|above| above.state < state) {
            changes.push(Change::Ancestor { ancestor: update.id.clone(), place, state });
        }
        if !new.is_empty() {
            changes.push(Change::Inherit { ancestor: update.id.clone(), from: had, steps: new.to_vec() });
        }
    }
    (changes, is_whole)
}

impl Decider {
    /// If this `task.start` asks to inherit, copies the parent's steps to the subtask. If the parent is
    /// unknown or its history is incomplete, the subtask is marked incomplete.
    pub(super) async fn link_to_parent(&self, call: &Call, step: &Behavior) -> Result<(), Error> {
        let Some(parent) = parent_of(step)? else { return Ok(()) };
        self.settings.limits.check_id("meta.parent_agent_id", parent.agent)?;
        self.settings.limits.check_id("meta.parent_task_id", parent.task)?;
        call.caller.require(&[Role::Agent], parent.agent)?;
        let unless_retry = |task: &TaskState| {
            let is_retry = step.action_id.as_deref().is_some_and(|id| task.number_of(id).is_some());
            (!is_retry).then(|| life_cycle::check_order(step, task).map(|()| Update::all(task))).transpose()
        };
        let key = key_of(step);
        let Some(mut updates) = self.read(call, key, unless_retry).await? else { return Ok(()) };
        let Some(born) = self.read(call, parent, TaskState::born).await? else {
            return self.update_subtask(call, key, &[], false).await;
        };
        let id = AncestorId { agent: parent.agent.into(), task: parent.task.into(), born };
        if !updates.iter().any(|update| update.id == id) {
            updates.push(Update::new(id, AncestorState::Running));
        }
        // Treat every ancestor as new, so that the links are made even if the subtask was ended meanwhile.
        updates.iter_mut().for_each(|update| update.is_known = false);
        self.inherit(call, key, updates).await.map(drop)
    }

    /// Tops up a subtask's copy of its ancestors' steps, and returns what was found of each.
    pub(super) async fn inherit(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        updates: Vec<Update>,
    ) -> Result<Vec<Update>, Error> {
        let updates = self.read_ancestors(call, key, updates).await?;
        self.update_subtask(call, key, &updates, true).await?;
        Ok(updates)
    }

    pub(super) async fn read_ancestors(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        mut updates: Vec<Update>,
    ) -> Result<Vec<Update>, Error> {
        // Read the nearest ancestor first, since it may have gained ancestors of its own.
        let mut read: Vec<AncestorId> = Vec::new();
        while updates.len() <= MAX_ANCESTORS
            && let Some(place) =
                updates.iter().rposition(|u| u.state != AncestorState::Ended && !read.contains(&u.id))
            && let Some(id) = updates.get(place).map(|update| update.id.clone())
        {
            let decide = |view: View<'_>| self.read_ancestor(call, key, (updates.clone(), place), view);
            updates = self.take_turn(call, id.key(), Reads::TASK, decide, |_, _| ()).await?;
            read.push(id);
        }
        updates.retain(|update| update.found != Found::Itself);
        Ok(updates)
    }

    /// Copies the state of the ancestor at `place` into `updates`, and registers `subtask` with it.
    fn read_ancestor(
        &self,
        call: &Call,
        subtask: TaskKey<'_>,
        (mut updates, place): (Vec<Update>, usize),
        View { task, notes, .. }: View<'_>,
    ) -> Result<(Vec<Update>, Vec<Change>), Error> {
        let Some(update) = updates.get_mut(place) else { return Ok((updates, Vec::new())) };
        if task.born()? != Some(update.id.born) {
            let ended = notes.iter().rev().find_map(|note| match *note {
                Note::Ended { born, steps } if born == update.id.born => Some(Found::Ended(steps)),
                _ => None,
            });
            let was_swept = update.state == AncestorState::Unknown && task.standing() == Standing::Expired;
            update.found = ended.unwrap_or(if was_swept { Found::Incomplete } else { Found::Gone });
            return Ok((updates, Vec::new()));
        }
        if update.id.key() == subtask {
            update.found = Found::Itself;
            return Ok((updates, Vec::new()));
        }
        let adopted = Subtask { agent: subtask.agent.into(), task: subtask.task.into() };
        let is_new = !task.subtasks().contains(&adopted);
        let has_room = !is_new || self.check_task_has_room(task.subtasks().len()).is_ok();
        if !has_room || task.standing() != Standing::Sound {
            update.found = Found::Incomplete;
        }
        update.add_steps(task.steps());
        (update.state, update.in_flight) = (AncestorState::Running, task.in_flight().to_vec());
        update.missing = self.missing_step(update.id.key(), task, call.now);
        add_ancestors_of(task, place, &mut updates);
        Ok((updates, Vec::from_iter((is_new && has_room).then_some(Change::Adopt(adopted)))))
    }

    /// Applies `updates` to the subtask. Marks it incomplete if steps are missing or `may_be_whole` is false.
    pub(super) async fn update_subtask(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        updates: &[Update],
        may_be_whole: bool,
    ) -> Result<(), Error> {
        let decide = |View { task, room, .. }: View<'_>| {
            // A subtask that has ended since it was read must not come back.
            let has = |id: &AncestorId| task.ancestors().iter().any(|above| above.id == *id);
            if updates.iter().any(|update| update.is_known && !has(&update.id)) {
                return Ok((false, Vec::new()));
            }
            let (mut changes, is_whole) = changes_for(task, updates);
            let bytes: usize = updates.iter().flat_map(|update| &update.steps).map(StoredStep::size).sum();
            let others = task.ancestors().iter().filter(|above| !updates.iter().any(|u| u.id == above.id));
            let fits = bytes <= room && updates.len() + others.count() <= MAX_ANCESTORS;
            if !fits {
                changes.clear();
            }
            let marks = !(may_be_whole && is_whole && fits) && task.standing() == Standing::Sound;
            changes.extend(marks.then_some(Change::MarkIncomplete));
            Ok((marks, changes))
        };
        let announce = |&marked: &bool, _: &mut TaskState| {
            if marked {
                self.emit(Event::MarkedIncomplete { call, key, step: None });
            }
        };
        self.take_turn(call, key, Reads::TASK, decide, announce).await.map(drop)
    }
}
