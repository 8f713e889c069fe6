//! What the stores that outlive the process have in common.

pub(super) mod format;
mod locks;

use std::time::Duration;

pub(super) use locks::{Held, Locks};

use super::{Ancestor, Change, Standing, TaskState};
use crate::model::Error;

/// Gives up on `work` at the store's time-out, or just before the caller would, so that the caller
/// hears why.
pub(super) async fn in_time<T>(
    timeout: Duration,
    patience: Option<Duration>,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let limit = patience.map_or(timeout, |patience| timeout.min(patience - patience / 5));
    let late =
        |_| Err(Error::Unavailable(format!("the store did not answer within {} ms", limit.as_millis())));
    tokio::time::timeout(limit, work).await.unwrap_or_else(late)
}

/// Leaves out what the task has already, so that repeating a call cannot make a store grow.
pub(super) fn news(task: &TaskState, changes: Vec<Change>) -> Vec<Change> {
    let new_part = |change| match change {
        Change::MarkIncomplete if task.standing() != Standing::Sound => None,
        Change::Inherit { mut ancestor, from } => {
            let is_same = |known: &&Ancestor| (known.key(), known.born) == (ancestor.key(), ancestor.born);
            let known = task.ancestors().iter().find(is_same).map(|known| known.steps.len());
            let repeated = known.unwrap_or(0).saturating_sub(from).min(ancestor.steps.len());
            ancestor.steps.drain(..repeated);
            (known.is_none() || !ancestor.steps.is_empty())
                .then_some(Change::Inherit { ancestor, from: from + repeated })
        }
        change => Some(change),
    };
    changes.into_iter().filter_map(new_part).collect()
}

/// A full store still lets a task end, since that is what makes room.
pub(super) fn ends_task(changes: &[Change]) -> bool {
    changes.iter().any(|change| matches!(change, Change::End))
}
