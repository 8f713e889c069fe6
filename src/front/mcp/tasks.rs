//! Which task a call belongs to, and which tasks are kept alive.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Proxy, Settings};
use crate::governed::Task;
use crate::model::{Behavior, Error, StepType};

/// The id of the one task that an agent has where nothing tells its tasks apart.
pub(crate) const STANDING: &str = "standing";
/// The name of the `task.start` of a task that is an HTTP session.
pub(super) const SESSION: &str = "mcp-session";
const PROXY: &str = "mcp-proxy";
/// Every proxy uses the same, so a shared task starts once.
const START_ACTION: &str = "mcp-task-start";
const MAX_KNOWN: usize = 10_000;
/// How long an unused task is kept alive: an HTTP client may be there without an open connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(8 * 3600);

/// Where task ids come from.
pub(crate) enum TaskSource {
    /// The operator gave one, which other proxies may share.
    Given(String),
    /// The task is the life of this process.
    Private,
    /// The upstream's sessions if it has any, and otherwise [`STANDING`].
    Standing,
}

pub(super) struct Tasks {
    /// The task of the calls that have no other.
    pub own: Arc<Task>,
    /// Each with the time until which it is kept alive. Forgetting one loses no history.
    known: Mutex<HashMap<String, (Arc<Task>, Instant)>>,
}

fn new_task(agent: &str, id: &str, start_name: &str) -> Arc<Task> {
    let start = Behavior::new(agent, id, StepType::TaskStart, start_name);
    Arc::new(Task::new(Behavior { action_id: Some(START_ACTION.into()), ..start }))
}

impl Tasks {
    pub fn new(settings: &Settings) -> Self {
        let id = match &settings.task_source {
            TaskSource::Given(id) => id.clone(),
            TaskSource::Private => uuid::Uuid::new_v4().to_string(),
            TaskSource::Standing => STANDING.into(),
        };
        Self { own: new_task(&settings.agent_id, &id, PROXY), known: Mutex::default() }
    }

    pub fn named(&self, id: &str, start_name: &str) -> Arc<Task> {
        let mut known = self.known.lock();
        if known.len() >= MAX_KNOWN && !known.contains_key(id) {
            let least = known.iter().min_by_key(|(_, (task, until))| (Arc::strong_count(task), *until));
            if let Some(id) = least.map(|(id, _)| id.clone()) {
                known.remove(&id);
            }
        }
        let task =
            known.remove(id).map_or_else(|| new_task(self.own.key().agent, id, start_name), |old| old.0);
        known.insert(id.into(), (Arc::clone(&task), Instant::now() + IDLE_TIMEOUT));
        task
    }

    /// Stops keeping it alive. Its history stays until the sweeper puts a tombstone in its place.
    pub fn leave(&self, task: &Arc<Task>) {
        let mut known = self.known.lock();
        if let Some((_, until)) = known.get_mut(task.key().task).filter(|(one, _)| Arc::ptr_eq(one, task)) {
            *until = Instant::now();
        }
    }

    /// Those with an open stream or a held step, and those used lately.
    fn in_use(&self) -> Vec<Arc<Task>> {
        let (known, now) = (self.known.lock(), Instant::now());
        let used = known.values().filter(|(task, until)| Arc::strong_count(task) > 1 || *until > now);
        used.map(|(task, _)| task).chain([&self.own]).cloned().collect()
    }
}

impl Proxy {
    /// The task that the client names, if it may; otherwise `default`.
    pub(super) fn task_claimed(&self, claim: Option<&str>, default: &Arc<Task>) -> Result<Arc<Task>, Error> {
        let may_claim =
            self.settings.trusts_task_ids && !matches!(self.settings.task_source, TaskSource::Given(_));
        match claim.filter(|id| may_claim && !id.trim().is_empty()) {
            Some(id) if id.len() > self.governor.limits.id_bytes => {
                Err(Error::too_large("task_id", "is past its limit (--max-id-bytes)"))
            }
            Some(id) => Ok(self.tasks.named(id, PROXY)),
            None => Ok(Arc::clone(default)),
        }
    }

    pub(super) async fn keep_tasks_alive(&self) {
        let starts_at_once = !matches!(self.settings.task_source, TaskSource::Standing);
        if starts_at_once && let Err(error) = self.governor.start_task(&self.tasks.own).await {
            tracing::warn!(%error, "the task cannot be started, so calls are blocked for now");
        }
        for task in self.tasks.in_use().iter().filter(|task| task.is_started()) {
            if let Err(error) = self.governor.decisions.first_step(task.key()).await {
                tracing::debug!(%error, "a task could not be kept alive");
            }
        }
    }

    pub(super) async fn end_private_task(&self) {
        let is_ours_to_end =
            matches!(self.settings.task_source, TaskSource::Private) && self.tasks.own.is_started();
        if is_ours_to_end && let Err(error) = self.governor.end_task(&self.tasks.own).await {
            tracing::warn!(%error, "the task could not be ended");
        }
    }
}
