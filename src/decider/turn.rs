//! Runs a pair of closures as one turn on the store.

use super::{Call, Decider, Event};
use crate::model::Error;
use crate::store::{Change, Notice, Reads, StoredStep, TaskKey, TaskState, Turn, View};

/// Tracks a turn's commit, so that the observers can be told if the store never confirms it.
struct Commit<'a> {
    decider: &'a Decider,
    call: &'a Call,
    key: TaskKey<'a>,
    step: Option<StoredStep>,
    is_under_way: bool,
}

/// Reports an unconfirmed commit however the turn ends, even if a shutdown cancels it.
impl Drop for Commit<'_> {
    fn drop(&mut self) {
        if self.is_under_way {
            self.decider.emit(Event::OutcomeUnknown {
                call: self.call,
                key: self.key,
                step: self.step.as_ref(),
            });
        }
    }
}

struct Closures<'a, D, C, T> {
    reads: Reads,
    decide: D,
    committed: C,
    outcome: Option<T>,
    commit: Commit<'a>,
}

impl<D, C, T> Turn for Closures<'_, D, C, T>
where
    D: FnMut(View<'_>) -> Result<(T, Vec<Change>), Error> + Send,
    C: FnMut(&T, &mut TaskState) + Send,
    T: Send,
{
    fn reads(&self) -> Reads {
        self.reads
    }

    fn decide(&mut self, view: View<'_>) -> Result<Vec<Change>, Error> {
        let (outcome, changes) = (self.decide)(view)?;
        self.outcome = Some(outcome);
        self.commit.step = changes.iter().rev().find_map(|change| match change {
            Change::Record { step, .. } | Change::Hold(step) => Some(step.clone()),
            _ => None,
        });
        Ok(changes)
    }

    fn committed(&mut self, task: &mut TaskState) {
        self.commit.is_under_way = false;
        if let Some(outcome) = &self.outcome {
            (self.committed)(outcome, task);
        }
    }

    fn notice(&mut self, notice: Notice) {
        let Commit { decider, call, key, .. } = self.commit;
        match notice {
            Notice::Committing => self.commit.is_under_way = true,
            Notice::NotCommitted => self.commit.is_under_way = false,
            Notice::Failing(error) => call.answer_early(error),
            Notice::HistoryLost => decider.emit(Event::MarkedIncomplete { call, key, step: None }),
        }
    }
}

impl Decider {
    /// See [`Turn`] for what `decide` and `committed` may do.
    pub(super) async fn take_turn<T: Send>(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        reads: Reads,
        decide: impl FnMut(View<'_>) -> Result<(T, Vec<Change>), Error> + Send,
        committed: impl FnMut(&T, &mut TaskState) + Send,
    ) -> Result<T, Error> {
        let commit = Commit { decider: self, call, key, step: None, is_under_way: false };
        let mut turn = Closures { reads, decide, committed, outcome: None, commit };
        self.store.transact(key, call.timing(), &mut turn).await?;
        turn.outcome.ok_or_else(|| Error::Unavailable("the store did not run the call".into()))
    }

    /// A turn that changes nothing.
    pub(super) async fn read<T: Send>(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        mut look: impl FnMut(&TaskState) -> Result<T, Error> + Send,
    ) -> Result<T, Error> {
        self.take_turn(call, key, Reads::TASK, |view| Ok((look(view.task)?, Vec::new())), |_, _| ()).await
    }
}
