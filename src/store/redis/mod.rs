//! Keeps everything in Redis, so that any replica can serve any call.
//!
//! A turn is optimistic: it brings the replica's copy up to date, decides on that, and commits only if
//! Redis still has what it read.

mod address;
mod agent_copy;
mod cache;
mod link;
mod script;
mod task_copy;
mod upkeep;

use std::time::Duration;

pub(crate) use address::Address;
use agent_copy::{AgentCopy, AgentNews};
use async_trait::async_trait;
use cache::{Cache, Entry};
use chrono::{TimeDelta, Utc};
use futures_util::future::try_join_all;
use link::{Link, Repeat};
use redis::cmd;
use script::{Act, Ages, SHARDS};
use task_copy::{TaskCopy, TaskNews};

use super::durable::{self, Locks, format, in_time};
use super::{Change, Flush, Store, TaskKey, Timing, Turn, View};
use crate::model::{Approval, Error, Time};

/// Whether Redis is full, and what the copies lack.
type Synced = (bool, Option<TaskNews>, Option<AgentNews>);

pub(crate) struct RedisStore {
    link: Link,
    ages: Ages,
    /// The most that one task may take, since each must fit a replica's memory.
    limit: usize,
    tasks: Cache<TaskCopy>,
    agents: Cache<AgentCopy>,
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
            link: Link::open(address, timeout).await?,
            ages: Ages::new(max_age),
            limit,
            tasks: Cache::new(limit - limit / 4),
            agents: Cache::new(limit / 4),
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

    /// Updates the copies in one round trip and runs the turn on them. `None` asks for another go.
    async fn propose(
        &self,
        (key, name): (TaskKey<'_>, &[u8]),
        (task, agent): (&Entry<TaskCopy>, Option<&Entry<AgentCopy>>),
        now: Time,
        turn: &mut dyn Turn,
    ) -> Result<Option<Proposal>, Error> {
        let mut sync = Act::on_task("sync", key, self.ages);
        task.lock().describe(sync.command.arg(true));
        let asked = agent.map(|agent| agent.lock().describe(&mut sync.command));
        let (is_full, task_news, agent_news): Synced = sync.run(&self.link, Repeat::Harmless).await?;

        let (mut task_copy, mut agent_copy) = (task.lock(), agent.map(|agent| agent.lock()));
        let mut is_whole = task_copy.absorb(key, task_news)?;
        self.keep_task(name, task, &task_copy);
        if let (Some(entry), Some(copy), Some(asked)) = (agent, &mut agent_copy, asked) {
            is_whole &= copy.absorb(&asked, agent_news.ok_or_else(format::damaged)?, now)?;
            self.agents.keep(key.agent.as_bytes(), entry, copy.bytes());
        }
        if !is_whole {
            return Ok(None);
        }

        let room = self.limit.saturating_sub(task_copy.state.bytes());
        let view =
            View { task: &mut task_copy.state, agent: agent_copy.as_mut().map(|copy| &mut copy.state), room };
        let changes = turn.decide(view)?;
        let changes = durable::news(&task_copy.state, changes);
        // While Records are being refused, any history may lack a step.
        if is_full && !durable::ends_task(&changes) {
            return Err(link::full());
        }
        if agent_copy.as_mut().is_some_and(|copy| copy.adopt_windows()) {
            return Ok(None);
        }
        let concerns_approvals =
            changes.iter().any(|change| matches!(change, Change::Approval(_) | Change::End));
        let depended_on = agent_copy.filter(|copy| concerns_approvals || !copy.state.windows().is_empty());
        Ok(Some(Proposal { changes, guard: depended_on.map(|copy| copy.guard.clone()) }))
    }

    /// Says whether Redis still had the state that the proposal was made on, and so took it.
    async fn commit(
        &self,
        key: TaskKey<'_>,
        task: &Entry<TaskCopy>,
        proposal: &Proposal,
        now: Time,
    ) -> Result<bool, Error> {
        let Proposal { changes, guard } = proposal;
        let mut act = Act::on_task("commit", key, self.ages);
        act.command.arg(&task.lock().stamp).arg(guard.is_some()).arg(guard.as_deref().unwrap_or_default());
        act.command.arg(durable::ends_task(changes)).arg(format::millis(Some(now)));
        changes.iter().try_for_each(|change| act.add(change, now))?;
        match act.run(&self.link, Repeat::Never).await? {
            Some(stamp) => task.lock().advance(key, changes, stamp).map(|()| true),
            None => Ok(false),
        }
    }

    async fn take_turn(&self, key: TaskKey<'_>, now: Time, turn: &mut dyn Turn) -> Result<(), Error> {
        let (name, agent_name) = (format::name_of(key), key.agent.as_bytes());
        let _held = self.task_locks.lock(&name).await;
        let task = self.tasks.get(&name);
        let mut agent = turn.needs_agent().then(|| self.agents.get(agent_name));
        let (mut agent_held, mut conflicts) = (None, 0_u64);
        let mut must_queue = agent.as_ref().is_some_and(|agent| !agent.lock().is_whole);
        loop {
            if must_queue && agent_held.is_none() && agent.is_some() {
                agent_held = Some(self.agent_locks.lock(agent_name).await);
                agent = Some(self.agents.get(agent_name));
            }
            must_queue = true;
            let Some(proposal) = self.propose((key, &name), (&task, agent.as_ref()), now, turn).await? else {
                continue;
            };
            if proposal.changes.is_empty() {
                break;
            }
            if proposal.guard.is_some() && agent_held.is_none() {
                agent_held = self.agent_locks.try_lock(agent_name);
                if agent_held.is_none() {
                    continue;
                }
            }
            if self.commit(key, &task, &proposal, now).await? {
                break;
            }
            // Replicas that keep meeting are put out of step.
            conflicts += 1;
            if conflicts % 4 == 0 {
                tokio::time::sleep(Duration::from_micros(fastrand::u64(..2_000))).await;
            }
        }
        let mut copy = task.lock();
        turn.committed(&mut copy.state);
        self.keep_task(&name, &task, &copy);
        Ok(())
    }

    async fn approvals_of(&self, agent: &str) -> Result<Vec<Approval>, Error> {
        let entry = self.agents.get(agent.as_bytes());
        loop {
            let mut act = Act::on_task("journal", TaskKey { agent, task: "" }, self.ages);
            let asked = entry.lock().describe(&mut act.command);
            let news = act.run(&self.link, Repeat::Harmless).await?;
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
        self.link.check_fit()?;
        let search = |shard| async move {
            let mut command = cmd(command);
            let members: Vec<Vec<u8>> =
                self.link.read(command.arg(script::key(shard, index, &[])).arg(&range)).await?;
            Ok::<_, Error>(members.into_iter().map(move |member| (shard, member)))
        };
        Ok(try_join_all((0..SHARDS).map(search)).await?.into_iter().flatten().collect())
    }
}

#[async_trait]
impl Store for RedisStore {
    async fn transact(&self, key: TaskKey<'_>, timing: Timing, turn: &mut dyn Turn) -> Result<(), Error> {
        in_time(self.link.timeout, timing.patience, self.take_turn(key, timing.now, turn)).await
    }

    async fn agents_of(&self, task: &str) -> Result<Vec<String>, Error> {
        in_time(self.link.timeout, None, async {
            let prefix = format::pack([task]);
            let (first, last) = ([b"[", &*prefix].concat(), [b"(", &*prefix, b"\xff"].concat());
            let found = self.search("ZRANGEBYLEX", "names", [&first, &last]).await?;
            let mut agents = Vec::new();
            for (shard, member) in &found {
                let key = script::indexed(member)?;
                // A tombstone that has just expired is still in the index, and must not cause a conflict.
                let head = script::key(*shard, "task", &format::name_of(key));
                if found.len() == 1 || self.link.read(cmd("EXISTS").arg(head)).await? {
                    agents.push(key.agent.into());
                }
            }
            Ok(agents)
        })
        .await
    }

    async fn approvals(&self, agent: Option<&str>) -> Result<Vec<Approval>, Error> {
        in_time(self.link.timeout, None, async {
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
        self.link.check_fit()?;
        in_time(self.link.timeout, None, self.link.claim()).await
    }
}
