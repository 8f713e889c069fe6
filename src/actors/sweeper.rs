//! Sweeps abandoned tasks.

use std::sync::Arc;
use std::time::Duration;

use chrono::{TimeDelta, Utc};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::decider::Decider;

/// Each swept task is a message for the step log, so a backlog goes in batches that its queue holds.
const BATCH: usize = 500;
const PAUSE_BETWEEN_BATCHES: Duration = Duration::from_millis(250);

/// Sweeps until `draining`. That comes before the sinks stop, so they get the last batch too.
pub(crate) async fn run(
    decider: Arc<Decider>,
    interval: Duration,
    max_age: TimeDelta,
    draining: CancellationToken,
) {
    let mut wait = interval;
    while draining.run_until_cancelled(tokio::time::sleep(wait)).await.is_some() {
        wait = interval;
        match sweep_batch(Arc::clone(&decider), max_age).await {
            Ok(0) => {}
            Ok(count) => {
                tracing::warn!(count, "abandoned tasks are swept");
                if count >= BATCH {
                    wait = PAUSE_BETWEEN_BATCHES.min(interval);
                }
            }
            Err(error) => tracing::warn!("abandoned tasks cannot be swept now: {error}"),
        }
    }
}

/// A sweep looks at every task without yielding, so it stays off the threads that decide.
async fn sweep_batch(decider: Arc<Decider>, max_age: TimeDelta) -> anyhow::Result<usize> {
    let sweep = move || Handle::current().block_on(decider.sweep(Utc::now(), max_age, BATCH));
    Ok(tokio::task::spawn_blocking(sweep).await??)
}
