//! The names of keys, and how the script in `store.lua` is called.

use std::sync::LazyLock;

use chrono::TimeDelta;
use redis::{Arg, Cmd, FromRedisValue, RedisResult, Script, cmd};
use sha2::{Digest, Sha256};

use super::connection::{RedisConnection, Repeat, unavailable, was_refused};
use crate::model::{Error, Time};
use crate::store::agent::{APPROVAL_GRACE, SPARE_AGE, SPARE_BYTES, SPARE_STEPS};
use crate::store::durable::format::{self, Reader, pack};
use crate::store::durable::in_time;
use crate::store::memory::{MAX_TOMBSTONES, TOMBSTONE_AGE};
use crate::store::notes::{NOTE_AGE, with_note};
use crate::store::{Change, Note, TaskKey};

/// Agents are spread over this many hash tags. Each tag has its own indexes, which can therefore
/// change in the same atomic act as a task, on a cluster too.
pub(super) const SHARDS: u8 = 64;
pub(super) const STAMP_BYTES: usize = 16;

static SOURCE: LazyLock<String> = LazyLock::new(|| {
    let [spare_age, tombstone_age] = [SPARE_AGE, TOMBSTONE_AGE].map(|age| age.num_milliseconds());
    format!(
        "local SPARE_STEPS, SPARE_BYTES, SPARE_AGE, MAX_TOMBSTONES, TOMBSTONE_AGE = \
         {SPARE_STEPS}, {SPARE_BYTES}, {spare_age}, {MAX_TOMBSTONES}, {tombstone_age} {}",
        include_str!("store.lua")
    )
});
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(&SOURCE));

fn shard_of(agent: &str) -> u8 {
    Sha256::digest(agent).first().map_or(0, |byte| byte % SHARDS)
}

/// Only the first braces of a key are its hash tag, so nothing in `name` can move it.
pub(super) fn key(shard: u8, kind: &str, name: &[u8]) -> Vec<u8> {
    [format!("pathwarden:{{{shard}}}:{kind}:").as_bytes(), name].concat()
}

/// Reads a member of an index. The task comes first there, so that it can be looked up by its id.
pub(super) fn indexed(member: &[u8]) -> Result<TaskKey<'_>, Error> {
    let mut reader = Reader(member);
    Ok(TaskKey { task: reader.text()?, agent: reader.text()? })
}

/// How long a task's steps are kept without activity, and how coarsely activity is noted.
#[derive(Clone, Copy)]
pub(super) struct Ages {
    pub lifetime: TimeDelta,
    slack: TimeDelta,
}

impl Ages {
    /// Keys outlast `max_age` so that a sweeper can flush the steps first.
    pub fn new(max_age: TimeDelta) -> Self {
        let max_age = max_age.clamp(TimeDelta::zero(), TimeDelta::days(36_500));
        Self {
            lifetime: max_age + max_age.max(TimeDelta::hours(1)),
            slack: (max_age / 20).min(TimeDelta::seconds(10)),
        }
    }
}

pub(super) enum Failure {
    /// The act had no effect.
    Refused(Error),
    /// The act may or may not have taken effect.
    Unknown(Error),
}

/// One call of the script. The act's own arguments are added to `command`.
pub(super) struct Act {
    pub command: Cmd,
}

impl Act {
    pub fn on_task(act: &str, task: TaskKey<'_>, ages: Ages) -> Self {
        Self::new(act, shard_of(task.agent), task, ages)
    }

    pub fn on_shard(act: &str, shard: u8, ages: Ages) -> Self {
        Self::new(act, shard, TaskKey { agent: "", task: "" }, ages)
    }

    fn new(act: &str, shard: u8, task: TaskKey<'_>, ages: Ages) -> Self {
        let (name, agent) = (format::name_of(task), task.agent.as_bytes());
        let keys: [(&[&str], &[u8]); 3] = [
            (&["task", "steps", "holds", "notes"], &name),
            (&["names", "active", "tombstones", "approvers", "finished"], &[]),
            (&["agent", "journal", "stamps", "spare", "due", "held", "registration"], agent),
        ];
        let mut command = cmd("EVALSHA");
        command.arg(SCRIPT.get_hash()).arg(keys.iter().map(|(kinds, _)| kinds.len()).sum::<usize>());
        for (kinds, name) in keys {
            for kind in kinds {
                command.arg(key(shard, kind, name));
            }
        }
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        let stamp = format!("{:0STAMP_BYTES$x}", high ^ low);
        command.arg(act).arg(stamp).arg(agent).arg(pack([task.task, task.agent])).arg(pack([task.task]));
        command.arg(ages.lifetime.num_milliseconds()).arg(ages.slack.num_milliseconds());
        Self { command }
    }

    /// Adds a change to a commit made at `now`, on a task that has `notes`.
    pub fn add(&mut self, change: &Change, notes: &[Note], now: Time) -> Result<(), Error> {
        let (command, entry) = (&mut self.command, format::entry(change));
        match change {
            Change::Record { step, counts_until } => {
                let header = step.header()?;
                command.arg("record").arg(entry).arg(header.action_id.as_deref().unwrap_or_default());
                command.arg(step.without_output().as_bytes().len()).arg(header.step_type.to_string());
                command.arg(counts_until.map_or(0, |until| (until - now).num_milliseconds()))
            }
            Change::Hold(step) => {
                command
                    .arg("hold")
                    .arg(step.as_bytes())
                    .arg(step.header()?.action_id.as_deref().unwrap_or_default());
                command.arg(step.without_output().as_bytes().len())
            }
            Change::Release(action_id) => command.arg("release").arg(action_id),
            Change::MarkIncomplete => command.arg("mark").arg(format::INCOMPLETE),
            Change::MarkMissing(_) | Change::Ancestor { .. } | Change::Inherit { .. } | Change::Adopt(_) => {
                command.arg("entry").arg(entry)
            }
            Change::Note(note) => {
                let json = serde_json::to_vec(&with_note(notes, note)).map_err(|_| format::damaged())?;
                command.arg("notes").arg(json).arg(NOTE_AGE.num_milliseconds())
            }
            Change::Approval(approval) => {
                let until = approval.expires_at.checked_add_signed(APPROVAL_GRACE).unwrap_or(Time::MAX_UTC);
                let json = serde_json::to_vec(approval).map_err(|_| format::damaged())?;
                command.arg("approval").arg(json).arg(format::millis(Some(until)))
            }
            Change::Register(registration) => {
                let json = serde_json::to_vec(registration).map_err(|_| format::damaged())?;
                let lifetime = registration.kept_until.map_or(0, |until| (until - now).num_milliseconds());
                command.arg("register").arg(json).arg(lifetime)
            }
            Change::End => command.arg("finish"),
        };
        Ok(())
    }

    /// For an act that does no harm if it is repeated.
    pub async fn run<T: FromRedisValue>(&self, connection: &RedisConnection) -> Result<T, Error> {
        connection.check_fit()?;
        self.send(connection, Repeat::Harmless).await.map_err(unavailable)
    }

    /// Runs an act that is unsafe to repeat. Waits long, since only the reply shows whether it took effect.
    pub async fn run_once<T: FromRedisValue>(&self, connection: &RedisConnection) -> Result<T, Failure> {
        connection.check_fit().map_err(Failure::Refused)?;
        match in_time(10 * connection.timeout, async { Ok(self.send(connection, Repeat::Never).await) }).await
        {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(error)) if was_refused(&error) => Err(Failure::Refused(unavailable(error))),
            Ok(Err(error)) => Err(Failure::Unknown(unavailable(error))),
            Err(late) => Err(Failure::Unknown(late)),
        }
    }

    async fn send<T: FromRedisValue>(&self, connection: &RedisConnection, repeat: Repeat) -> RedisResult<T> {
        match connection.send(&self.command, repeat).await {
            // Sending the source itself reaches just the node that lacks it, and is remembered there.
            Err(error) if error.code() == Some("NOSCRIPT") => {
                let mut with_source = cmd("EVAL");
                with_source.arg(SOURCE.as_str());
                for argument in self.command.args_iter().skip(2) {
                    if let Arg::Simple(bytes) = argument {
                        with_source.arg(bytes);
                    }
                }
                connection.send(&with_source, repeat).await
            }
            reply => reply,
        }
    }
}
