//! Which task a call belongs to, and the start, upkeep and end of tasks.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Proxy;
use crate::model::{Behavior, Error, StepType};
use crate::store::TaskKey;

/// The id of the one task that an agent has where nothing tells its tasks apart.
pub(crate) const STANDING: &str = "standing";
/// The name of the `task.start` of a task that is an HTTP session.
pub(super) const SESSION: &str = "mcp-session";
const PROXY: &str = "mcp-proxy";
/// Every proxy uses the same, so a shared task starts once.
const START_ACTION: &str = "mcp-task-start";
const MAX_KNOWN: usize = 10_000;
/// An HTTP client may be there without an open connection.
const LINGER: Duration = Duration::from_secs(8 * 3600);

/// Where task ids come from.
pub(crate) enum Naming {
    /// The operator gave one, which other proxies may share.
    Given(String),
    /// The task is the life of this process.
    Private,
    /// The upstream's sessions if it has any, and otherwise [`STANDING`].
    Standing,
}

pub(super) struct Task {
    pub id: String,
    start_name: &'static str,
    started: AtomicBool,
    wanted_until: Mutex<Instant>,
    /// Calls that ran and could not be recorded. The task is blocked until they are.
    pub unrecorded: Mutex<Vec<Behavior>>,
}

impl Task {
    fn new(id: String, start_name: &'static str) -> Arc<Self> {
        let wanted_until = Instant::now().into();
        Arc::new(Self { id, start_name, started: false.into(), wanted_until, unrecorded: Mutex::default() })
    }

    /// Stops keeping it alive. Its history stays until the sweeper puts a tombstone in its place.
    pub fn leave(&self) {
        *self.wanted_until.lock() = Instant::now();
    }
}

pub(super) struct Tasks {
    pub own: Arc<Task>,
    /// Forgetting one loses no history: that is in the store.
    known: Mutex<HashMap<String, Arc<Task>>>,
}

impl Tasks {
    pub fn new(naming: &Naming) -> Self {
        let id = match naming {
            Naming::Given(id) => id.clone(),
            Naming::Private => uuid::Uuid::new_v4().to_string(),
            Naming::Standing => STANDING.into(),
        };
        Self { own: Task::new(id, PROXY), known: Mutex::default() }
    }

    pub fn named(&self, id: &str, start_name: &'static str) -> Arc<Task> {
        let mut known = self.known.lock();
        if known.len() >= MAX_KNOWN && !known.contains_key(id) {
            let least =
                known.values().min_by_key(|task| (Arc::strong_count(task), *task.wanted_until.lock()));
            if let Some(id) = least.map(|task| task.id.clone()) {
                known.remove(&id);
            }
        }
        let task = known.entry(id.into()).or_insert_with(|| Task::new(id.into(), start_name));
        *task.wanted_until.lock() = Instant::now() + LINGER;
        Arc::clone(task)
    }

    /// Those with an open stream or a held step, and those used lately.
    fn wanted(&self) -> Vec<Arc<Task>> {
        let now = Instant::now();
        let is_wanted = |task: &&Arc<Task>| Arc::strong_count(task) > 1 || *task.wanted_until.lock() > now;
        self.known.lock().values().filter(is_wanted).chain([&self.own]).cloned().collect()
    }
}

impl Proxy {
    pub(super) fn key<'a>(&'a self, task: &'a str) -> TaskKey<'a> {
        TaskKey { agent: &self.settings.agent_id, task }
    }

    /// The task that the client names, if it may; otherwise `default`.
    pub(super) fn task_claimed(&self, claim: Option<&str>, default: &Arc<Task>) -> Result<Arc<Task>, Error> {
        let is_free = self.settings.trusts_task_ids && !matches!(self.settings.naming, Naming::Given(_));
        match claim.filter(|id| is_free && !id.trim().is_empty()) {
            Some(id) if id.len() > self.settings.limits.id_bytes => {
                Err(Error::too_large("task_id", "is past its limit (--max-id-bytes)"))
            }
            Some(id) => Ok(self.tasks.named(id, PROXY)),
            None => Ok(Arc::clone(default)),
        }
    }

    /// Records `task.start` once and never again, so that `--require-task-start` notices a lost history.
    pub(super) async fn start_task(&self, task: &Task) -> Result<(), Error> {
        if task.started.load(Ordering::Acquire) {
            return Ok(());
        }
        let mut start =
            Behavior::new(&self.settings.agent_id, &task.id, StepType::TaskStart, task.start_name);
        start.action_id = Some(START_ACTION.into());
        match self.decisions.record(&start, None).await {
            // Another proxy has started it under the other name.
            Err(Error::Invalid { field, .. }) if field == "step.action_id" => {}
            outcome => drop(outcome?),
        }
        task.started.store(true, Ordering::Release);
        Ok(())
    }

    pub(super) async fn keep_tasks_alive(&self) {
        let own = &self.tasks.own;
        let starts_at_once = !matches!(self.settings.naming, Naming::Standing);
        if starts_at_once && let Err(error) = self.start_task(own).await {
            tracing::warn!(%error, "the task cannot be started, so calls are blocked for now");
        }
        for task in self.tasks.wanted().iter().filter(|task| task.started.load(Ordering::Acquire)) {
            if let Err(error) = self.decisions.first_step(self.key(&task.id)).await {
                tracing::debug!(%error, "a task could not be kept alive");
            }
        }
    }

    pub(super) async fn end_private_task(&self) {
        let own = &self.tasks.own;
        if !matches!(self.settings.naming, Naming::Private) || !own.started.load(Ordering::Acquire) {
            return;
        }
        let end = Behavior::new(&self.settings.agent_id, &own.id, StepType::TaskEnd, PROXY);
        let recorded = self.decisions.record(&end, None).await;
        if let Err(error) = recorded.and(self.decisions.end_task(self.key(&own.id)).await) {
            tracing::warn!(%error, "the task could not be ended");
        }
    }
}
