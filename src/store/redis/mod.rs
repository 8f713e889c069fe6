//! Keeps everything in Redis, so that any replica can serve any call.
//!
//! A turn is optimistic: it brings the replica's copy up to date, decides on that, and commits only if
//! Redis still has what it read.

mod address;
mod agent_copy;
mod cache;
mod connection;
mod registration_copy;
mod script;
mod task_copy;
mod upkeep;

use std::collections::BTreeSet;
use std::time::Duration;

pub(crate) use address::Address;
use agent_copy::{AgentCopy, AgentNews};
use async_trait::async_trait;
use cache::{Cache, Entry};
use chrono::{TimeDelta, Utc};
use connection::RedisConnection;
use futures_util::future::try_join_all;
use redis::cmd;
use registration_copy::RegistrationCopy;
use script::{Act, Ages, Failure, SHARDS};
use task_copy::{TaskCopy, TaskNews, Version, Watermark};

use super::durable::{self, Deadline, Locks, format, in_time, report};
use super::{Change, Flush, Note, Notice, Store, TaskKey, Timing, Turn, View};
use crate::model::{Approval, Error, Time};

/// Whether Redis is full; whether it had lost some of the task; the task's version and notes; and what
/// the copies of the registration, the task and the agent lack.
type Synced = (bool, bool, Version, Vec<u8>, Option<Vec<u8>>, Option<TaskNews>, Option<AgentNews>);

pub(crate) struct RedisStore {
    connection: RedisConnection,
    ages: Ages,
    /// The most that one task may take, since each must fit a replica's memory.
    limit: usize,
    tasks: Cache<TaskCopy>,
    agents: Cache<AgentCopy>,
    watermarks: Cache<Watermark>,
    registrations: Cache<RegistrationCopy>,
    /// A replica's own calls queue here, so a commit has only the other replicas to race.
    task_locks: Locks,
    /// Taken after the task's lock, to load a journal or to commit what depends on one.
    agent_locks: Locks,
}

/// What a turn decided, on a state that may since have moved.
struct Proposal {
    changes: Vec<Change>,
    /// The agent's guard, if the changes depend on the agent's state.
    guard: Option<String>,
    /// The task's notes, as they are stored.
    notes: Vec<u8>,
}

fn read_notes(stored: &[u8]) -> Result<Vec<Note>, Error> {
    if stored.is_empty() {
        Ok(Vec::new())
    } else {
        serde_json::from_slice(stored).map_err(|_| format::damaged())
    }
}

impl RedisStore {
    /// The caches may take `limit` bytes.
    pub async fn open(
        address: Address,
        limit: usize,
        timeout: Duration,
        max_age: TimeDelta,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            connection: RedisConnection::open(address, timeout).await?,
            ages: Ages::new(max_age),
            limit,
            tasks: Cache::new(limit - limit / 4 - limit / 8),
            watermarks: Cache::new(limit / 8),
            agents: Cache::new(limit / 4 - limit / 16),
            registrations: Cache::new(limit / 16),
            task_locks: Locks::default(),
            agent_locks: Locks::default(),
        })
    }

    fn keep_task(&self, name: &[u8], entry: &Entry<TaskCopy>, copy: &TaskCopy) {
        if copy.stamp.is_empty() {
            self.tasks.remove(name);
        } else {
            self.tasks.keep(name, entry, copy.state.bytes());
        }
    }

    fn keep_watermark(&self, name: &[u8], copy: &TaskCopy, version: Version) {
        if copy.stamp.is_empty() {
            self.watermarks.remove(name);
        } else {
            self.watermarks.keep(name, &Entry::new(copy.watermark(version).into()), 0);
        }
    }

    /// Updates the copies in one round trip and runs the turn on them. `None` asks for another go.
    async fn propose(
        &self,
        (key, name): (TaskKey<'_>, &[u8]),
        (task, agent): (&Entry<TaskCopy>, Option<&Entry<AgentCopy>>),
        now: Time,
        turn: &mut dyn Turn,
    ) -> Result<Option<Proposal>, Error> {
        let mut sync = Act::on_task("sync", key, self.ages);
        let agent_name = key.agent.as_bytes();
        let mut registration =
            turn.reads().registration.then(|| self.registrations.get(agent_name).lock().clone());
        sync.command.arg(true).arg(registration.as_ref().map_or("", RegistrationCopy::stamp));
        self.watermarks.get(name).lock().describe(&mut sync.command);
        task.lock().describe(&mut sync.command);
        let asked = agent.map(|agent| agent.lock().describe(&mut sync.command));
        let (is_full, was_lost, version, notes, registration_news, task_news, agent_news): Synced =
            sync.run(&self.connection).await?;
        if was_lost {
            let TaskKey { agent, task } = key;
            tracing::error!(agent, task, "Redis has lost some of a task's history, so its steps are blocked");
            turn.notice(Notice::HistoryLost);
        }

        if let Some(news) = registration_news {
            let copy = registration.insert(RegistrationCopy::read(&news)?);
            self.registrations.keep(agent_name, &Entry::new(copy.clone().into()), 4 * news.len());
        }
        let (mut task_copy, mut agent_copy) = (task.lock(), agent.map(|agent| agent.lock()));
        let mut is_whole = task_copy.absorb(key, task_news)?;
        self.keep_task(name, task, &task_copy);
        if is_whole {
            self.keep_watermark(name, &task_copy, version);
        }
        if let (Some(entry), Some(copy), Some(asked)) = (agent, &mut agent_copy, asked) {
            is_whole &= copy.absorb(&asked, agent_news.ok_or_else(format::damaged)?, now)?;
            self.agents.keep(agent_name, entry, copy.bytes());
        }
        if !is_whole {
            return Ok(None);
        }

        let room = self.limit.saturating_sub(task_copy.state.bytes());
        let agent = agent_copy.as_mut().map(|copy| &mut copy.state);
        let registration = registration.as_ref().and_then(RegistrationCopy::registration);
        let changes = turn.decide(View {
            task: &mut task_copy.state,
            agent,
            registration,
            notes: &read_notes(&notes)?,
            room,
        })?;
        // While Redis refuses writes, any history may lack a step, so only ending a task is allowed.
        if is_full && !durable::ends_task(&changes) {
            return Err(connection::full());
        }
        if agent_copy.as_mut().is_some_and(|copy| copy.adopt_windows()) {
            return Ok(None);
        }
        let concerns_approvals =
            changes.iter().any(|change| matches!(change, Change::Approval(_) | Change::End));
        let depended_on = agent_copy.filter(|copy| concerns_approvals || !copy.state.windows().is_empty());
        Ok(Some(Proposal { changes, guard: depended_on.map(|copy| copy.guard.clone()), notes }))
    }

    /// Says whether Redis still had the state that the proposal was made on, and so took it.
    async fn commit(
        &self,
        (key, name): (TaskKey<'_>, &[u8]),
        (task, proposal): (&Entry<TaskCopy>, &Proposal),
        (now, deadline): (Time, Deadline),
        turn: &mut dyn Turn,
    ) -> Result<bool, Error> {
        let Proposal { changes, guard, notes } = proposal;
        for change in changes {
            deadline.limit(self.connection.raise_format(format::version_for(change)?)).await?;
        }
        let mut act = Act::on_task("commit", key, self.ages);
        act.command.arg(&task.lock().stamp).arg(notes);
        act.command.arg(guard.is_some()).arg(guard.as_deref().unwrap_or_default());
        act.command.arg(durable::ends_task(changes)).arg(format::millis(Some(now)));
        let notes = read_notes(notes)?;
        changes.iter().try_for_each(|change| act.add(change, &notes, now))?;
        let refusal = match deadline.see_through(turn, act.run_once(&self.connection)).await {
            Ok(Some((stamp, version))) => {
                let mut copy = task.lock();
                copy.advance(key, changes, stamp)?;
                self.keep_watermark(name, &copy, version);
                return Ok(true);
            }
            Err(Failure::Unknown(error)) => return Err(error),
            Err(Failure::Refused(error)) => Err(error),
            Ok(None) => Ok(false),
        };
        turn.notice(Notice::NotCommitted);
        refusal
    }

    /// The task must be locked.
    async fn take_turn(
        &self,
        (key, name): (TaskKey<'_>, &[u8]),
        (now, deadline): (Time, Deadline),
        turn: &mut dyn Turn,
    ) -> Result<(), Error> {
        let (task, agent_name) = (self.tasks.get(name), key.agent.as_bytes());
        let mut agent = turn.reads().agent.then(|| self.agents.get(agent_name));
        let (mut agent_held, mut conflicts) = (None, 0_u64);
        let mut must_queue = agent.as_ref().is_some_and(|agent| !agent.lock().is_whole);
        loop {
            if must_queue && agent_held.is_none() && agent.is_some() {
                agent_held =
                    Some(deadline.limit(async { Ok(self.agent_locks.lock(agent_name).await) }).await?);
                agent = Some(self.agents.get(agent_name));
            }
            must_queue = true;
            let proposed = self.propose((key, name), (&task, agent.as_ref()), now, turn);
            let Some(proposal) = deadline.limit(proposed).await? else { continue };
            if proposal.changes.is_empty() {
                break;
            }
            if proposal.guard.is_some() && agent_held.is_none() {
                agent_held = self.agent_locks.try_lock(agent_name);
                if agent_held.is_none() {
                    continue;
                }
            }
            if self.commit((key, name), (&task, &proposal), (now, deadline), turn).await? {
                break;
            }
            // Sleep a random time after repeated conflicts, so that replicas stop colliding.
            conflicts += 1;
            if conflicts % 4 == 0 {
                tokio::time::sleep(Duration::from_micros(fastrand::u64(..2_000))).await;
            }
        }
        let mut copy = task.lock();
        turn.committed(&mut copy.state);
        self.keep_task(name, &task, &copy);
        Ok(())
    }

    async fn approvals_of(&self, agent: &str) -> Result<Vec<Approval>, Error> {
        let entry = self.agents.get(agent.as_bytes());
        loop {
            let mut act = Act::on_task("journal", TaskKey { agent, task: "" }, self.ages);
            let asked = entry.lock().describe(&mut act.command);
            let news = act.run(&self.connection).await?;
            let mut copy = entry.lock();
            let is_whole = copy.absorb(&asked, news, Utc::now())?;
            self.agents.keep(agent.as_bytes(), &entry, copy.bytes());
            if is_whole {
                return Ok(copy.state.approvals().to_vec());
            }
        }
    }

    /// The members of one index that are in a range, from every shard at once.
    async fn search(
        &self,
        command: &str,
        index: &str,
        range: [&[u8]; 2],
    ) -> Result<Vec<(u8, Vec<u8>)>, Error> {
        self.connection.check_fit()?;
        let search = |shard| async move {
            let mut command = cmd(command);
            let members: Vec<Vec<u8>> =
                self.connection.read(command.arg(script::key(shard, index, &[])).arg(&range)).await?;
            Ok::<_, Error>(members.into_iter().map(move |member| (shard, member)))
        };
        Ok(try_join_all((0..SHARDS).map(search)).await?.into_iter().flatten().collect())
    }
}

#[async_trait]
impl Store for RedisStore {
    async fn transact(&self, key: TaskKey<'_>, timing: Timing, turn: &mut dyn Turn) -> Result<(), Error> {
        let (name, deadline) =
            (format::name_of(key), Deadline::after(self.connection.timeout, timing.patience));
        let _held = report(turn, deadline.limit(async { Ok(self.task_locks.lock(&name).await) }).await)?;
        let outcome = self.take_turn((key, &name), (timing.now, deadline), turn).await;
        report(turn, outcome)
    }

    async fn agents_of(&self, task: &str, now: Time) -> Result<Vec<String>, Error> {
        in_time(self.connection.timeout, async {
            let prefix = format::pack([task]);
            let (first, last) = ([b"[", &*prefix].concat(), [b"(", &*prefix, b"\xff"].concat());
            let found = self.search("ZRANGEBYLEX", "names", [&first, &last]).await?;
            let mut agents = BTreeSet::new();
            for (shard, member) in &found {
                let key = script::indexed(member)?;
                // A tombstone that has just expired is still in the index, and must not cause a conflict.
                let head = script::key(*shard, "task", &format::name_of(key));
                if found.len() == 1 || self.connection.read(cmd("EXISTS").arg(head)).await? {
                    agents.insert(key.agent.into());
                }
            }
            let open =
                self.approvals(None).await?.into_iter().filter(|approval| approval.is_open_in(task, now));
            agents.extend(open.map(|approval| approval.agent_id));
            Ok(Vec::from_iter(agents))
        })
        .await
    }

    async fn approvals(&self, agent: Option<&str>) -> Result<Vec<Approval>, Error> {
        in_time(self.connection.timeout, async {
            if let Some(agent) = agent {
                return self.approvals_of(agent).await;
            }
            let now = Utc::now().timestamp_millis().to_string();
            let found = self.search("ZRANGEBYSCORE", "approvers", [now.as_bytes(), b"+inf"]).await?;
            let agents: Vec<_> = found.iter().map(|(_, agent)| String::from_utf8_lossy(agent)).collect();
            Ok(try_join_all(agents.iter().map(|agent| self.approvals_of(agent))).await?.concat())
        })
        .await
    }

    /// Idleness goes by the clock of Redis, which all replicas share.
    async fn sweep(
        &self,
        _now: Time,
        max_age: TimeDelta,
        most: usize,
        flush: Flush<'_>,
    ) -> Result<usize, Error> {
        let (mut swept, first) = (0, fastrand::u8(..SHARDS));
        for shard in (first..SHARDS).chain(0..first) {
            self.sweep_shard(shard, max_age, (&mut swept, most), flush).await?;
        }
        Ok(swept)
    }

    async fn ping(&self) -> Result<(), Error> {
        self.connection.check_fit()?;
        in_time(self.connection.timeout, self.connection.claim()).await
    }
}
