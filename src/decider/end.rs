//! Ends a task, once its subtasks have all of its steps.

use super::lineage::Update;
use super::{Call, Decider, Event, Role};
use crate::model::{Approval, ApprovalState, Error};
use crate::store::{
    AncestorId, Change, Note, Reads, Standing, StoredStep, Subtask, TaskKey, TaskState, View,
};

/// How many times EndTask retries when the task changes while its steps are being copied to its subtasks.
const MAX_HAND_DOWNS: usize = 8;

/// A task's size when its steps were copied to its subtasks, compared later to detect a change.
#[derive(Clone, PartialEq)]
struct Extent {
    id: AncestorId,
    steps: usize,
    ancestors: usize,
    subtasks: usize,
    /// No step is missing or in flight. A step in flight might still run without any subtask seeing it.
    is_whole: bool,
}

enum Ending {
    /// The task cannot end until these subtasks have a copy of its steps.
    Subtasks(Vec<Subtask>, Extent),
    /// The task has ended. `whole` is set if its subtasks have its complete history.
    Done { steps: Vec<StoredStep>, voided: Vec<Approval>, whole: Option<Extent> },
}

impl Decider {
    /// Forgets a task, its steps in flight and its unused approvals.
    pub async fn end_task(&self, call: &Call, key: TaskKey<'_>) -> Result<(), Error> {
        self.try_end_task(call, key).await.map_err(|error| self.refuse(call, Some(key), error))
    }

    async fn try_end_task(&self, call: &Call, key: TaskKey<'_>) -> Result<(), Error> {
        self.check_access(call, key, &[Role::Agent])?;
        self.admit()?;
        let set = self.set.load_full();
        let announce = |ending: &Ending, _: &mut TaskState| {
            let Ending::Done { steps, voided, .. } = ending else { return };
            self.unsaved.remove(key, |_| true);
            voided.iter().for_each(|approval| self.emit(Event::ApprovalChanged { call, approval }));
            self.emit(Event::Ended { call: Some(call), now: call.now, set: &set, key, steps });
        };
        let (mut handed_down, mut running) = (None, Vec::new());
        for _ in 0..=MAX_HAND_DOWNS {
            let decide = |view: View<'_>| self.plan_end(call, key, handed_down.as_ref(), view);
            match self.take_turn(call, key, Reads::AGENT, decide, announce).await? {
                Ending::Subtasks(subtasks, extent) => {
                    running = self.hand_down(call, &extent, subtasks).await?;
                    handed_down = Some(extent);
                }
                Ending::Done { whole, .. } => {
                    if let Some(Extent { id, steps, .. }) = whole {
                        self.tell_of_end(&call.unhurried(), Update::ended(id, steps), &running).await;
                    }
                    return Ok(());
                }
            }
        }
        Err(Error::Conflict(
            "the task is still taking steps, which its subtasks must be given before it ends".into(),
        ))
    }

    fn plan_end(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        handed_down: Option<&Extent>,
        View { task, agent, .. }: View<'_>,
    ) -> Result<(Ending, Vec<Change>), Error> {
        let whole = match self.extent_of(call, key, task)? {
            Some(extent) if handed_down != Some(&extent) => {
                return Ok((Ending::Subtasks(task.subtasks().iter().cloned().collect(), extent), Vec::new()));
            }
            extent => extent.filter(|extent| extent.is_whole),
        };
        let mut changes = task.releases();
        // Leave a note for any subtask that is evaluated before `tell_of_end` reaches it.
        changes
            .extend(whole.iter().map(|it| Change::Note(Note::Ended { born: it.id.born, steps: it.steps })));
        let open =
            agent.iter().flat_map(|agent| agent.approvals()).filter(|one| one.is_open_in(key.task, call.now));
        let voided: Vec<_> =
            open.map(|open| Approval { state: ApprovalState::Expired, ..open.clone() }).collect();
        changes.extend(voided.iter().cloned().map(|approval| Change::Approval(Box::new(approval))));
        changes.extend((!task.is_blank()).then_some(Change::End));
        let mut steps = task.steps().to_vec();
        // The step log shows the current steps that are still in flight as abandoned.
        for (held, stored) in
            task.in_flight().iter().zip(task.holds()).filter(|(held, _)| !held.dialect.is_earlier())
        {
            steps.push(StoredStep::encode(&held.abandoned(), stored.verdict()?, call.now)?);
        }
        Ok((Ending::Done { steps, voided, whole }, changes))
    }

    /// `None` for a task with no subtasks.
    fn extent_of(&self, call: &Call, key: TaskKey<'_>, task: &TaskState) -> Result<Option<Extent>, Error> {
        if task.subtasks().is_empty() {
            return Ok(None);
        }
        Ok(task.born()?.map(|born| Extent {
            id: AncestorId { agent: key.agent.into(), task: key.task.into(), born },
            steps: task.steps().len(),
            ancestors: task.ancestors().len(),
            subtasks: task.subtasks().len(),
            is_whole: task.in_flight().is_empty()
                && task.standing() == Standing::Sound
                && self.missing_step(key, task, call.now).is_none(),
        }))
    }

    /// Gives the subtasks the steps that they still lack, and returns those that are still running.
    async fn hand_down(
        &self,
        call: &Call,
        extent: &Extent,
        subtasks: Vec<Subtask>,
    ) -> Result<Vec<Subtask>, Error> {
        let mut running = Vec::new();
        for subtask in subtasks {
            let updates = self.read(call, subtask.key(), |task| Ok(Update::all(task))).await?;
            // The subtask may have ended, and its id passed to another task.
            if updates.iter().any(|update| update.id == extent.id) {
                let updates = self.read_ancestors(call, subtask.key(), updates).await?;
                self.update_subtask(call, subtask.key(), &updates, extent.is_whole).await?;
                running.push(subtask);
            }
        }
        Ok(running)
    }

    async fn tell_of_end(&self, call: &Call, ended: Update, running: &[Subtask]) {
        for subtask in running {
            // If this fails, the subtask later finds the `Note::Ended`, or else is marked incomplete.
            let _ = self.update_subtask(call, subtask.key(), std::slice::from_ref(&ended), true).await;
        }
    }

    /// Ends the one task of this id that the caller may touch.
    pub async fn end_task_by_id(&self, call: &Call, task: &str) -> Result<(), Error> {
        let owner = async {
            self.settings.limits.check_id("task_id", task)?;
            call.caller.require_role(&[Role::Agent])?;
            let mut agents = self.agents_of(task, call.now).await?;
            agents.retain(|agent| call.caller.is_bound_to(agent));
            match agents.len() {
                0 | 1 => Ok(agents.pop()),
                count => {
                    Err(Error::Conflict(format!("{count} agents have a task of this id; give `agent_id`")))
                }
            }
        };
        match owner.await.map_err(|error| self.refuse(call, None, error))? {
            Some(agent) => self.end_task(call, TaskKey { agent: &agent, task }).await,
            None => Ok(()),
        }
    }
}
