//! The calls on a task that judge nothing: release, end, read and sweep.

use chrono::TimeDelta;

use super::{Call, Decider, Event, Role};
use crate::model::{Approval, ApprovalState, Behavior, Error, Time};
use crate::store::{Change, Standing, StoredStep, Subtask, TaskKey, TaskState, View};

/// A page of history ends at this size, so that it fits a client's default message limit.
const PAGE_BYTES: usize = 1 << 20;

/// How often an EndTask starts over because the task changed while its steps were handed down.
const MAX_HAND_DOWNS: usize = 8;

/// How much of a task there is to hand down.
#[derive(Clone, Copy, PartialEq)]
struct Extent {
    steps: usize,
    subtasks: usize,
    /// No step is missing, and none is in flight: that one may yet run, and no subtask would hear of it.
    is_whole: bool,
}

impl Extent {
    fn of(task: &TaskState) -> Self {
        let is_whole = task.in_flight().is_empty() && task.standing() == Standing::Sound;
        Self { steps: task.steps().len(), subtasks: task.subtasks().len(), is_whole }
    }
}

enum Ending {
    /// These need the task's steps first.
    Subtasks(Vec<Subtask>, Extent),
    Done {
        steps: Vec<StoredStep>,
        voided: Vec<Approval>,
    },
}

impl Decider {
    fn check_access(&self, call: &Call, key: TaskKey<'_>, roles: &[Role]) -> Result<(), Error> {
        self.settings.limits.check_key(key)?;
        call.caller.require(roles, key.agent)
    }

    /// Withdraws a held step. One that is not in flight is no error, so a retry is harmless.
    pub async fn release(&self, call: &Call, key: TaskKey<'_>, action_id: &str) -> Result<(), Error> {
        let released = async {
            self.check_access(call, key, &[Role::Agent])?;
            self.settings.limits.check_id("action_id", action_id)?;
            self.admit()?;
            let decide = |view: View<'_>| {
                Ok((
                    (),
                    Vec::from_iter(
                        view.task.place_in_flight(action_id).map(|_| Change::Release(action_id.into())),
                    ),
                ))
            };
            self.take_turn(call, key, false, decide, |(), _| {
                self.emit(Event::Released { call, key, action_id })
            })
            .await
        };
        released.await.map_err(|error| self.refuse(call, Some(key), error))
    }

    /// Forgets a task, its steps in flight and its unused approvals.
    pub async fn end_task(&self, call: &Call, key: TaskKey<'_>) -> Result<(), Error> {
        let set = self.set.load_full();
        let decide = |View { task, agent, .. }: View<'_>, handed_down: Option<Extent>| {
            if !task.subtasks().is_empty() && handed_down != Some(Extent::of(task)) {
                let subtasks = task.subtasks().iter().cloned().collect();
                return Ok((Ending::Subtasks(subtasks, Extent::of(task)), Vec::new()));
            }
            let is_open = |approval: &&Approval| {
                approval.task_id == key.task
                    && matches!(approval.state, ApprovalState::Pending | ApprovalState::Approved)
            };
            let open = agent.iter().flat_map(|agent| agent.approvals()).filter(is_open);
            let voided: Vec<_> =
                open.map(|open| Approval { state: ApprovalState::Expired, ..open.clone() }).collect();
            let held = task.in_flight().iter().filter_map(|held| held.step.action_id.clone());
            let changes = held
                .map(Change::Release)
                .chain(voided.iter().cloned().map(|approval| Change::Approval(Box::new(approval))))
                .chain((!task.is_blank()).then_some(Change::End))
                .collect();
            Ok((Ending::Done { steps: task.steps().to_vec(), voided }, changes))
        };
        let announce = |ending: &Ending, _: &mut TaskState| {
            let Ending::Done { steps, voided } = ending else { return };
            voided.iter().for_each(|approval| self.emit(Event::ApprovalChanged { call, approval }));
            self.emit(Event::Ended { call: Some(call), now: call.now, set: &set, key, steps });
        };
        let ended = async {
            self.check_access(call, key, &[Role::Agent])?;
            self.admit()?;
            let mut handed_down = None;
            for _ in 0..=MAX_HAND_DOWNS {
                let ending =
                    self.take_turn(call, key, true, |view| decide(view, handed_down), announce).await?;
                let Ending::Subtasks(subtasks, extent) = ending else { return Ok(()) };
                self.hand_down(call, key, subtasks, extent.is_whole).await?;
                handed_down = Some(extent);
            }
            Err(Error::Conflict(
                "the task is still taking steps, which its subtasks must be given before it ends".into(),
            ))
        };
        ended.await.map_err(|error| self.refuse(call, Some(key), error))
    }

    /// Ends the one task of this id that the caller may touch.
    pub async fn end_task_by_id(&self, call: &Call, task: &str) -> Result<(), Error> {
        let owner = async {
            self.settings.limits.check_id("task_id", task)?;
            call.caller.require_role(&[Role::Agent])?;
            let mut agents = self.store.agents_of(task).await?;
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

    /// Up to `most` recorded steps after the first `skip`, and whether more follow. Like any call,
    /// it counts as activity of the task.
    pub async fn history(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        skip: usize,
        most: usize,
    ) -> Result<(Vec<Behavior>, bool), Error> {
        let page = |task: &TaskState| {
            let (mut page, mut bytes) = (Vec::new(), 0);
            for stored in task.steps().iter().skip(skip).take(most) {
                bytes += stored.size();
                if bytes > PAGE_BYTES && !page.is_empty() {
                    break;
                }
                page.push(stored.clone());
            }
            let more = skip.saturating_add(page.len()) < task.steps().len();
            Ok((page, more))
        };
        let read = async {
            self.check_access(call, key, &[Role::Agent, Role::Approver])?;
            let (page, more) = self.read(call, key, page).await?;
            let steps = page.iter().enumerate().map(|(index, stored)| stored.numbered(key, skip + index));
            Ok((steps.collect::<Result<_, _>>()?, more))
        };
        read.await.map_err(|error| self.refuse(call, Some(key), error))
    }

    /// Replaces up to `most` abandoned tasks with tombstones, and says how many.
    pub async fn sweep(&self, now: Time, max_age: TimeDelta, most: usize) -> Result<usize, Error> {
        self.admit()?;
        let set = self.set.load_full();
        let flush = |key: TaskKey<'_>, task: &TaskState| {
            self.emit(Event::Ended { call: None, now, set: &set, key, steps: task.steps() });
        };
        self.store.sweep(now, max_age, most, &flush).await
    }
}
