//! Looks after what the store has not taken yet: the marks of refused Records, and at shutdown the
//! commits that are still under way.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::decider::{Call, SharedDecider};

/// Until a mark is stored, only this replica knows of it.
const RETRY: Duration = Duration::from_millis(100);
/// How long shutdown waits for commits under way, and then again for unsaved marks.
const LAST_CHANCE: Duration = Duration::from_secs(2);

pub(crate) async fn run(decider: SharedDecider, stop: CancellationToken) {
    while stop.run_until_cancelled(sleep(RETRY)).await.is_some() {
        // The store reports its own outage.
        stop.run_until_cancelled(decider.save_marks(&Call::local("Record"))).await;
    }
    if timeout(LAST_CHANCE, decider.settled()).await.is_err() {
        decider.cut_off().await;
    }
    if timeout(LAST_CHANCE, decider.save_marks(&Call::local("Record"))).await != Ok(Ok(())) {
        tracing::error!(
            "the store is failing, so some tasks whose Records were refused are not marked in it"
        );
    }
}
