//! What the service remembers of tasks and agents, behind one small trait.

mod agent;
#[cfg(feature = "service")]
mod durable;
#[cfg(feature = "service")]
mod file;
mod lineage;
mod memory;
mod missing;
mod monitors;
mod notes;
mod overflow;
#[cfg(feature = "service")]
mod redis;
mod registration;
mod step;
mod task;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use agent::AgentState;
use async_trait::async_trait;
use chrono::TimeDelta;
#[cfg(feature = "service")]
pub(crate) use file::FileStore;
pub(crate) use lineage::{Ancestor, AncestorId, AncestorState, Subtask};
pub(crate) use memory::MemoryStore;
pub(crate) use missing::MissingStep;
#[cfg(test)]
pub(crate) use monitors::STEPS_READ;
pub(crate) use notes::Note;
pub(crate) use overflow::OverflowMarks;
pub(crate) use registration::Registration;
pub(crate) use step::StoredStep;
pub(crate) use task::{Phase, Standing, TaskState};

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
    /// Appends a step, completes the hold that has its action id, and lifts its mark as missing. A
    /// policy that spans tasks needs it until `counts_until`, whatever becomes of the task.
    Record {
        step: StoredStep,
        counts_until: Option<Time>,
    },
    Hold(StoredStep),
    /// Withdraws the hold with this action id.
    Release(String),
    /// Steps are missing from the history for good.
    MarkIncomplete,
    /// This step is missing until it is recorded.
    MarkMissing(MissingStep),
    /// Gives a subtask an ancestor at `place` in its list, or moves on the state of one that it has.
    Ancestor {
        ancestor: AncestorId,
        place: usize,
        state: AncestorState,
    },
    /// Adds to a subtask's copy of an ancestor's steps. The first of them is number `from + 1`.
    Inherit {
        ancestor: AncestorId,
        from: usize,
        steps: Vec<StoredStep>,
    },
    /// Notes a subtask, which must be given this task's last steps before it ends.
    Adopt(Subtask),
    /// Adds an approval to the agent's, or replaces the one with its id.
    Approval(Box<Approval>),
    Note(Note),
    /// Replaces the agent's registration.
    Register(Arc<Registration>),
    /// Forgets the task, and its tombstone. A `Release` of each hold comes before it.
    End,
}

/// What a turn reads besides its task.
#[derive(Clone, Copy)]
pub(crate) struct Reads {
    /// The agent's state, which must then not change under the turn either.
    pub agent: bool,
    pub registration: bool,
}

impl Reads {
    pub const TASK: Self = Self { agent: false, registration: false };
    pub const AGENT: Self = Self { agent: true, ..Self::TASK };
}

/// What a turn is shown.
pub(crate) struct View<'a> {
    /// Blank for an unknown task. Mutable only so that its monitors can catch up.
    pub task: &'a mut TaskState,
    /// These two are present if the turn [reads](Reads) them.
    pub agent: Option<&'a mut AgentState>,
    pub registration: Option<&'a Registration>,
    pub notes: &'a [Note],
    /// How many more bytes the store can take.
    pub room: usize,
}

/// What a store that can fail tells a turn on its way.
pub(crate) enum Notice {
    /// The commit has been sent. From now on it may take effect, even if no reply comes.
    Committing,
    /// The commit did not take effect, and never will.
    NotCommitted,
    /// The turn has failed, or its time is up. A commit that is under way is still seen through.
    /// This comes before the task's next turn in this process.
    Failing(Error),
    /// The store had lost a part of the task, and has marked it incomplete.
    HistoryLost,
}

/// One atomic act on a task.
pub(crate) trait Turn: Send {
    fn reads(&self) -> Reads;

    /// Looks at the state and says what should change. It has no other effect, so a store may
    /// run it again if the state has moved meanwhile.
    fn decide(&mut self, view: View<'_>) -> Result<Vec<Change>, Error>;

    /// Called once, when the changes of the last `decide` are applied and safe, and before the
    /// task's next turn in this process.
    fn committed(&mut self, task: &mut TaskState);

    fn notice(&mut self, _notice: Notice) {}
}

/// When a call was taken, by the service's clock, and how long its caller will wait.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timing {
    pub now: Time,
    pub patience: Option<Duration>,
}

/// Is shown each abandoned task before its steps are dropped, or `None` if it is not known whether they were.
pub(crate) type Flush<'a> = &'a (dyn Fn(TaskKey<'_>, Option<&TaskState>) + Sync);

/// A store that cannot answer in time gives [`Error::Unavailable`].
#[async_trait]
pub(crate) trait Store: Send + Sync {
    /// Runs a turn, which also counts as activity of the task. If the future is dropped, a commit
    /// may take effect with no call of [`Turn::committed`].
    async fn transact(&self, key: TaskKey<'_>, timing: Timing, turn: &mut dyn Turn) -> Result<(), Error>;

    /// The agents that have a task of this id, its tombstone, or an open approval in it.
    async fn agents_of(&self, task: &str, now: Time) -> Result<Vec<String>, Error>;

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

    /// False if every call is complete when it is first polled.
    fn may_wait(&self) -> bool {
        true
    }

    /// Whether the store can answer.
    async fn ping(&self) -> Result<(), Error> {
        Ok(())
    }
}
