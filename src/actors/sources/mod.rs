//! Where the policies come from, and how each source is doing.
//!
//! Each [`Feed`] is an actor: one for everything local, and one for each of the platform's sets.
//! After each try it gives its sources to the [`Publisher`], which swaps in the sum of them all.

mod cache;
mod fetch;
mod last_good;
mod local;
mod platform;
mod publisher;
mod schedule;
mod source;
mod stamps;
mod status;
mod unguarded;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use fetch::Signer;
use futures_util::future::join_all;
pub(crate) use platform::{AgentKey, Platform};
pub(crate) use status::{PolicyStatus, SourceStatus};
use tokio::sync::{mpsc, oneshot};

use self::local::LocalFeed;
use self::publisher::Publisher;
use self::source::Source;
use super::Background;
use super::policy_files::Selection;
use crate::decider::Decider;
use crate::policy::guards::Callers;
use crate::policy::{FailMode, PolicySet};

/// Reloads that wait together are served by one try.
const WAITING_RELOADS: usize = 256;

#[async_trait::async_trait]
trait Feed: Send {
    /// Tries its sources, and says whether their policies may have changed.
    async fn refresh(&mut self) -> bool;
    /// Returns when it is time for the next try.
    async fn until_due(&mut self);
    fn sources(&self) -> Vec<Source>;
}

/// What to load, and when.
pub(crate) struct Plan {
    pub selection: Selection,
    /// Reload local files when they change.
    pub watch: bool,
    pub platform: Platform,
    /// How often what comes over the network is fetched.
    pub ttl: Duration,
    pub fail_mode: Option<FailMode>,
}

impl Plan {
    /// Tries every source once. Only a local one that does not load is an error.
    pub async fn load(self) -> anyhow::Result<FirstLoad> {
        let instance_id = self.platform.outbound.instance_id.clone();
        let mut feeds = self.platform.feeds(&self.selection.loader, self.ttl);
        let local = LocalFeed::open(self.selection, self.watch, self.ttl).await?;
        join_all(feeds.iter_mut().map(|feed| feed.refresh())).await;
        feeds.insert(0, Box::new(local));
        Ok(FirstLoad { feeds, fail_mode: self.fail_mode, instance_id })
    }
}

/// Sources that have been tried, before there is a decider to give them to.
pub(crate) struct FirstLoad {
    feeds: Vec<Box<dyn Feed>>,
    fail_mode: Option<FailMode>,
    instance_id: String,
}

impl FirstLoad {
    fn sources(&self) -> Vec<Vec<Source>> {
        self.feeds.iter().map(|feed| feed.sources()).collect()
    }

    pub fn policy_set(&self) -> PolicySet {
        publisher::sum(&self.sources(), self.fail_mode)
    }

    /// Keeps the decider's policies up to date from here on.
    pub fn keep_fresh(self, decider: Arc<Decider>, callers: Callers, background: &Background) -> Sources {
        let publisher = Arc::new(Publisher::new(decider, self.sources(), self.instance_id, callers));
        let start = |(place, feed)| {
            let (reloads, asked) = mpsc::channel(WAITING_RELOADS);
            let actor = run(feed, place, Arc::clone(&publisher), asked);
            background.spawn(|stop| async move { stop.run_until_cancelled(actor).await.unwrap_or_default() });
            reloads
        };
        let reloads = self.feeds.into_iter().enumerate().map(start).collect();
        Sources { publisher, reloads }
    }
}

/// A request to reload a feed. The feed answers on it when the attempt is over.
type Reload = oneshot::Sender<()>;

async fn run(
    mut feed: Box<dyn Feed>,
    place: usize,
    publisher: Arc<Publisher>,
    mut asked: mpsc::Receiver<Reload>,
) {
    loop {
        let mut waiting = Vec::new();
        tokio::select! {
            1.. = asked.recv_many(&mut waiting, WAITING_RELOADS) => {}
            () = feed.until_due() => {}
        }
        let changed = feed.refresh().await;
        let (publisher, sources) = (Arc::clone(&publisher), feed.sources());
        if let Err(error) = blocking(move || publisher.publish(place, sources, changed)).await {
            tracing::error!("the new policies could not be put in force: {error}");
        }
        for reload in waiting {
            let _ = reload.send(());
        }
    }
}

/// Reading and compiling stay off the threads that decide.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> anyhow::Result<T> {
    Ok(tokio::task::spawn_blocking(work).await?)
}

#[derive(Clone)]
pub(crate) struct Sources {
    publisher: Arc<Publisher>,
    reloads: Arc<[mpsc::Sender<Reload>]>,
}

impl Sources {
    pub fn status(&self) -> PolicyStatus {
        self.publisher.status()
    }

    /// Reads every source again, and returns when all have been tried.
    pub async fn reload(&self) -> PolicyStatus {
        async fn reload(feed: &mpsc::Sender<Reload>) {
            let (reload, tried) = oneshot::channel();
            // Both fail only once the feeds have stopped, at shutdown.
            let _ = feed.send(reload).await;
            let _ = tried.await;
        }
        join_all(self.reloads.iter().map(reload)).await;
        self.status()
    }

    /// Has every source read again, without waiting for it.
    #[cfg(unix)]
    pub fn ask_for_reload(&self) {
        for feed in self.reloads.iter() {
            // If the queue is full, a reload is already pending.
            let _ = feed.try_send(oneshot::channel().0);
        }
    }

    /// Why the policies make the service unfit for traffic, if they do.
    pub fn readiness(&self) -> Result<(), String> {
        self.publisher.readiness()
    }
}
