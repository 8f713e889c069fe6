//! How tasks and agents are laid out in the database. Every later version must read this.

use std::ops::Bound;

use anyhow::Result;
use redb::{
    Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, Table, TableDefinition,
    WriteTransaction,
};

use crate::model::{Error, Time};
use crate::store::agent::{APPROVAL_GRACE, SPARE_AGE, SPARE_BYTES, SPARE_STEPS};
use crate::store::durable::format::{self, Reader, damaged, millis, numbered};
use crate::store::{Change, MemoryStore, StoredStep, TaskKey};

type Bytes = &'static [u8];

/// A key is a task's name and then one of the three tags below.
const TASKS: TableDefinition<Bytes, Bytes> = TableDefinition::new("tasks");
/// With a serial: an entry of the history.
const ENTRY: u8 = b'e';
/// With an action id: a serial, and the step in flight.
const HOLD: u8 = b'h';
/// The task's standing.
const MARK: u8 = b'm';

/// A key is an agent's name and then one of the three tags below. A value begins with the time until
/// which it is needed, and the time until which it is kept if there is room.
const AGENTS: TableDefinition<Bytes, Bytes> = TableDefinition::new("agents");
/// With an id: an approval.
const APPROVAL: u8 = b'a';
/// The agent's last registration.
const REGISTRATION: u8 = b'r';
/// Followed by the running total of the agent's step sizes ("weight"): a step without its output.
const STEP: u8 = b's';

/// Holds the last serial, by which a commit that reported failure is told from one that took effect.
const COUNTERS: TableDefinition<&str, u64> = TableDefinition::new("counters");
const SERIAL: &str = "serial";
/// Written and removed to learn whether the disk has room again.
const TRIAL: TableDefinition<u64, Bytes> = TableDefinition::new("trial");

/// Sorts after every tag, and after every serial that will be reached.
const LAST: u8 = 0xff;

fn row(name: &[u8], tag: u8, rest: &[u8]) -> Vec<u8> {
    [name, &[tag], rest].concat()
}

fn weight_in(bytes: &[u8]) -> Result<u64, Error> {
    bytes.last_chunk().map(|&bytes| u64::from_be_bytes(bytes)).ok_or_else(damaged)
}

/// The weight of all the steps that an agent has recorded since it last had none.
fn total_weight(agents: &impl ReadableTable<Bytes, Bytes>, name: &[u8]) -> Result<u64> {
    let (first, last) = (row(name, STEP, &[]), row(name, STEP, &[LAST]));
    let newest = agents.range(first.as_slice()..last.as_slice())?.next_back().transpose()?;
    Ok(newest.map_or(Ok(0), |(key, _)| weight_in(key.value()))?)
}

/// The tables, open for one commit.
pub(super) struct Rows<'a> {
    tasks: Table<'a, Bytes, Bytes>,
    agents: Table<'a, Bytes, Bytes>,
    serial: u64,
}

impl Rows<'_> {
    /// Commits whatever `fill` writes. `serial` is moved on before the commit is tried.
    pub fn commit(
        database: &Database,
        serial: &mut u64,
        fill: impl FnOnce(&mut Rows<'_>) -> Result<()>,
    ) -> Result<()> {
        *serial += 1;
        let transaction = database.begin_write()?;
        {
            let (tasks, agents) = (transaction.open_table(TASKS)?, transaction.open_table(AGENTS)?);
            let mut rows = Rows { tasks, agents, serial: *serial };
            fill(&mut rows)?;
            *serial = rows.serial;
            transaction.open_table(COUNTERS)?.insert(SERIAL, *serial)?;
        }
        Ok(transaction.commit()?)
    }

    pub fn apply(&mut self, key: TaskKey<'_>, change: &Change) -> Result<()> {
        self.serial += 1;
        let name = format::name_of(key);
        if let Some(entry) = format::entry(change) {
            self.put(&row(&name, ENTRY, &self.serial.to_be_bytes()), &entry)?;
        }
        match change {
            Change::Record { step, counts_until } => {
                let header = step.header()?;
                if let Some(action_id) = &header.action_id {
                    self.tasks.remove(row(&name, HOLD, action_id.as_bytes()).as_slice())?;
                }
                let (agent, step) = (format::pack([key.agent]), step.without_output());
                let weight =
                    total_weight(&self.agents, &agent)? + step.size().max(SPARE_BYTES / SPARE_STEPS) as u64;
                let times = [*counts_until, header.at.checked_add_signed(SPARE_AGE)];
                self.put_for_agent(&row(&agent, STEP, &weight.to_be_bytes()), times, step.as_bytes())?;
            }
            Change::Hold(step) => {
                let action_id = step.header()?.action_id.unwrap_or_default();
                self.put(&row(&name, HOLD, action_id.as_bytes()), &numbered(self.serial, step.as_bytes()))?;
            }
            Change::Release(action_id) => {
                drop(self.tasks.remove(row(&name, HOLD, action_id.as_bytes()).as_slice())?)
            }
            Change::MarkIncomplete => self.put(&row(&name, MARK, &[]), format::INCOMPLETE)?,
            Change::Approval(approval) => {
                let until = approval.expires_at.checked_add_signed(APPROVAL_GRACE).unwrap_or(Time::MAX_UTC);
                let place = row(&format::pack([key.agent]), APPROVAL, approval.id.as_bytes());
                self.put_for_agent(&place, [Some(until), None], &serde_json::to_vec(approval)?)?;
            }
            Change::Register(registration) => {
                let place = row(&format::pack([key.agent]), REGISTRATION, &[]);
                let until = registration.kept_until.unwrap_or(Time::MAX_UTC);
                self.put_for_agent(&place, [Some(until), None], &serde_json::to_vec(registration)?)?;
            }
            Change::End => {
                self.tasks.retain_in(name.as_slice()..row(&name, LAST, &[]).as_slice(), |_, _| false)?
            }
            Change::MarkMissing(_) | Change::Ancestor { .. } | Change::Inherit { .. } | Change::Adopt(_) => {}
            // Notes matter only to calls in progress, so they need not survive a restart.
            Change::Note(_) => {}
        }
        Ok(())
    }

    pub fn put_tombstone(&mut self, key: TaskKey<'_>) -> Result<()> {
        self.put(&row(&format::name_of(key), MARK, &[]), format::EXPIRED)
    }

    pub fn remove_from_agents(&mut self, keys: &[Vec<u8>]) -> Result<()> {
        keys.iter().try_for_each(|key| Ok(self.agents.remove(key.as_slice()).map(drop)?))
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.tasks.insert(key, value).map(drop)?)
    }

    fn put_for_agent(&mut self, key: &[u8], times: [Option<Time>; 2], value: &[u8]) -> Result<()> {
        let [needed, spare] = times.map(millis);
        Ok(self.agents.insert(key, numbered(format_args!("{needed}:{spare}"), value).as_slice()).map(drop)?)
    }
}

pub(super) fn last_serial(database: &Database) -> Result<u64> {
    match database.begin_read()?.open_table(COUNTERS) {
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(0),
        table => Ok(table?.get(SERIAL)?.map_or(0, |serial| serial.value())),
    }
}

pub(super) fn count(database: &Database) -> Result<u64> {
    let transaction = database.begin_read()?;
    Ok(transaction.open_table(TASKS)?.len()? + transaction.open_table(AGENTS)?.len()?)
}

/// How many bytes of the file are in use. This reads all of them.
pub(super) fn bytes_in_use(database: &Database) -> Result<u64> {
    let stats = database.begin_write()?.stats()?;
    Ok(stats.allocated_pages() * stats.page_size() as u64)
}

/// Finds out whether `bytes` more can be written.
pub(super) fn try_room(database: &Database, bytes: usize) -> Result<()> {
    let commit = |act: &dyn Fn(&WriteTransaction) -> Result<()>| {
        let transaction = database.begin_write()?;
        act(&transaction)?;
        anyhow::Ok(transaction.commit()?)
    };
    commit(&|transaction| {
        let mut trial = transaction.open_table(TRIAL)?;
        (0..bytes as u64 / 1024)
            .try_for_each(|place| Ok(trial.insert(place, [0; 1024].as_slice()).map(drop)?))
    })?;
    commit(&|transaction| Ok(transaction.delete_table(TRIAL).map(drop)?))
}

/// Looks at up to `most` of the agents' rows after `cursor`, which goes round and round, and returns
/// the keys of those that have outlived their use.
pub(super) fn outlived(
    database: &Database,
    cursor: &mut Vec<u8>,
    most: usize,
    now: Time,
) -> Result<Vec<Vec<u8>>> {
    let transaction = database.begin_read()?;
    let agents = transaction.open_table(AGENTS)?;
    let (start, now) = (std::mem::take(cursor), now.timestamp_millis());
    let (mut keys, mut agent, mut total) = (Vec::new(), Vec::new(), 0);
    let rows = agents.range((Bound::Excluded(start.as_slice()), Bound::<&[u8]>::Unbounded))?;
    for (seen, found) in (1..=most).zip(rows) {
        let (key, value) = found?;
        let (key, mut value) = (key.value(), Reader(value.value()));
        let (needed, spare): (i64, i64) = (value.number()?, value.number()?);
        if needed <= now && spare > now && (agent.is_empty() || !key.starts_with(&agent)) {
            agent = format::pack([Reader(key).part()?]);
            total = total_weight(&agents, &agent)?;
        }
        if needed <= now && (spare <= now || weight_in(key)? + SPARE_BYTES as u64 <= total) {
            keys.push(key.to_vec());
        }
        if seen == most {
            *cursor = key.to_vec();
        }
    }
    Ok(keys)
}

/// Fills `memory`. The disk does not know of Evaluates, nor was anyone able to call while the service
/// was down, so the age of every task and tombstone starts again at `now`.
pub(super) fn load(database: &Database, memory: &MemoryStore, now: Time) -> Result<()> {
    let transaction = database.begin_read()?;
    for found in transaction.open_table(AGENTS)?.iter()? {
        let (key, value) = found?;
        let (mut key, mut value) = (Reader(key.value()), Reader(value.value()));
        let (agent, counts_until, _spare) = (key.text()?, value.counts_until()?, value.number::<i64>()?);
        let change = match key.tag()? {
            APPROVAL => value.approval()?,
            REGISTRATION => {
                memory.register(agent, &value.registration()?);
                continue;
            }
            STEP => Change::Record { step: value.step(), counts_until },
            _ => return Err(damaged().into()),
        };
        memory.with_agent(agent, now, |agent| agent.apply("", &change))?;
    }

    let mut holds: Vec<(u64, String, String, StoredStep)> = Vec::new();
    for found in transaction.open_table(TASKS)?.iter()? {
        let (rest, value) = found?;
        let (mut rest, mut value) = (Reader(rest.value()), Reader(value.value()));
        let key = rest.key()?;
        memory.with_task(key, |task, last_active| {
            *last_active = now;
            match rest.tag()? {
                ENTRY => task.apply(key, &value.entry()?)?,
                HOLD => holds.push((value.number()?, key.agent.into(), key.task.into(), value.step())),
                MARK => task.set_standing(format::standing(value.0)?),
                _ => return Err(damaged()),
            }
            Ok(())
        })?;
    }
    holds.sort_by_key(|(serial, ..)| *serial);
    for (_, agent, task, step) in holds {
        let (key, hold) = (TaskKey { agent: &agent, task: &task }, Change::Hold(step));
        memory.with_task(key, |task, last_active| {
            *last_active = now;
            task.apply(key, &hold)
        })?;
        memory.with_agent(key.agent, now, |agent| agent.apply(key.task, &hold))?;
    }
    Ok(())
}
