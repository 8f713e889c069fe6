//! Keeps everything in memory and in a directory. A change goes to disk first, so memory holds
//! nothing that a crash could take back.

mod directory;
mod rows;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use chrono::TimeDelta;
use directory::Directory;
use writer::{Work, Writer};

use super::durable::{self, Deadline, Locks, format, report};
use super::{Change, Flush, MemoryStore, Notice, Reads, Store, TaskKey, TaskState, Timing, Turn, View};
use crate::model::{Approval, Error, Time};

/// How many tasks a sweep hands to the writer at once.
const SWEEP_BATCH: usize = 256;

pub(crate) struct FileStore {
    memory: Arc<MemoryStore>,
    /// A task is locked from its decision until memory has its changes, or they are known to be lost.
    locks: Locks,
    writer: Writer,
    timeout: Duration,
}

/// Decides a turn and keeps its changes back.
struct DryRun<'a> {
    turn: &'a mut dyn Turn,
    /// The bytes that are on their way to disk.
    pending: usize,
    fault: Option<Error>,
    changes: Vec<Change>,
    reserved: Vec<u64>,
}

impl Turn for DryRun<'_> {
    fn reads(&self) -> Reads {
        self.turn.reads()
    }

    fn decide(
        &mut self,
        View { task, mut agent, registration, notes, room }: View<'_>,
    ) -> Result<Vec<Change>, Error> {
        let room = room.saturating_sub(self.pending);
        self.changes =
            self.turn.decide(View { task, agent: agent.as_deref_mut(), registration, notes, room })?;
        // While the disk refuses writes, any history may lack a step, so only ending a task is allowed.
        if let Some(fault) = self.fault.take().filter(|_| !durable::ends_task(&self.changes)) {
            return Err(fault);
        }
        // An admitted step counts at once, so the agent's other tasks need not wait for the disk.
        if let Some(agent) = agent {
            for change in &self.changes {
                if let Change::Hold(step) | Change::Record { step, .. } = change
                    && step.header()?.action_id.is_none_or(|id| task.place_in_flight(&id).is_none())
                {
                    self.reserved.push(agent.reserve(step));
                }
            }
        }
        Ok(Vec::new())
    }

    fn committed(&mut self, task: &mut TaskState) {
        if self.changes.is_empty() {
            self.turn.committed(task);
        }
    }
}

impl FileStore {
    /// Reads the whole directory into memory, of which tasks may take `limit` bytes.
    pub fn open(path: &Path, limit: usize, timeout: Duration) -> anyhow::Result<Self> {
        let memory = Arc::new(MemoryStore::new(limit));
        let writer = Writer::start(Directory::claim(path)?, Arc::clone(&memory))?;
        Ok(Self { memory, locks: Locks::default(), writer, timeout })
    }

    /// Writes what is queued and closes the file, which spares the next start a repair.
    pub async fn close(&self) {
        self.writer.stop().await;
    }
}

#[async_trait]
impl Store for FileStore {
    async fn transact(&self, key: TaskKey<'_>, timing: Timing, turn: &mut dyn Turn) -> Result<(), Error> {
        let Timing { now, patience } = timing;
        let (name, deadline) = (format::name_of(key), Deadline::after(self.timeout, patience));
        let held = report(turn, deadline.limit(async { Ok(self.locks.lock(&name).await) }).await)?;
        let health = &self.writer.health;
        let (pending, fault) = (health.pending_bytes.load(Relaxed), health.fault());
        let mut dry_run = DryRun { turn, pending, fault, changes: Vec::new(), reserved: Vec::new() };
        let decided = self.memory.run(key, now, &mut dry_run);
        let DryRun { turn, changes, reserved, .. } = dry_run;
        report(turn, decided)?;
        if changes.is_empty() {
            return Ok(());
        }
        let work = Work::Turn { agent: key.agent.into(), task: key.task.into(), changes, reserved };
        let done = deadline.see_through(turn, self.writer.submit(work, now, held)).await;
        match &done.outcome {
            Ok(_) => self.memory.with_task(key, |task, _| turn.committed(task)),
            Err(_) if done.is_unknown() => {}
            Err(_) => turn.notice(Notice::NotCommitted),
        }
        report(turn, done.outcome.map(drop))
    }

    async fn agents_of(&self, task: &str, now: Time) -> Result<Vec<String>, Error> {
        self.memory.agents_of(task, now).await
    }

    async fn approvals(&self, agent: Option<&str>) -> Result<Vec<Approval>, Error> {
        self.memory.approvals(agent).await
    }

    async fn sweep(
        &self,
        now: Time,
        max_age: TimeDelta,
        most: usize,
        flush: Flush<'_>,
    ) -> Result<usize, Error> {
        let mut swept = 0;
        for batch in self.memory.overdue(now, max_age, most).chunks(SWEEP_BATCH) {
            let mut submitted = Vec::new();
            for overdue in batch {
                if let Some(held) = self.locks.try_lock(&format::name_of(overdue.key()))
                    && self.memory.with_task(overdue.key(), |task, active| overdue.still_is(task, *active))
                {
                    submitted
                        .push((overdue.key(), self.writer.submit(Work::Retire(overdue.clone()), now, held)));
                }
            }
            let mut outcome = Ok(());
            for (key, written) in submitted {
                let done = written.await;
                match &done.outcome {
                    Ok(abandoned) => swept += abandoned.iter().map(|task| flush(key, Some(task))).count(),
                    Err(error) => outcome = Err(error.clone()),
                }
                if done.is_unknown() {
                    flush(key, None);
                }
            }
            outcome?;
        }
        self.memory.tidy_agents(now);
        Ok(swept)
    }

    async fn ping(&self) -> Result<(), Error> {
        let health = &self.writer.health;
        if health.busy_since.lock().is_some_and(|since| since.elapsed() > self.timeout) {
            return Err(Error::Unavailable("the store's disk is not answering".into()));
        }
        health.fault().map_or(Ok(()), Err)
    }
}
