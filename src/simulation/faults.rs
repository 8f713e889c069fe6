//! A real store, of which a chosen turn goes wrong.

use std::sync::Arc;

use async_trait::async_trait;
use chrono::TimeDelta;
use parking_lot::Mutex;
use tokio::task::yield_now;

use crate::model::{Approval, Error, Time};
use crate::store::{Change, Flush, Notice, Reads, Store, TaskKey, TaskState, Timing, Turn, View};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// This turn and all later ones fail before they begin.
    Outage,
    /// The commit is sent, and never arrives.
    LostCommit,
    /// The commit takes effect, and its reply never comes.
    LostReply,
    /// The commit takes effect after the caller's time is up.
    LateReply,
}

/// A fault, and how many turns succeed before it.
pub type Plan = Arc<Mutex<Option<(Fault, usize)>>>;

pub struct FaultyStore {
    pub store: Arc<dyn Store>,
    pub plan: Plan,
}

fn timed_out() -> Error {
    Error::Unavailable("simulated time-out".into())
}

struct FaultyTurn<'a> {
    turn: &'a mut dyn Turn,
    fault: Fault,
}

impl Turn for FaultyTurn<'_> {
    fn reads(&self) -> Reads {
        self.turn.reads()
    }

    fn decide(&mut self, view: View<'_>) -> Result<Vec<Change>, Error> {
        let changes = self.turn.decide(view)?;
        if !changes.is_empty() {
            self.turn.notice(Notice::Committing);
        }
        self.turn.notice(Notice::Failing(timed_out()));
        Ok(if self.fault == Fault::LostCommit { Vec::new() } else { changes })
    }

    fn committed(&mut self, task: &mut TaskState) {
        if self.fault == Fault::LateReply {
            self.turn.committed(task);
        }
    }
}

impl FaultyStore {
    fn next_fault(&self) -> Option<Fault> {
        let mut plan = self.plan.lock();
        let (fault, turns) = (*plan)?;
        *plan = turns.checked_sub(1).or((fault == Fault::Outage).then_some(0)).map(|turns| (fault, turns));
        (turns == 0).then_some(fault)
    }
}

#[async_trait]
impl Store for FaultyStore {
    async fn transact(&self, key: TaskKey<'_>, timing: Timing, turn: &mut dyn Turn) -> Result<(), Error> {
        // So that a caller can hang up between two turns of the memory store too.
        yield_now().await;
        match self.next_fault() {
            None => self.store.transact(key, timing, turn).await,
            Some(Fault::Outage) => {
                turn.notice(Notice::Failing(timed_out()));
                Err(timed_out())
            }
            Some(fault) => {
                self.store.transact(key, timing, &mut FaultyTurn { turn, fault }).await?;
                if fault == Fault::LateReply { Ok(()) } else { Err(timed_out()) }
            }
        }
    }

    async fn agents_of(&self, task: &str, now: Time) -> Result<Vec<String>, Error> {
        self.store.agents_of(task, now).await
    }

    async fn approvals(&self, agent: Option<&str>) -> Result<Vec<Approval>, Error> {
        self.store.approvals(agent).await
    }

    async fn sweep(&self, now: Time, age: TimeDelta, most: usize, flush: Flush<'_>) -> Result<usize, Error> {
        self.store.sweep(now, age, most, flush).await
    }
}
