//! What the service remembers of tasks and agents, behind one small trait.

mod agent;
#[cfg(feature = "service")]
mod durable;
#[cfg(feature = "service")]
mod file;
mod memory;
#[cfg(feature = "service")]
mod redis;
mod step;
mod task;

use std::time::Duration;

pub(crate) use agent::AgentState;
use async_trait::async_trait;
use chrono::TimeDelta;
#[cfg(feature = "service")]
pub(crate) use file::FileStore;
pub(crate) use memory::MemoryStore;
pub(crate) use step::StoredStep;
pub(crate) use task::{Ancestor, Standing, Subtask, TaskState};

#[cfg(feature = "service")]
pub(crate) use self::redis::{Address, RedisStore};
use crate::model::{Approval, Error, Time};

/// History is kept by agent and task: two agents with one task id share nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TaskKey<'a> {
    pub agent: &'a str,
    pub task: &'a str,
}

/// The only ways in which stored state changes. A task is the sum of its changes, in order.
#[derive(Debug, Clone)]
pub(crate) enum Change {
    /// Appends a step, and completes the hold that has its action id. A policy that spans tasks
    /// needs it until `counts_until`, whatever becomes of the task.
    Record {
        step: StoredStep,
        counts_until: Option<Time>,
    },
    Hold(StoredStep),
    /// Withdraws the hold with this action id.
    Release(String),
    /// A step is missing from the history.
    MarkIncomplete,
    /// Adds to a subtask's copy of an ancestor's steps. The first of them is number `from + 1`.
    Inherit {
        ancestor: Ancestor,
        from: usize,
    },
    /// Notes a subtask, which must be given this task's last steps before it ends.
    Adopt(Subtask),
    /// Adds an approval to the agent's, or replaces the one with its id.
    Approval(Box<Approval>),
    /// Forgets the task, and its tombstone. A `Release` of each hold comes before it.
    End,
}

/// What a turn is shown.
pub(crate) struct View<'a> {
    /// Blank for an unknown task. Mutable only so that its monitors can catch up.
    pub task: &'a mut TaskState,
    /// Present if the turn needs it.
    pub agent: Option<&'a mut AgentState>,
    /// How many more bytes the store can take.
    pub room: usize,
}

/// One atomic act on a task.
pub(crate) trait Turn: Send {
    /// Whether it reads the agent's state, which must then not change under it either.
    fn needs_agent(&self) -> bool;

    /// Looks at the state and says what should change. It has no other effect, so a store may
    /// run it again if the state has moved meanwhile.
    fn decide(&mut self, view: View<'_>) -> Result<Vec<Change>, Error>;

    /// Called once, when the changes of the last `decide` are applied and safe, and before the
    /// task's next turn in this process.
    fn committed(&mut self, task: &mut TaskState);
}

/// When a call was taken, by the service's clock, and how long its caller will wait.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timing {
    pub now: Time,
    pub patience: Option<Duration>,
}

/// Is shown each abandoned task before its steps are dropped.
pub(crate) type Flush<'a> = &'a (dyn Fn(TaskKey<'_>, &TaskState) + Sync);

/// A store that cannot answer in time gives [`Error::Unavailable`].
#[async_trait]
pub(crate) trait Store: Send + Sync {
    /// Runs a turn, which also counts as activity of the task.
    async fn transact(&self, key: TaskKey<'_>, timing: Timing, turn: &mut dyn Turn) -> Result<(), Error>;

    /// As [`Self::transact`] with no future to allocate; `None` from a store that may have to wait.
    fn transact_now(&self, _key: TaskKey<'_>, _now: Time, _turn: &mut dyn Turn) -> Option<Result<(), Error>> {
        None
    }

    /// Shows a task under its lock to `look`, which changes nothing that is stored. An unknown task
    /// is shown only if `or_blank`, and under no lock. A store is free not to call `look` at all.
    fn glance(
        &self,
        _key: TaskKey<'_>,
        _active_at: Option<Time>,
        _or_blank: bool,
        _look: &mut dyn FnMut(&mut TaskState),
    ) {
    }

    /// False only if every task's standing is sound.
    fn may_have_marks(&self) -> bool {
        true
    }

    /// The agents that have a task, or a tombstone, of this id.
    async fn agents_of(&self, task: &str) -> Result<Vec<String>, Error>;

    /// The approvals of one agent, or of all, as they are stored.
    async fn approvals(&self, agent: Option<&str>) -> Result<Vec<Approval>, Error>;

    /// Replaces up to `most` tasks that have been idle for `max_age` with tombstones, and drops
    /// whatever else has outlived its use. Returns how many tasks it swept.
    async fn sweep(
        &self,
        now: Time,
        max_age: TimeDelta,
        most: usize,
        flush: Flush<'_>,
    ) -> Result<usize, Error>;

    /// Whether the store can answer.
    async fn ping(&self) -> Result<(), Error> {
        Ok(())
    }
}
