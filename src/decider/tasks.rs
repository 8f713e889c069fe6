//! The calls on a task that judge nothing: release, read and sweep.

use chrono::TimeDelta;

use super::{Call, Decider, Event, Role};
use crate::model::{Behavior, Error, Time};
use crate::store::{Change, Note, Reads, TaskKey, TaskState, View};

/// A page of history ends at this size, so that it fits a client's default message limit.
const PAGE_BYTES: usize = 1 << 20;

impl Decider {
    pub(super) fn check_access(&self, call: &Call, key: TaskKey<'_>, roles: &[Role]) -> Result<(), Error> {
        self.settings.limits.check_key(key)?;
        call.caller.require(roles, key.agent)
    }

    /// Withdraws a held step. An unknown id is not an error, so a retry is harmless. If the id's hold has not
    /// been seen, a note is left so that the hold is blocked should it arrive late.
    pub async fn release(&self, call: &Call, key: TaskKey<'_>, action_id: &str) -> Result<(), Error> {
        let decide = |View { task, notes, .. }: View<'_>| {
            let note = Note::Released(action_id.into());
            let change = match task.place_in_flight(action_id) {
                Some(_) => Some(Change::Release(action_id.into())),
                None if task.number_of(action_id).is_some() || self.answered.has(key, action_id) => None,
                None => (!notes.contains(&note)).then_some(Change::Note(note)),
            };
            Ok(((), Vec::from_iter(change)))
        };
        let released = async {
            self.check_access(call, key, &[Role::Agent])?;
            self.settings.limits.check_id("action_id", action_id)?;
            self.admit()?;
            self.take_turn(call, key, Reads::TASK, decide, |(), _| {
                self.emit(Event::Released { call, key, action_id })
            })
            .await
        };
        released.await.map_err(|error| self.refuse(call, Some(key), error))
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
        let flush = |key: TaskKey<'_>, task: Option<&TaskState>| match task {
            Some(task) => self.emit(Event::Ended { call: None, now, set: &set, key, steps: task.steps() }),
            None => self.emit(Event::OutcomeUnknown {
                call: &Call { now, ..Call::local("Sweep") },
                key,
                step: None,
            }),
        };
        self.store.sweep(now, max_age, most, &flush).await
    }
}
