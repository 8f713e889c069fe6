//! The thread that owns the database. It commits whatever has queued up in one go, and then applies
//! it to memory itself, so a caller that has gone away changes nothing about the outcome.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use chrono::Utc;
use parking_lot::Mutex;
use redb::{CompactionMode, Database};
use tokio::sync::oneshot;

use super::directory::Directory;
use super::rows::{self, Rows};
use crate::model::{Error, Time};
use crate::store::durable::Held;
use crate::store::memory::Overdue;
use crate::store::{Change, MemoryStore, Reads, StoredStep, TaskKey, TaskState, Turn, View};

const QUEUE: usize = 16_384;
const MAX_BATCH: usize = 1024;
const CHORES_EVERY: Duration = Duration::from_secs(1);
/// Compacting holds up every write, so while serving it is done only if there is little to move.
const MAX_ROWS_TO_COMPACT: u64 = 20_000;
const MIN_BYTES_TO_COMPACT: u64 = 2 << 20;

pub(super) enum Work {
    /// `reserved` has the serials of the placeholders that the agent counts until the changes are written.
    Turn {
        agent: String,
        task: String,
        changes: Vec<Change>,
        reserved: Vec<u64>,
    },
    Retire(Overdue),
}

/// What became of some work. Its task stays locked while this lives.
pub(super) struct Done {
    /// Unless it is an error, the work is on disk and in memory. For an abandoned task, it holds
    /// what that was before it became a tombstone.
    pub outcome: Result<Option<TaskState>, Error>,
    held: Option<Held>,
}

impl Done {
    /// Whether the store was closed before it could tell if a failed commit had taken effect.
    pub fn is_unknown(&self) -> bool {
        self.held.is_none()
    }
}

struct Job {
    work: Work,
    now: Time,
    held: Held,
    reply: oneshot::Sender<Done>,
}

enum Message {
    Job(Job),
    Stop(oneshot::Sender<()>),
}

#[derive(Default)]
pub(super) struct Health {
    fault: ArcSwapOption<Error>,
    pub pending_bytes: AtomicUsize,
    pub busy_since: Mutex<Option<Instant>>,
}

impl Health {
    pub fn fault(&self) -> Option<Error> {
        self.fault.load().as_deref().cloned()
    }
}

fn closed() -> Error {
    Error::Unavailable("the store is closed".into())
}

impl Work {
    fn bytes(&self) -> usize {
        let size = |change: &Change| match change {
            Change::Record { step, .. } | Change::Hold(step) => step.size(),
            Change::Inherit { steps, .. } => steps.iter().map(StoredStep::size).sum(),
            Change::Register(registration) => registration.bytes(),
            _ => 0,
        };
        match self {
            Self::Turn { changes, .. } => changes.iter().map(size).sum(),
            Self::Retire(_) => 0,
        }
    }

    fn write(&self, rows: &mut Rows<'_>) -> anyhow::Result<()> {
        match self {
            Self::Turn { agent, task, changes, .. } => {
                changes.iter().try_for_each(|change| rows.apply(TaskKey { agent, task }, change))
            }
            Self::Retire(overdue) => {
                rows.apply(overdue.key(), &Change::End)?;
                if overdue.is_tombstone { Ok(()) } else { rows.put_tombstone(overdue.key()) }
            }
        }
    }
}

/// Puts changes in the place of their reservations, in one act.
struct Settlement {
    changes: Vec<Change>,
    reserved: Vec<u64>,
}

impl Turn for Settlement {
    fn reads(&self) -> Reads {
        Reads::AGENT
    }

    fn decide(&mut self, view: View<'_>) -> Result<Vec<Change>, Error> {
        if let Some(agent) = view.agent {
            self.reserved.iter().for_each(|&serial| agent.unreserve(serial));
        }
        Ok(std::mem::take(&mut self.changes))
    }

    fn committed(&mut self, _: &mut TaskState) {}
}

impl Job {
    /// Brings memory in line with what became of the job on disk, and tells the caller.
    fn settle(self, memory: &MemoryStore, health: &Health, written: Result<(), Error>) {
        let Self { work, now, held, reply } = self;
        health.pending_bytes.fetch_sub(work.bytes(), Relaxed);
        let mut abandoned = None;
        let applied = match work {
            Work::Turn { agent, task, changes, reserved } => {
                let changes = if written.is_ok() { changes } else { Vec::new() };
                memory.run(TaskKey { agent: &agent, task: &task }, now, &mut Settlement { changes, reserved })
            }
            Work::Retire(overdue) if written.is_ok() => {
                memory.retire(&overdue, now, |task| abandoned = Some(task))
            }
            Work::Retire(_) => Ok(()),
        };
        let _ = reply.send(Done { outcome: written.and(applied).map(|()| abandoned), held: Some(held) });
    }
}

pub(super) struct Writer {
    queue: SyncSender<Message>,
    memory: Arc<MemoryStore>,
    pub health: Arc<Health>,
}

impl Writer {
    /// Loads the database into `memory`, and starts the thread.
    pub fn start(directory: Directory, memory: Arc<MemoryStore>) -> anyhow::Result<Self> {
        let database = directory.open_database()?;
        let mut serial = rows::last_serial(&database)?;
        if serial == 0 {
            Rows::commit(&database, &mut serial, |_| Ok(()))?;
        }
        rows::load(&database, &memory, Utc::now())?;
        directory.upgrade()?;
        let ((queue, inbox), health) = (sync_channel(QUEUE), Arc::<Health>::default());
        let mut disk = Disk {
            database: Some(database),
            directory,
            memory: Arc::clone(&memory),
            health: Arc::clone(&health),
            serial,
            unconfirmed: Vec::new(),
            wanted_bytes: 0,
            cursor: Vec::new(),
            jobs_since_chores: 0,
            may_have_shrunk: false,
        };
        disk.attempt(|disk, database| disk.compact(database, u64::MAX));
        std::thread::Builder::new().name("store".into()).spawn(move || disk.run(&inbox))?;
        Ok(Self { queue, memory, health })
    }

    /// Queues the work at once. It goes ahead whether or not the answer is awaited.
    pub fn submit(&self, work: Work, now: Time, held: Held) -> impl Future<Output = Done> + use<> {
        let (reply, answer) = oneshot::channel();
        self.health.pending_bytes.fetch_add(work.bytes(), Relaxed);
        let (message, error) = match self.queue.try_send(Message::Job(Job { work, now, held, reply })) {
            Ok(()) => (None, None),
            Err(TrySendError::Full(message)) => {
                (Some(message), Some(Error::Unavailable("the store's disk is not keeping up".into())))
            }
            Err(TrySendError::Disconnected(message)) => (Some(message), Some(closed())),
        };
        if let (Some(Message::Job(job)), Some(error)) = (message, error) {
            job.settle(&self.memory, &self.health, Err(error));
        }
        async { answer.await.unwrap_or_else(|_| Done { outcome: Err(closed()), held: None }) }
    }

    pub async fn stop(&self) {
        let (reply, stopped) = oneshot::channel();
        if self.queue.try_send(Message::Stop(reply)).is_ok() {
            let _ = stopped.await;
        }
    }
}

struct Disk {
    /// `None` from a failure until it has been opened again.
    database: Option<Database>,
    directory: Directory,
    memory: Arc<MemoryStore>,
    health: Arc<Health>,
    serial: u64,
    /// The jobs of a commit that failed. It may have taken effect, which only reopening shows.
    unconfirmed: Vec<Job>,
    /// The size of that commit.
    wanted_bytes: usize,
    /// How far the agents' rows have been tidied.
    cursor: Vec<u8>,
    jobs_since_chores: usize,
    may_have_shrunk: bool,
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.health.fault.store(Some(Arc::new(closed())));
    }
}

impl Disk {
    fn run(mut self, inbox: &Receiver<Message>) {
        let mut chores_at = Instant::now() + CHORES_EVERY;
        let mut stop = None;
        while stop.is_none() {
            let first = match inbox.recv_timeout(chores_at.saturating_duration_since(Instant::now())) {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            let mut jobs = Vec::new();
            for message in first.into_iter().chain(inbox.try_iter()).take(MAX_BATCH) {
                match message {
                    Message::Job(job) => jobs.push(job),
                    Message::Stop(reply) => stop = Some(reply),
                }
            }
            *self.health.busy_since.lock() = Some(Instant::now());
            if !jobs.is_empty() {
                self.write(jobs);
            }
            if Instant::now() >= chores_at {
                self.do_chores();
                chores_at = Instant::now() + CHORES_EVERY;
            }
            *self.health.busy_since.lock() = None;
        }
        // Close the database first: dropping `stop` is what wakes the caller of `Writer::stop`.
        drop(self);
    }

    /// Runs `act` if the database is open, and closes it if that fails. Says whether all went well.
    fn attempt(&mut self, act: impl FnOnce(&mut Self, &mut Database) -> anyhow::Result<()>) -> bool {
        let Some(mut database) = self.database.take() else { return false };
        match act(self, &mut database) {
            Ok(()) => self.database = Some(database),
            Err(error) => {
                let fault = Error::Unavailable(format!("the store cannot write to its disk: {error}"));
                if self.health.fault.swap(Some(Arc::new(fault.clone()))).is_none() {
                    tracing::error!("{fault}; calls are refused until it can");
                }
            }
        }
        self.database.is_some()
    }

    fn refusal(&self) -> Error {
        self.health.fault().unwrap_or_else(closed)
    }

    fn settle(&self, jobs: Vec<Job>, written: bool) {
        for job in jobs {
            job.settle(&self.memory, &self.health, if written { Ok(()) } else { Err(self.refusal()) });
        }
    }

    fn write(&mut self, jobs: Vec<Job>) {
        if self.database.is_none() {
            return self.settle(jobs, false);
        }
        self.jobs_since_chores += jobs.len();
        self.may_have_shrunk = true;
        let fill = |rows: &mut Rows<'_>| jobs.iter().try_for_each(|job| job.work.write(rows));
        if self.attempt(|disk, database| Rows::commit(database, &mut disk.serial, fill)) {
            return self.settle(jobs, true);
        }
        self.wanted_bytes = jobs.iter().map(|job| job.work.bytes()).sum();
        self.unconfirmed = jobs;
        self.reopen();
    }

    fn reopen(&mut self) {
        if self.database.is_none()
            && let Ok(database) = self.directory.open_database()
            && let Ok(serial) = rows::last_serial(&database)
        {
            let jobs = std::mem::take(&mut self.unconfirmed);
            self.settle(jobs, serial == self.serial);
            (self.database, self.serial) = (Some(database), serial);
        }
    }

    fn do_chores(&mut self) {
        self.reopen();
        let jobs = std::mem::take(&mut self.jobs_since_chores);
        self.attempt(|disk, database| {
            // Scan faster than rows are added, so that expired rows stay a bounded share of the table.
            let outlived = rows::outlived(database, &mut disk.cursor, 2_000 + 3 * jobs, Utc::now())?;
            if !outlived.is_empty() {
                disk.may_have_shrunk = true;
                Rows::commit(database, &mut disk.serial, |rows| rows.remove_from_agents(&outlived))
            } else if jobs == 0 && std::mem::take(&mut disk.may_have_shrunk) {
                disk.compact(database, MAX_ROWS_TO_COMPACT)
            } else {
                Ok(())
            }
        });
        if self.health.fault().is_some() {
            self.reopen();
            // A small write can succeed on a disk that is still as good as full.
            let bytes = (2 * self.wanted_bytes).clamp(256 << 10, 8 << 20);
            if self.attempt(|_, database| rows::try_room(database, bytes)) {
                self.health.fault.store(None);
                tracing::info!("the store can write to its disk again");
            }
            self.reopen();
        }
    }

    /// Shrinks a file that is mostly free space. Until then that space is used for new rows.
    fn compact(&self, database: &mut Database, most_rows: u64) -> anyhow::Result<()> {
        let bytes = self.directory.database_bytes();
        if bytes > MIN_BYTES_TO_COMPACT
            && rows::count(database)? <= most_rows
            && bytes > 3 * rows::bytes_in_use(database)?
        {
            database.compact(CompactionMode::Balanced)?;
        }
        Ok(())
    }
}
