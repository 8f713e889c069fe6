//! What the stores that outlive the process have in common.

pub(super) mod format;
mod locks;

use std::pin::pin;
use std::time::Duration;

pub(super) use locks::{Held, Locks};
use tokio::time::{Instant, timeout_at};

use super::{Change, Notice, Turn};
use crate::model::Error;

/// When a caller must hear something: at the store's time-out, or just before it would give up itself.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    at: Instant,
    limit: Duration,
}

impl Deadline {
    pub fn after(timeout: Duration, patience: Option<Duration>) -> Self {
        let limit = patience.map_or(timeout, |patience| timeout.min(patience - patience / 5));
        Self { at: Instant::now() + limit, limit }
    }

    fn passed(self) -> Error {
        Error::Unavailable(format!("the store did not answer within {} ms", self.limit.as_millis()))
    }

    /// For work that can be given up.
    pub async fn limit<T>(self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        timeout_at(self.at, work).await.unwrap_or_else(|_| Err(self.passed()))
    }

    /// Waits for a commit, which cannot be abandoned. At the deadline it tells the turn, and keeps waiting.
    pub async fn see_through<T>(self, turn: &mut dyn Turn, commit: impl Future<Output = T>) -> T {
        turn.notice(Notice::Committing);
        let mut commit = pin!(commit);
        match timeout_at(self.at, &mut commit).await {
            Ok(outcome) => outcome,
            Err(_) => {
                turn.notice(Notice::Failing(self.passed()));
                commit.await
            }
        }
    }
}

pub(super) async fn in_time<T>(
    timeout: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    Deadline::after(timeout, None).limit(work).await
}

/// Tells the turn if the store itself failed. Call this before releasing the task's lock.
pub(super) fn report<T>(turn: &mut dyn Turn, outcome: Result<T, Error>) -> Result<T, Error> {
    if let Err(error @ Error::Unavailable(_)) = &outcome {
        turn.notice(Notice::Failing(error.clone()));
    }
    outcome
}

/// A full store still lets a task end, since that is what makes room.
pub(super) fn ends_task(changes: &[Change]) -> bool {
    changes.iter().any(|change| matches!(change, Change::End))
}
