//! The MCP proxy. A transport (`stream`, `http`) hands each frame to a [`relay::Relay`], which has
//! the [`Governor`] admit its calls, and complete them when their answers come back.

mod ask;
mod catalog;
pub(crate) mod child;
mod deferred;
pub(crate) mod definition;
mod envelope;
pub(crate) mod health;
pub(crate) mod http;
mod lines;
mod listing;
pub(crate) mod message;
mod outputs;
pub(crate) mod raw;
mod relay;
pub(crate) mod remote;
mod requests;
mod results;
mod rewrite;
mod sse;
pub(crate) mod stream;
pub(crate) mod survey;
pub(crate) mod tasks;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::catalog::Catalog;
use self::deferred::DeferredCalls;
use self::tasks::{TaskSource, Tasks};
use crate::governed::Governor;

const MAX_WAITING_CALLS: usize = 1_000;
/// How long the calls under way get to finish, and then to be recorded, when the proxy stops.
const GRACE: Duration = Duration::from_secs(5);

/// What the operator chose.
pub(crate) struct Settings {
    pub agent_id: String,
    pub task_source: TaskSource,
    /// A client may name its task, in `_meta` or a header.
    pub trusts_task_ids: bool,
    pub keep_alive: Duration,
    /// The longest line, body or event, in either direction.
    pub message_bytes: usize,
}

/// What all connections of one proxy share.
pub(crate) struct Proxy {
    settings: Settings,
    governor: Arc<Governor>,
    tasks: Tasks,
    deferred: DeferredCalls,
    counts: health::Counts,
    /// For the HTTP requests that belong to no session.
    catalog: Arc<Mutex<Catalog>>,
    /// What has been logged of the inventory's differences from the server.
    warned: Mutex<HashSet<String>>,
    /// One for each call that may wait for an approval.
    wait_permits: Arc<Semaphore>,
    /// Cancelled when the process is told to stop.
    pub stop: CancellationToken,
}

impl Proxy {
    pub fn start(settings: Settings, governor: Governor) -> Arc<Self> {
        let proxy = Arc::new(Self {
            tasks: Tasks::new(&settings),
            deferred: DeferredCalls::default(),
            counts: health::Counts::new(),
            catalog: Arc::default(),
            warned: Mutex::default(),
            wait_permits: Arc::new(Semaphore::new(MAX_WAITING_CALLS)),
            stop: CancellationToken::new(),
            settings,
            governor: Arc::new(governor),
        });
        proxy.governor.work.spawn(Arc::clone(&proxy).maintain());
        proxy
    }

    /// The agent, and the task of the calls that have no other.
    pub fn own_task(&self) -> (&str, &str) {
        (&self.settings.agent_id, self.tasks.own.key().task)
    }

    async fn maintain(self: Arc<Self>) {
        loop {
            let stale = self.deferred.take_stale();
            self.governor.record_unfinished(stale, "the client did not repeat the call").await;
            let tick = async {
                self.keep_tasks_alive().await;
                tokio::time::sleep(self.settings.keep_alive).await;
            };
            if self.stop.run_until_cancelled(tick).await.is_none() {
                return;
            }
        }
    }

    /// Records what is still held, and ends the task if nobody else can be in it. Whatever cannot
    /// be recorded in time stays held.
    pub async fn finish(&self) {
        self.stop.cancel();
        self.governor.work.close();
        let finished = async {
            self.governor.work.wait().await;
            let calls = self.deferred.take_all();
            self.governor.record_unfinished(calls, "the proxy stopped before the call finished").await;
            self.end_private_task().await;
        };
        if tokio::time::timeout(2 * GRACE, finished).await.is_err() {
            tracing::warn!("the proxy stopped before every step was recorded");
        }
    }
}
