//! The MCP proxy. A transport (`stream`, `http`) hands each frame to a [`relay::Link`], which has
//! its calls judged and held, and recorded when their answers come back.

pub(crate) mod child;
mod cut;
pub(crate) mod decisions;
mod deferred;
pub(crate) mod health;
mod held;
pub(crate) mod http;
mod lines;
pub(crate) mod message;
mod outline;
mod outputs;
pub(crate) mod raw;
mod relay;
pub(crate) mod remote;
mod requests;
mod results;
mod sse;
pub(crate) mod stream;
pub(crate) mod tasks;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::decisions::Decisions;
use self::deferred::Parked;
use self::tasks::{Naming, Tasks};
use crate::decider::Limits;

const MAX_WAITING_CALLS: usize = 1_000;
/// How long the calls under way get to finish, and then to be recorded, when the proxy stops.
const GRACE: Duration = Duration::from_secs(5);

/// What the operator chose.
pub(crate) struct Settings {
    pub agent_id: String,
    pub naming: Naming,
    /// A client may name its task, in `_meta` or a header.
    pub trusts_task_ids: bool,
    /// Somebody can settle an approval, so it is worth waiting for one.
    pub has_approver: bool,
    pub keep_alive: Duration,
    /// The longest line, body or event, in either direction.
    pub message_bytes: usize,
    /// What a recorded step must fit.
    pub limits: Limits,
}

/// What all connections of one proxy share.
pub(crate) struct Proxy {
    settings: Settings,
    decisions: Box<dyn Decisions>,
    tasks: Tasks,
    parked: Parked,
    counts: health::Counts,
    waiting_room: Arc<Semaphore>,
    /// Work that must be over before the last steps are recorded.
    work: TaskTracker,
    /// Cancelled when the process is told to stop.
    pub stop: CancellationToken,
}

impl Proxy {
    pub fn start(settings: Settings, decisions: Box<dyn Decisions>) -> Arc<Self> {
        let proxy = Arc::new(Self {
            tasks: Tasks::new(&settings.naming),
            parked: Parked::default(),
            counts: health::Counts::new(),
            waiting_room: Arc::new(Semaphore::new(MAX_WAITING_CALLS)),
            work: TaskTracker::new(),
            stop: CancellationToken::new(),
            settings,
            decisions,
        });
        proxy.work.spawn(Arc::clone(&proxy).keep_up());
        proxy
    }

    /// The agent, and the task of the calls that have no other.
    pub fn own_task(&self) -> (&str, &str) {
        (&self.settings.agent_id, &self.tasks.own.id)
    }

    async fn keep_up(self: Arc<Self>) {
        loop {
            self.record_unfinished(self.parked.take_stale(), "the client did not repeat the call").await;
            let round = async {
                self.keep_tasks_alive().await;
                tokio::time::sleep(self.settings.keep_alive).await;
            };
            if self.stop.run_until_cancelled(round).await.is_none() {
                return;
            }
        }
    }

    /// Records what is still held, and ends the task if nobody else can be in it. Whatever cannot
    /// be recorded in time stays held.
    pub async fn finish(&self) {
        self.stop.cancel();
        self.work.close();
        let finished = async {
            self.work.wait().await;
            self.record_unfinished(self.parked.take_all(), "the proxy stopped before the call finished")
                .await;
            self.end_private_task().await;
        };
        if tokio::time::timeout(2 * GRACE, finished).await.is_err() {
            tracing::warn!("the proxy stopped before every step was recorded");
        }
    }
}
