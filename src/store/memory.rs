//! Keeps everything in this process. A restart forgets it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};

use ahash::RandomState;
use async_trait::async_trait;
use chrono::TimeDelta;
use dashmap::{DashMap, DashSet};
use parking_lot::Mutex;

use super::notes::Notes;
use super::{
    AgentState, Change, Flush, OverflowMarks, Registration, Standing, Store, TaskKey, TaskState, Timing,
    Turn, View,
};
use crate::model::{Approval, Error, Time};

pub(crate) const TOMBSTONE_AGE: TimeDelta = TimeDelta::days(7);
pub(crate) const MAX_TOMBSTONES: usize = 100_000;
/// For all agents' steps that no policy counts. It is apart from the limit, so they never take a
/// live task's room.
const MAX_SPARE_BYTES: usize = 64 << 20;
/// Beyond the limit, for the marks of tasks whose steps were refused.
const MARK_HEADROOM_BYTES: usize = 16 << 20;

/// A state under its own lock. Whoever takes it out of its map sets `gone`, and whoever finds that
/// set looks it up again.
#[derive(Default)]
struct Slot<S> {
    state: S,
    gone: bool,
    last_active: Time,
    /// Its shares of the store's two counters.
    charged: usize,
    charged_spare: usize,
}

type Shared<S> = Arc<Mutex<Slot<S>>>;

/// The tasks of one id, sorted by agent. There is nearly always just one.
type Namesakes = Vec<(Box<str>, Shared<TaskState>)>;

/// An abandoned task, or a tombstone that has outlived its use.
#[derive(Clone)]
pub(super) struct Overdue {
    agent: Box<str>,
    task: Box<str>,
    last_active: Time,
    pub is_tombstone: bool,
}

impl Overdue {
    pub fn key(&self) -> TaskKey<'_> {
        TaskKey { agent: &self.agent, task: &self.task }
    }

    pub fn still_is(&self, task: &TaskState, last_active: Time) -> bool {
        !task.is_blank() && (last_active, task.is_tombstone()) == (self.last_active, self.is_tombstone)
    }
}

/// Locks are taken in the order task, agent, map.
pub(crate) struct MemoryStore {
    tasks: DashMap<Box<str>, Namesakes, RandomState>,
    agents: DashMap<Box<str>, Shared<AgentState>, RandomState>,
    with_approvals: DashSet<Box<str>, RandomState>,
    registrations: DashMap<Box<str>, Arc<Registration>, RandomState>,
    notes: Notes,
    limit: usize,
    used: AtomicUsize,
    spare: AtomicUsize,
    /// The second in which the agents were last tidied for lack of room.
    tidied_at: AtomicI64,
    /// For new tasks, when there is no room even for a mark.
    overflow: OverflowMarks,
}

fn recharge(counter: &AtomicUsize, charged: &mut usize, now: usize) {
    // Most calls change nothing, and must not pass the counter's cache line from core to core.
    if now != *charged {
        // Wrapping addition of the difference also subtracts.
        counter.fetch_add(now.wrapping_sub(std::mem::replace(charged, now)), Relaxed);
    }
}

impl MemoryStore {
    /// `limit` is in bytes.
    pub fn new(limit: usize) -> Self {
        Self {
            tasks: DashMap::default(),
            agents: DashMap::default(),
            with_approvals: DashSet::default(),
            registrations: DashMap::default(),
            notes: Notes::default(),
            limit,
            used: AtomicUsize::new(0),
            spare: AtomicUsize::new(0),
            tidied_at: AtomicI64::new(0),
            overflow: OverflowMarks::default(),
        }
    }

    fn place(namesakes: &Namesakes, agent: &str) -> Result<usize, usize> {
        namesakes.binary_search_by(|(own, _)| own.as_ref().cmp(agent))
    }

    fn find(namesakes: &Namesakes, agent: &str) -> Option<Shared<TaskState>> {
        let (_, slot) = namesakes.get(Self::place(namesakes, agent).ok()?)?;
        Some(Arc::clone(slot))
    }

    fn known_task(&self, key: TaskKey<'_>) -> Option<Shared<TaskState>> {
        Self::find(self.tasks.get(key.task)?.value(), key.agent)
    }

    /// The task's slot, made blank if there is none.
    fn task(&self, key: TaskKey<'_>) -> Shared<TaskState> {
        self.known_task(key).unwrap_or_else(|| {
            let mut namesakes = self.tasks.entry(key.task.into()).or_insert_with(|| Vec::with_capacity(1));
            Self::find(&namesakes, key.agent).unwrap_or_else(|| {
                let (slot, place) =
                    (Shared::default(), Self::place(&namesakes, key.agent).unwrap_or_else(|place| place));
                namesakes.insert(place, (key.agent.into(), Arc::clone(&slot)));
                slot
            })
        })
    }

    /// Brings the counter up to date, and drops the task if it has nothing to remember.
    fn settle_task(&self, key: TaskKey<'_>, slot: &mut Slot<TaskState>) {
        recharge(&self.used, &mut slot.charged, slot.state.bytes());
        if slot.state.is_blank() {
            slot.gone = true;
            self.tasks.remove_if_mut(key.task, |_, namesakes| {
                namesakes.retain(|(agent, _)| agent.as_ref() != key.agent);
                namesakes.is_empty()
            });
        }
    }

    pub(super) fn with_agent<T>(&self, agent: &str, now: Time, act: impl FnOnce(&mut AgentState) -> T) -> T {
        loop {
            let known = self.agents.get(agent).map(|slot| Arc::clone(&slot));
            let shared = known.unwrap_or_else(|| Arc::clone(&self.agents.entry(agent.into()).or_default()));
            let slot = &mut *shared.lock();
            if slot.gone {
                continue;
            }
            let had_approvals = !slot.state.approvals().is_empty();
            let outcome = act(&mut slot.state);
            let crowded = self.spare.load(Relaxed) > MAX_SPARE_BYTES;
            slot.state.trim(now, if crowded { 0 } else { usize::MAX });
            match (had_approvals, !slot.state.approvals().is_empty()) {
                (false, true) => drop(self.with_approvals.insert(agent.into())),
                (true, false) => drop(self.with_approvals.remove(agent)),
                _ => {}
            }
            let blank = slot.state.is_blank();
            recharge(&self.used, &mut slot.charged, if blank { 0 } else { slot.state.needed_bytes() });
            recharge(&self.spare, &mut slot.charged_spare, slot.state.spare_bytes());
            if blank {
                slot.gone = true;
                self.agents.remove(agent);
            }
            return outcome;
        }
    }

    pub(super) fn tidy_agents(&self, now: Time) {
        let agents: Vec<Box<str>> = self.agents.iter().map(|entry| entry.key().clone()).collect();
        agents.iter().for_each(|agent| self.with_agent(agent, now, |_| ()));
        self.registrations.retain(|_, registration| {
            let is_kept = registration.is_kept_at(now);
            self.used.fetch_sub(if is_kept { 0 } else { registration.bytes() }, Relaxed);
            is_kept
        });
    }

    pub(super) fn register(&self, agent: &str, registration: &Arc<Registration>) {
        self.used.fetch_add(registration.bytes(), Relaxed);
        let replaced = self.registrations.insert(agent.into(), Arc::clone(registration));
        self.used.fetch_sub(replaced.map_or(0, |replaced| replaced.bytes()), Relaxed);
    }

    /// Trims every agent, at most once a second, since an idle agent's expired steps are not otherwise
    /// dropped until a sweep. Returns whether it ran.
    fn make_room(&self, now: Time) -> bool {
        let is_due = self.tidied_at.swap(now.timestamp(), Relaxed) != now.timestamp();
        if is_due {
            self.tidy_agents(now);
        }
        is_due
    }

    fn room(&self, now: Time) -> usize {
        if self.used.load(Relaxed) > self.limit - self.limit / 8 || self.spare.load(Relaxed) > MAX_SPARE_BYTES
        {
            self.make_room(now);
        }
        self.limit.saturating_sub(self.used.load(Relaxed))
    }

    fn agents_with_approvals(&self) -> Vec<Shared<AgentState>> {
        let agents: Vec<_> = self.with_approvals.iter().map(|agent| agent.clone()).collect();
        agents.iter().filter_map(|agent| Some(Arc::clone(self.agents.get(agent)?.value()))).collect()
    }

    fn take_turn(
        &self,
        key: TaskKey<'_>,
        now: Time,
        room: usize,
        task: &mut TaskState,
        turn: &mut dyn Turn,
    ) -> Result<(), Error> {
        let apply = |changes: &[Change], task: &mut TaskState, agent: &mut AgentState| {
            changes.iter().try_for_each(|change| {
                match change {
                    Change::Note(note) => self.notes.add(key, note, now),
                    Change::Register(registration) => self.register(key.agent, registration),
                    _ => {}
                }
                task.apply(key, change).and_then(|()| agent.apply(key.task, change))
            })
        };
        let notes = self.notes.of(key, now);
        let notes = notes.as_deref().unwrap_or_default();
        let reads = turn.reads();
        let registration = reads
            .registration
            .then(|| Some(Arc::clone(self.registrations.get(key.agent)?.value())))
            .flatten();
        let registration = registration.as_deref();
        if reads.agent {
            self.with_agent(key.agent, now, |agent| {
                apply(
                    &turn.decide(View { task, agent: Some(agent), registration, notes, room })?,
                    task,
                    agent,
                )
            })?;
        } else {
            let changes = turn.decide(View { task, agent: None, registration, notes, room })?;
            if !changes.is_empty() {
                self.with_agent(key.agent, now, |agent| apply(&changes, task, agent))?;
            }
        }
        turn.committed(task);
        Ok(())
    }

    /// [`Store::transact`], which here never has to wait.
    pub(super) fn run(&self, key: TaskKey<'_>, now: Time, turn: &mut dyn Turn) -> Result<(), Error> {
        let room = self.room(now);
        loop {
            let shared = self.task(key);
            let slot = &mut *shared.lock();
            if slot.gone {
                continue;
            }
            let is_new = slot.state.is_blank();
            if is_new && self.overflow.has(key, now) {
                slot.state = TaskState::marked(Standing::Incomplete);
            }
            slot.last_active = now;
            let mut outcome = self.take_turn(key, now, room, &mut slot.state, turn);
            if matches!(outcome, Err(Error::Full(_))) && self.make_room(now) {
                outcome = self.take_turn(key, now, self.room(now), &mut slot.state, turn);
            }
            let is_only_a_mark = is_new && slot.state.has_no_steps() && !slot.state.is_blank();
            if is_only_a_mark && self.used.load(Relaxed) > self.limit.saturating_add(MARK_HEADROOM_BYTES) {
                self.overflow.mark(key, now);
                slot.state = TaskState::default();
            }
            self.settle_task(key, slot);
            return outcome;
        }
    }

    /// Acts on a task and the time of its last activity, without counting as activity.
    pub(super) fn with_task<T>(
        &self,
        key: TaskKey<'_>,
        act: impl FnOnce(&mut TaskState, &mut Time) -> T,
    ) -> T {
        loop {
            let shared = self.task(key);
            let slot = &mut *shared.lock();
            if !slot.gone {
                let outcome = act(&mut slot.state, &mut slot.last_active);
                self.settle_task(key, slot);
                return outcome;
            }
        }
    }

    /// Up to `most` abandoned tasks, and then the tombstones that must go, for their age or to make
    /// room for those.
    pub(super) fn overdue(&self, now: Time, max_age: TimeDelta, most: usize) -> Vec<Overdue> {
        let mut all = Vec::new();
        for entry in &self.tasks {
            all.extend(
                entry.iter().map(|(agent, slot)| (agent.clone(), entry.key().clone(), Arc::clone(slot))),
            );
        }
        let (mut abandoned, mut tombstones) = (Vec::new(), Vec::new());
        for (agent, task, shared) in all {
            let slot = shared.lock();
            let (last_active, is_tombstone) = (slot.last_active, slot.state.is_tombstone());
            let found = Overdue { agent, task, last_active, is_tombstone };
            if is_tombstone {
                tombstones.push(found);
            } else if !slot.state.is_blank() && abandoned.len() < most && now - last_active >= max_age {
                abandoned.push(found);
            }
        }
        tombstones.sort_by_key(|tombstone| std::cmp::Reverse(tombstone.last_active));
        let young = tombstones.partition_point(|tombstone| now - tombstone.last_active <= TOMBSTONE_AGE);
        let kept = young.min(MAX_TOMBSTONES.saturating_sub(abandoned.len()));
        abandoned.extend(tombstones.into_iter().skip(kept));
        abandoned
    }

    /// Turns an abandoned task into a tombstone, or a tombstone into nothing, unless it has been
    /// active since. `flush` is handed an abandoned task.
    pub(super) fn retire(
        &self,
        overdue: &Overdue,
        now: Time,
        flush: impl FnOnce(TaskState),
    ) -> Result<(), Error> {
        let key = overdue.key();
        self.with_task(key, |task, last_active| {
            if !overdue.still_is(task, *last_active) {
                return Ok(());
            }
            let old = std::mem::take(task);
            if !overdue.is_tombstone {
                (*task, *last_active) = (TaskState::marked(Standing::Expired), now);
                self.with_agent(key.agent, now, |agent| {
                    old.releases().iter().try_for_each(|release| agent.apply(key.task, release))
                })?;
                flush(old);
            }
            Ok(())
        })
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn transact(&self, key: TaskKey<'_>, timing: Timing, turn: &mut dyn Turn) -> Result<(), Error> {
        self.run(key, timing.now, turn)
    }

    async fn agents_of(&self, task: &str, now: Time) -> Result<Vec<String>, Error> {
        let namesakes = self.tasks.get(task).map(|namesakes| namesakes.clone()).unwrap_or_default();
        let known = namesakes.into_iter().filter(|(_, slot)| !slot.lock().state.is_blank());
        let mut agents: BTreeSet<String> = known.map(|(agent, _)| agent.into()).collect();
        for slot in self.agents_with_approvals() {
            let slot = slot.lock();
            let open = slot.state.approvals().iter().find(|approval| approval.is_open_in(task, now));
            agents.extend(open.map(|approval| approval.agent_id.clone()));
        }
        Ok(Vec::from_iter(agents))
    }

    async fn approvals(&self, agent: Option<&str>) -> Result<Vec<Approval>, Error> {
        let slots: Vec<_> = match agent {
            Some(agent) => self.agents.get(agent).map(|slot| Arc::clone(&slot)).into_iter().collect(),
            None => self.agents_with_approvals(),
        };
        Ok(slots.iter().flat_map(|slot| slot.lock().state.approvals().to_vec()).collect())
    }

    async fn sweep(
        &self,
        now: Time,
        max_age: TimeDelta,
        most: usize,
        flush: Flush<'_>,
    ) -> Result<usize, Error> {
        let mut swept = 0;
        for overdue in self.overdue(now, max_age, most) {
            self.retire(&overdue, now, |task| {
                flush(overdue.key(), Some(&task));
                swept += 1;
            })?;
        }
        self.tidy_agents(now);
        Ok(swept)
    }

    fn may_wait(&self) -> bool {
        false
    }
}
