//! The task that calls belong to: its start, its end, and the calls that it has yet to record.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::Governor;
use crate::model::{Behavior, Error, StepType};
use crate::store::TaskKey;

pub(crate) struct Task {
    start: Behavior,
    started: AtomicBool,
    /// Calls that ran and could not be recorded. The task is blocked until they are.
    pub(super) unrecorded: Mutex<Vec<Behavior>>,
}

impl Task {
    /// `start` is the `task.start` step. Processes that share the task must give it the same action id.
    pub fn new(start: Behavior) -> Self {
        Self { start, started: false.into(), unrecorded: Mutex::default() }
    }

    pub fn key(&self) -> TaskKey<'_> {
        TaskKey { agent: &self.start.agent_id, task: &self.start.task_id }
    }

    pub fn is_started(&self) -> bool {
        self.started.load(Ordering::Acquire)
    }
}

impl Governor {
    /// Records `task.start` once and never again, so that `--require-task-start` notices a lost history.
    pub async fn start_task(&self, task: &Task) -> Result<(), Error> {
        if !task.is_started() {
            match self.decisions.record(&task.start, None).await {
                // Another process has started it, under another step name.
                Err(Error::Invalid { field, .. }) if field == "step.action_id" => {}
                outcome => drop(outcome?),
            }
            task.started.store(true, Ordering::Release);
        }
        Ok(())
    }

    /// Records the calls that could not be recorded when they ran, which unblocks their task.
    pub(super) async fn catch_up(&self, task: &Task) -> Result<(), Error> {
        let steps = task.unrecorded.lock().clone();
        for step in steps {
            match self.decisions.record(&step, None).await {
                Err(error @ Error::Unavailable(_)) => return Err(error),
                // Other errors are permanent, so stop retrying. The decider has marked the task incomplete.
                _ => task.unrecorded.lock().retain(|other| other.action_id != step.action_id),
            }
        }
        Ok(())
    }

    pub async fn end_task(&self, task: &Task) -> Result<(), Error> {
        let key = task.key();
        let end = Behavior::new(key.agent, key.task, StepType::TaskEnd, &task.start.step_name);
        let recorded = self.decisions.record(&end, None).await;
        recorded.and(self.decisions.end_task(key).await)
    }
}
