//! Waiting for approvals, and asking a webhook for them.

mod webhook;

use std::time::Duration;

use tokio::sync::watch;
pub(crate) use webhook::Webhook;

use crate::decider::{Call, Decider, Event, Observer};
use crate::model::{Approval, ApprovalState, Error};

/// Nothing announces an expiry, or a change made on another replica, so waiters also look this often.
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Spaces out a waiter's looks while approvals change fast.
const LEAST_PAUSE: Duration = Duration::from_millis(10);

/// Wakes those who wait when an approval changes in this process.
#[derive(Default)]
pub(crate) struct ApprovalNews(watch::Sender<()>);

pub(crate) struct Subscription(watch::Receiver<()>);

impl Subscription {
    /// Returns when it is worth looking at the approvals again.
    pub async fn next(&mut self) {
        tokio::time::sleep(LEAST_PAUSE).await;
        let _ = tokio::time::timeout(LOOK_EVERY, self.0.changed()).await;
    }
}

impl ApprovalNews {
    pub fn subscribe(&self) -> Subscription {
        Subscription(self.0.subscribe())
    }

    /// Waits until the approval is no longer pending.
    pub async fn settled(
        &self,
        decider: &Decider,
        call: &Call,
        agent: &str,
        id: &str,
    ) -> Result<Approval, Error> {
        let mut news = self.subscribe();
        loop {
            let approval = decider.approval(&call.again(), agent, id).await?;
            if approval.state != ApprovalState::Pending {
                return Ok(approval);
            }
            news.next().await;
        }
    }
}

impl Observer for ApprovalNews {
    fn observe(&self, event: &Event<'_>) {
        if let Event::ApprovalChanged { .. } = event {
            self.0.send_replace(());
        }
    }
}
