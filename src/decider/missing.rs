//! Marks a task whose Record was refused. The step ran but is not in the history, so the task's later steps
//! are blocked until the step is recorded.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::{Call, Decider, Event, Role};
use crate::model::{Behavior, Error, StepType, Time};
use crate::store::{Change, MissingStep, OverflowMarks, Reads, Standing, TaskKey, TaskState, View};

/// A task with more missing steps than this is incomplete for good.
const MAX_MISSING: usize = 1_024;
/// Marks kept per task even when the store is full, since a full store may be why the Records were refused.
const ALWAYS_KEPT: usize = 8;
const MAX_UNSAVED: usize = 100_000;

/// What could be read of a Record that is refused.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct RefusedRecord {
    pub agent_id: Option<String>,
    pub task_id: Option<String>,
    pub action_id: Option<String>,
    pub step_name: Option<String>,
    pub is_gate: bool,
    /// See [`MissingStep::input`].
    pub input: Option<String>,
}

impl RefusedRecord {
    pub fn of(step: &Behavior) -> Self {
        Self {
            agent_id: Some(step.agent_id.clone()),
            task_id: Some(step.task_id.clone()),
            action_id: step.action_id.clone(),
            step_name: Some(step.step_name.clone()),
            is_gate: step.step_type == StepType::Gate,
            input: None,
        }
    }

    /// Like `of`, plus a digest of the input, unless the input caused `error` and so will be changed.
    pub(super) fn with_input(step: &Behavior, error: &Error) -> Self {
        let is_sound = step.input.as_ref().is_some_and(|input| !input.is_empty())
            && !matches!(error.field(), Some(field) if field.starts_with("step.input"));
        Self { input: is_sound.then(|| MissingStep::input_of(step)), ..Self::of(step) }
    }

    pub(super) fn key(&self) -> Option<TaskKey<'_>> {
        Some(TaskKey { agent: self.agent_id.as_deref()?, task: self.task_id.as_deref()? })
    }

    pub(super) fn missing_step(&self) -> MissingStep {
        MissingStep {
            input: self.input.clone(),
            ..MissingStep::new(given(&self.action_id), given(&self.step_name))
        }
    }
}

fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.trim().is_empty())
}

type ByTask = HashMap<(String, String), Vec<MissingStep>>;

/// Missing-step marks that are not in the store yet. This process enforces them as soon as they are added.
#[derive(Default)]
pub(super) struct UnsavedMarks {
    /// The marks by task, and their total count.
    marks: Mutex<(ByTask, usize)>,
    /// Lets calls skip the lock when there are no marks, which is nearly always.
    has_any: AtomicBool,
    overflow: OverflowMarks,
}

impl UnsavedMarks {
    pub fn add(&self, key: TaskKey<'_>, step: MissingStep, now: Time) {
        let (tasks, count) = &mut *self.marks.lock();
        if *count >= MAX_UNSAVED {
            return self.overflow.mark(key, now);
        }
        let steps = tasks.entry((key.agent.into(), key.task.into())).or_default();
        if steps.len() <= MAX_MISSING && !steps.contains(&step) {
            // Past the limit, add one nameless mark, which no Record can clear, in place of the rest.
            steps.push(if steps.len() < MAX_MISSING { step } else { MissingStep::new(None, None) });
            *count += 1;
        }
        self.has_any.store(true, SeqCst);
    }

    fn of(&self, key: TaskKey<'_>) -> Vec<MissingStep> {
        let steps = || self.marks.lock().0.get(&(key.agent.into(), key.task.into())).cloned();
        self.has_any.load(SeqCst).then(steps).flatten().unwrap_or_default()
    }

    pub fn remove(&self, key: TaskKey<'_>, mut is_settled: impl FnMut(&MissingStep) -> bool) {
        if !self.has_any.load(SeqCst) {
            return;
        }
        let (name, (tasks, count)) = ((key.agent.into(), key.task.into()), &mut *self.marks.lock());
        let Some(steps) = tasks.get_mut(&name) else { return };
        *count -= steps.extract_if(.., |step| is_settled(step)).count();
        if steps.is_empty() {
            tasks.remove(&name);
        }
        self.has_any.store(*count > 0, SeqCst);
    }
}

/// The mark to add to `task` for a refused step; `None` if it is already there or the Record was a retry.
fn mark_for(key: TaskKey<'_>, task: &TaskState, step: MissingStep) -> Option<MissingStep> {
    let repeats = |number: u32| {
        let recorded = task.steps().get(number as usize - 1).and_then(|stored| stored.decode(key).ok());
        recorded.is_some_and(|(recorded, _)| {
            step.has_name(&recorded.step_name) && step.may_have_input_of(&recorded)
        })
    };
    let step = match step.action_id.as_deref().and_then(|id| task.number_of(id)) {
        None => step,
        Some(number) if step.step_name.is_none() || repeats(number) => return None,
        // The id belongs to another step, so the caller must retry this step under a new id.
        Some(_) => MissingStep { action_id: None, ..step },
    };
    (!task.missing().contains(&step)).then_some(step)
}

impl Decider {
    /// Refuses a Record and, unless the caller lacks the right to make it, marks the task that it
    /// names. A front end calls this itself for a request that it could not turn into a step.
    pub async fn refuse_record(&self, call: &Call, record: &RefusedRecord, error: Error) -> Error {
        let error = self.refuse(call, record.key(), error);
        let roles: &[Role] = if record.is_gate { &[Role::Agent, Role::Approver] } else { &[Role::Agent] };
        let task = record.task_id.as_deref().filter(|_| !matches!(error, Error::Forbidden(_)));
        let Some(task) = task.filter(|task| self.settings.limits.check_id("task_id", task).is_ok()) else {
            return error;
        };
        let mut step = record.missing_step();
        // Drop an invalid action id: the retry will use another, which would not clear the mark.
        step.action_id.take_if(|id| {
            error.field() == Some("step.action_id") || self.settings.limits.check_id("action_id", id).is_err()
        });
        let agents = match given(&record.agent_id) {
            Some(agent) => vec![agent.into()],
            None => self.agents_of(task, call.now).await.unwrap_or_default(),
        };
        for key in agents.iter().map(|agent| TaskKey { agent, task }) {
            if self.check_access(call, key, roles).is_ok() {
                self.unsaved.add(key, step.clone(), call.now);
                // A store that cannot take the mark now is asked again by `save_marks`.
                let _ = self.save_marks_of(&call.unhurried(), key).await;
            }
        }
        error
    }

    /// Retries storing the marks that the store refused earlier, so that they reach other replicas and
    /// survive a restart.
    pub async fn save_marks(&self, call: &Call) -> Result<(), Error> {
        let tasks: Vec<_> = self.unsaved.marks.lock().0.keys().cloned().collect();
        let mut outcome = Ok(());
        for (agent, task) in &tasks {
            // One task, or one node of a cluster, must not hold up the others.
            outcome = self.save_marks_of(call, TaskKey { agent, task }).await.and(outcome);
        }
        outcome
    }

    async fn save_marks_of(&self, call: &Call, key: TaskKey<'_>) -> Result<(), Error> {
        let decide = |View { task, room, .. }: View<'_>| {
            let unsaved = self.unsaved.of(key);
            let new: Vec<_> = unsaved.iter().filter_map(|step| mark_for(key, task, step.clone())).collect();
            let most = if new.iter().map(MissingStep::bytes).sum::<usize>() <= room {
                MAX_MISSING
            } else {
                ALWAYS_KEPT
            };
            let can_be_lifted = |step: &MissingStep| step.action_id.is_some() || step.step_name.is_some();
            let changes = match new.len() {
                0 => Vec::new(),
                _ if task.standing() != Standing::Sound => Vec::new(),
                count if task.missing().len() + count <= most && new.iter().all(can_be_lifted) => {
                    new.into_iter().map(Change::MarkMissing).collect()
                }
                _ => vec![Change::MarkIncomplete],
            };
            Ok(((unsaved, changes.clone()), changes))
        };
        let announce = |(saved, changes): &(Vec<MissingStep>, Vec<Change>), _: &mut TaskState| {
            self.unsaved.remove(key, |step| saved.contains(step));
            for change in changes {
                let step = if let Change::MarkMissing(step) = change { Some(step) } else { None };
                self.emit(Event::MarkedIncomplete { call, key, step });
            }
        };
        self.take_turn(call, key, Reads::TASK, decide, announce).await.map(drop)
    }

    /// The agents that have a task with this id, including tasks known only from an unsaved mark.
    pub(super) async fn agents_of(&self, task: &str, now: Time) -> Result<Vec<String>, Error> {
        let mut agents = BTreeSet::from_iter(self.store.agents_of(task, now).await?);
        agents.extend(
            self.unsaved.marks.lock().0.keys().filter(|(_, own)| own == task).map(|(agent, _)| agent.clone()),
        );
        Ok(Vec::from_iter(agents))
    }

    /// A step that the task lacks because its Record was refused, whether or not the store knows yet.
    pub(super) fn missing_step(&self, key: TaskKey<'_>, task: &TaskState, now: Time) -> Option<MissingStep> {
        let unsaved = || self.unsaved.of(key).into_iter().find_map(|step| mark_for(key, task, step));
        let unnamed = || self.unsaved.overflow.has(key, now).then(|| MissingStep::new(None, None));
        task.missing().first().cloned().or_else(unsaved).or_else(unnamed)
    }
}
