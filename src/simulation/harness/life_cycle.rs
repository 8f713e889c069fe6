//! What the current dialect adds to a run: open and closed tasks, recorded attempts, and registrations.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::{Harness, KEYS, behavior};
use crate::decider::{Admission, Evaluation};
use crate::model::{Error, EvalContext, Object};
use crate::simulation::oracle::Kept;

impl Harness<'_> {
    /// The type of the task's last start or end; `None` if the service may know of another.
    fn last_event(&self, slot: usize) -> Option<&str> {
        let open = &self.open[slot];
        let event =
            |step: &Value| ["task.start", "task.end"].into_iter().find(|event| step["step_type"] == *event);
        let is_known = !self.lost.contains(&open.task) && open.unreported.as_ref().and_then(event).is_none();
        is_known.then(|| {
            self.oracle.tasks[open.task].ran.iter().rev().find_map(|kept| event(&kept.step)).unwrap_or("")
        })
    }

    /// A random step. In an open task of a mixed run, most are current.
    pub(super) fn step_for(&mut self, slot: usize) -> Value {
        let mut step = self.generator.step();
        if self.is_mixed && self.last_event(slot) == Some("task.start") && self.rng.u8(..4) > 0 {
            step["dialect"] = "current".into();
        }
        step
    }

    pub(super) async fn move_through_life(&mut self, slot: usize) {
        let chance = self.rng.u8(..40);
        match (self.last_event(slot), chance) {
            (_, 0) => self.register(KEYS[slot].agent).await,
            (Some("task.start"), 1) => self.record_event(slot, "task.end").await,
            (Some("" | "task.end"), 1..4) => self.expect_conflict(slot).await,
            (Some(""), 4..30) => self.record_event(slot, "task.start").await,
            _ => {}
        }
    }

    async fn record_event(&mut self, slot: usize, event: &str) {
        while !self.report(slot).await {}
        let (task, now) = (&mut self.oracle.tasks[self.open[slot].task], self.oracle.now);
        for mut held in task.in_flight.extract_if(.., |_| event == "task.end") {
            task.ran.push(Kept::unreported(held.step.clone(), json!({"status": "abandoned"}), now));
            held.step["output"].take();
            task.abandoned.push(held);
        }
        self.run_step(slot, json!({"step_type": event, "step_name": "task", "dialect": "current"})).await;
        while !self.report(slot).await {}
    }

    async fn expect_conflict(&mut self, slot: usize) {
        let step = self
            .named(KEYS[slot], json!({"step_type": "step.exec", "step_name": "early", "dialect": "current"}));
        let (decider, call, step) = (self.service.decider(), self.call(), behavior(&step));
        let request =
            Evaluation { admission: Admission::Hold, ..Evaluation::of(Cow::Borrowed(&step), Cow::default()) };
        assert!(matches!(decider.evaluate(&call, request).await, Err(Error::Conflict(_))));
        assert!(matches!(decider.record(&call, step, EvalContext::default()).await, Err(Error::Conflict(_))));
    }

    async fn register(&mut self, agent: &str) {
        let has_owner = self.rng.u8(..3) > 0;
        self.story.push(format!("register {agent}, with an owner: {has_owner}"));
        let context = EvalContext { agent_id: Some(agent.into()), ..EvalContext::default() };
        let data = Object::from_iter(has_owner.then(|| ("owner_id".into(), "kim".into())));
        loop {
            let (trouble, data, context) = (self.trouble(), data.clone(), context.clone());
            let register = self.attempt(trouble, async |decider, call| {
                decider.evaluate_registration(call, data, context, Default::default()).await
            });
            if register.await.is_some() {
                break;
            }
        }
        self.oracle.ownerless.retain(|other| other != agent);
        self.oracle.ownerless.extend((!has_owner).then(|| agent.into()));
    }

    /// Tells the oracle if the service has recorded the step as blocked, and says whether it has.
    pub(super) async fn note_attempt(&mut self, slot: usize, step: &Value) -> bool {
        if !self.is_mixed {
            return false;
        }
        self.note_stored_steps().await;
        let serial = |step: &Value| step["meta"]["serial"].as_str().unwrap().to_owned();
        if !self.ledger.has_as_blocked(&serial(step)) {
            return false;
        }
        let output =
            json!({"status": "blocked", "decision": (step["step_type"] == "step.gate").then_some("deny")});
        // A history is in the order of its Records, so the attempt comes before a step that is still to be recorded.
        let open = &self.open[slot];
        let is_overtaking = open.unreported.as_ref().is_some_and(|step| !self.ledger.has(&serial(step)));
        let ran = &mut self.oracle.tasks[open.task].ran;
        ran.insert(
            ran.len() - usize::from(is_overtaking),
            Kept::unreported(step.clone(), output, self.oracle.now),
        );
        true
    }
}
