//! Runs a pair of closures as one turn on the store.

use super::{Call, Decider};
use crate::model::Error;
use crate::store::{Change, TaskKey, TaskState, Turn, View};

struct Closures<D, C, T> {
    needs_agent: bool,
    decide: D,
    committed: C,
    outcome: Option<T>,
}

impl<D, C, T> Turn for Closures<D, C, T>
where
    D: FnMut(View<'_>) -> Result<(T, Vec<Change>), Error> + Send,
    C: FnMut(&T, &mut TaskState) + Send,
    T: Send,
{
    fn needs_agent(&self) -> bool {
        self.needs_agent
    }

    fn decide(&mut self, view: View<'_>) -> Result<Vec<Change>, Error> {
        let (outcome, changes) = (self.decide)(view)?;
        self.outcome = Some(outcome);
        Ok(changes)
    }

    fn committed(&mut self, task: &mut TaskState) {
        if let Some(outcome) = &self.outcome {
            (self.committed)(outcome, task);
        }
    }
}

impl Decider {
    /// See [`Turn`] for what `decide` and `committed` may do.
    pub(super) async fn take_turn<T: Send>(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        needs_agent: bool,
        decide: impl FnMut(View<'_>) -> Result<(T, Vec<Change>), Error> + Send,
        committed: impl FnMut(&T, &mut TaskState) + Send,
    ) -> Result<T, Error> {
        let mut turn = Closures { needs_agent, decide, committed, outcome: None };
        match self.store.transact_now(key, call.now, &mut turn) {
            Some(outcome) => outcome?,
            None => self.store.transact(key, call.timing(), &mut turn).await?,
        }
        turn.outcome.ok_or_else(|| Error::Unavailable("the store did not run the call".into()))
    }

    /// A turn that changes nothing.
    pub(super) async fn read<T: Send>(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        mut look: impl FnMut(&TaskState) -> Result<T, Error> + Send,
    ) -> Result<T, Error> {
        self.take_turn(call, key, false, |view| Ok((look(view.task)?, Vec::new())), |_, _| ()).await
    }
}
