//! A task that takes steps while it is being ended.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_trait::async_trait;
use chrono::TimeDelta;
use serde_json::json;

use crate::decider::{Call, Decider, Settings};
use crate::embedded::at_once;
use crate::model::{Approval, Behavior, Error, EvalContext, StepType, Time};
use crate::policy::{FailMode, Policies, PolicySet};
use crate::store::{Flush, MemoryStore, Store, TaskKey, Timing, Turn};

const PARENT: TaskKey<'_> = TaskKey { agent: "desk", task: "parent" };
const CHILD: TaskKey<'_> = TaskKey { agent: "desk", task: "child" };

fn decider_on(store: Arc<dyn Store>) -> Decider {
    Decider::new(PolicySet::new(Policies::default(), FailMode::Open), store, Settings::default(), Vec::new())
}

fn record(decider: &Decider, step: &Behavior) {
    at_once(decider.record(&Call::local("test"), step, &EvalContext::default())).unwrap();
}

fn parents_step() -> Behavior {
    Behavior::new(PARENT.agent, PARENT.task, StepType::Exec, "run")
}

/// Records a step of the parent after each turn on the child, while there are `late_steps`.
struct Racing {
    rival: Decider,
    late_steps: AtomicUsize,
}

#[async_trait]
impl Store for Racing {
    async fn transact(&self, key: TaskKey<'_>, timing: Timing, turn: &mut dyn Turn) -> Result<(), Error> {
        let outcome = self.rival.store().transact(key, timing, turn).await;
        if key == CHILD && self.late_steps.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
        {
            record(&self.rival, &parents_step());
        }
        outcome
    }

    async fn agents_of(&self, task: &str, now: Time) -> Result<Vec<String>, Error> {
        self.rival.store().agents_of(task, now).await
    }

    async fn approvals(&self, agent: Option<&str>) -> Result<Vec<Approval>, Error> {
        self.rival.store().approvals(agent).await
    }

    async fn sweep(&self, now: Time, age: TimeDelta, most: usize, flush: Flush<'_>) -> Result<usize, Error> {
        self.rival.store().sweep(now, age, most, flush).await
    }
}

/// Ends the parent. Returns the outcome, whether the parent is gone, and how many of its steps the child has.
fn end_parent(late_steps: usize) -> (Result<(), Error>, bool, usize) {
    let rival = decider_on(Arc::new(MemoryStore::new(1 << 30)));
    record(&rival, &parents_step());
    let start = Behavior::new(CHILD.agent, CHILD.task, StepType::TaskStart, "start");
    let meta = json!({"parent_task_id": PARENT.task}).as_object().cloned();
    record(&rival, &Behavior { inherit: true, meta, ..start });

    let (racing, call) = (Arc::new(Racing { rival, late_steps: late_steps.into() }), Call::local("test"));
    let outcome = at_once(decider_on(racing.clone()).end_task(&call, PARENT));
    let is_gone = at_once(racing.rival.read(&call, PARENT, |task| Ok(task.is_blank()))).unwrap();
    let inherited = at_once(racing.rival.read(&call, CHILD, |task| Ok(task.ancestors()[0].steps.len())));
    (outcome, is_gone, inherited.unwrap())
}

#[test]
fn steps_that_come_while_the_history_is_handed_down_are_handed_down_too() {
    assert_eq!(end_parent(3), (Ok(()), true, 4));
}

#[test]
fn a_task_that_keeps_taking_steps_is_not_ended() {
    let (outcome, is_gone, _) = end_parent(usize::MAX);
    assert!(matches!(outcome, Err(Error::Conflict(_))) && !is_gone, "{outcome:?}");
}
