//! Plays the agents' harness for one run: it asks, runs steps and reports them, and has bad luck.

mod checks;
mod life_cycle;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use chrono::{Days, NaiveTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::faults::Fault;
use super::generate::{Generator, canary};
use super::ledger::Ledger;
use super::oracle::{Kept, Oracle, Task};
use super::service::{Backend, Service};
use crate::decider::{Admission, Call, Evaluation, SharedDecider};
use crate::model::{ApprovalState, Behavior, Dialect, Error, EvalContext, EvalResult};
use crate::store::{STEPS_READ, TaskKey};

const KEYS: [TaskKey<'_>; 4] = [
    TaskKey { agent: "ada", task: "t" },
    TaskKey { agent: "ada", task: "u" },
    TaskKey { agent: "ada", task: "v" },
    TaskKey { agent: "bo", task: "w" },
];
/// A task that only ever asks for approvals.
const DEPLOYS: TaskKey<'_> = TaskKey { agent: "bo", task: "deploys" };

/// Each rule, with whether it was violated, that a verdict was checked for exactly.
pub type Coverage = BTreeSet<(Dialect, String, bool)>;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Trouble {
    None,
    /// After so many turns.
    Store(Fault, usize),
    /// The caller's deadline, in microseconds, which the real store then misses or not.
    Impatient(u64),
    /// After so many polls.
    HangUp(usize),
}

/// The task that now has one of the `KEYS`.
struct Open {
    task: usize,
    /// A step that has run, and whose Record was not acknowledged.
    unreported: Option<Value>,
    /// How many steps it and those above it had when it was last judged by the present monitors.
    judged_at: usize,
}

pub struct Harness<'a> {
    service: Service<'a>,
    oracle: Oracle,
    ledger: Ledger,
    generator: Generator,
    rng: fastrand::Rng,
    coverage: &'a mut Coverage,
    has_faults: bool,
    /// Steps are seldom reported, so many are in flight.
    is_crowded: bool,
    /// Policies and steps are of both dialects.
    is_mixed: bool,
    open: Vec<Open>,
    /// The tasks of which the service may rightly say that it does not know everything.
    lost: BTreeSet<usize>,
    /// Whether a step may or may not count for its agent.
    has_unsure_counts: bool,
    is_deploy_approved: bool,
    serial: usize,
    /// What has happened, for the message of a failure.
    story: Vec<String>,
}

impl Drop for Harness<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.story.join("\n"));
        }
    }
}

/// The oracle has every step in the earlier shape, and marks a current one with `dialect`.
fn behavior(step: &Value) -> Behavior {
    let mut step = step.clone();
    if step["dialect"] == "current" {
        step["kind"] = step["step_type"].take();
        if step["kind"] == "step.model" {
            step["verb"].take();
        }
    }
    serde_json::from_value(step).unwrap()
}

impl<'a> Harness<'a> {
    /// Half of all seeds have no faults, and half mix the dialects.
    pub async fn run(backend: &'a Backend, seed: u64, coverage: &'a mut Coverage) {
        let is_mixed = seed % 4 >= 2;
        let (mut generator, mut rng) = (Generator::new(seed, is_mixed), fastrand::Rng::with_seed(seed));
        let policies = generator.policies();
        // Redis and the file store drop by the real clock what has outlived its use, so this one is ahead.
        let midnight = (Utc::now().date_naive() + Days::new(2)).and_time(NaiveTime::MIN).and_utc();
        let mut harness = Self {
            service: Service::start(backend, &policies).await,
            story: vec![format!("seed {seed}: {}", Value::from(policies.clone()))],
            oracle: Oracle {
                policies,
                now: midnight + TimeDelta::seconds(rng.i64(0..86_400)),
                tasks: KEYS.iter().map(|_| Task::default()).collect(),
                ownerless: BTreeSet::new(),
            },
            open: (0..KEYS.len()).map(|task| Open { task, unreported: None, judged_at: 0 }).collect(),
            has_faults: seed % 2 == 1,
            is_crowded: rng.u8(..8) == 0,
            is_mixed,
            ledger: Ledger::default(),
            lost: BTreeSet::new(),
            has_unsure_counts: false,
            is_deploy_approved: false,
            serial: 0,
            generator,
            rng,
            coverage,
        };
        // Under an hour passes, which is how far back a new policy sees across tasks.
        for _ in 0..58 {
            harness.act().await;
        }
        if !matches!(backend, Backend::Redis(_)) && harness.rng.u8(..16) == 0 {
            harness.check_that_windows_free_memory().await;
        }
        harness.note_stored_steps().await;
        harness.ledger.assert_agrees_with(&harness.service.stop().await);
    }

    async fn act(&mut self) {
        let (tasks, lost) = (self.oracle.tasks.len(), self.lost.len());
        let slot = self.rng.choice([0, 0, 1, 1, 2, 3]).unwrap();
        if self.is_mixed {
            self.move_through_life(slot).await;
        }
        match self.rng.u8(..100) {
            0..14 => self.ask(slot, Admission::None).await,
            14..36 => self.ask(slot, Admission::Hold).await,
            36..42 => self.ask(slot, Admission::Record).await,
            42..56 if self.is_crowded => self.ask(slot, Admission::Hold).await,
            42..52 => self.complete(slot).await,
            52..56 => self.withdraw(slot).await,
            56..74 => {
                let is_canary = self.rng.u8(..5) == 0;
                let step = if is_canary { canary() } else { self.step_for(slot) };
                self.run_step(slot, step).await;
            }
            74..82 => self.start_subtask(slot).await,
            82..85 => self.end(slot).await,
            85..88 if self.has_faults => self.sweep(slot).await,
            88..91 => self.deploy().await,
            91..93 => {
                self.oracle.policies = self.generator.policies();
                self.service.swap_policies(&self.oracle.policies);
                self.open.iter_mut().for_each(|open| open.judged_at = 0);
                self.story.push(format!("policies: {}", Value::from(self.oracle.policies.clone())));
            }
            93..95 => {
                let call = self.call();
                self.service.change_replica(&self.oracle.policies, &call).await;
                self.open.iter_mut().for_each(|open| open.judged_at = 0);
                self.story.push("another replica".into());
            }
            _ => self.wait().await,
        }
        // Where history is most easily lost.
        let has_changed = (tasks, lost) != (self.oracle.tasks.len(), self.lost.len());
        for other in 0..KEYS.len() {
            let Open { task, ref unreported, .. } = self.open[other];
            let generations = self.oracle.lineage(task).len();
            if (other == slot && unreported.is_some())
                || (has_changed && generations > 1)
                || (generations > 2 && self.rng.u8(..4) == 0)
            {
                self.ask(other, Admission::None).await;
            }
        }
    }

    fn call(&mut self) -> Call {
        self.oracle.now += TimeDelta::microseconds(1);
        Call { now: self.oracle.now, ..Call::local("Simulation") }
    }

    fn trouble(&mut self) -> Trouble {
        let turns = self.rng.choice([0, 0, 0, 1, 2, 3, 5]).unwrap();
        match self.rng.u8(..24) {
            _ if !self.has_faults => Trouble::None,
            kind @ 0..4 => Trouble::Store(
                [Fault::Outage, Fault::LostCommit, Fault::LostReply, Fault::LateReply][usize::from(kind)],
                turns,
            ),
            4 => Trouble::Impatient(self.rng.u64(..1_000)),
            5 | 6 => Trouble::HangUp(1 + turns),
            _ => Trouble::None,
        }
    }

    /// Makes one call, and lets the service finish it. `None` if the caller got no answer, or an error.
    async fn attempt<T>(
        &mut self,
        trouble: Trouble,
        send: impl AsyncFnOnce(&SharedDecider, &Call) -> Result<T, Error>,
    ) -> Option<T> {
        let (decider, mut call) = (self.service.decider(), self.call());
        match trouble {
            Trouble::Store(fault, turns) => *self.service.faults.lock() = Some((fault, turns)),
            Trouble::Impatient(micros) => call.patience = Some(Duration::from_micros(micros)),
            Trouble::None | Trouble::HangUp(_) => {}
        }
        let answer = async {
            let mut sent = pin!(send(&decider, &call));
            let Trouble::HangUp(polls) = trouble else { return sent.await.ok() };
            for _ in 0..polls {
                if let std::task::Poll::Ready(answer) = futures_util::poll!(&mut sent) {
                    return answer.ok();
                }
                tokio::task::yield_now().await;
            }
            None
        };
        let answer = answer.await;
        decider.settled().await;
        *self.service.faults.lock() = None;
        self.story.push(format!("  {trouble:?}, answered: {}", answer.is_some()));
        answer
    }

    fn named(&mut self, key: TaskKey<'_>, mut step: Value) -> Value {
        self.serial += 1;
        let serial = format!("s{}", self.serial);
        (step["agent_id"], step["task_id"]) = (key.agent.into(), key.task.into());
        (step["meta"]["serial"], step["action_id"]) = (serial.clone().into(), serial.into());
        step
    }

    async fn evaluate(
        &mut self,
        step: &Value,
        context: &Value,
        admission: Admission,
        trouble: Trouble,
    ) -> Option<EvalResult> {
        self.story.push(format!("ask, {admission:?}: {step} {context}"));
        let context = Cow::Owned(serde_json::from_value(context.clone()).unwrap());
        let request = Evaluation { admission, ..Evaluation::of(Cow::Owned(behavior(step)), context) };
        let evaluated =
            self.attempt(trouble, async |decider, call| decider.evaluate(call, request).await).await;
        assert!(evaluated.is_some() || trouble != Trouble::None, "a sound call was refused");
        evaluated.map(|evaluated| evaluated.result)
    }

    async fn ask(&mut self, slot: usize, admission: Admission) {
        let (step, context, trouble) = (self.step_for(slot), self.generator.context(), self.trouble());
        let (step, task) = (self.named(KEYS[slot], step), self.open[slot].task);
        if admission == Admission::Hold && self.has_faults && self.rng.u8(..10) == 0 {
            // The caller has given up, and its Release arrives first.
            self.release(slot, &step).await;
            self.evaluate(&step, &context, admission, trouble).await;
            self.note_attempt(slot, &step).await;
            return;
        }
        let read_before = STEPS_READ.get();
        let result = self.evaluate(&step, &context, admission, trouble).await;
        if let Some(result) = &result {
            self.check_verdict(task, (&step, &context), result);
            self.check_cost(slot, STEPS_READ.get() - read_before);
        }
        let is_attempt = self.note_attempt(slot, &step).await;
        let is_admitted = match &result {
            Some(result) => {
                let is_recordable = step["dialect"] == "current" && admission != Admission::None;
                assert_eq!(is_attempt, result.blocked && is_recordable, "a block, and its recorded attempt");
                !result.blocked
            }
            None if is_attempt => false,
            None if admission == Admission::Hold => return self.release(slot, &step).await,
            None => {
                self.note_stored_steps().await;
                self.ledger.has(step["action_id"].as_str().unwrap())
            }
        };
        match admission {
            Admission::Hold if is_admitted => self.oracle.tasks[task].in_flight.push(Kept::new(step, None)),
            Admission::Record if is_admitted => {
                self.oracle.tasks[task].ran.push(Kept::new(step, Some(self.oracle.now)))
            }
            _ => {}
        }
    }

    async fn release(&mut self, slot: usize, step: &Value) {
        let id = step["action_id"].as_str().unwrap();
        self.story.push(format!("release {id}"));
        self.note_stored_steps().await;
        loop {
            let trouble = self.trouble();
            if self
                .attempt(trouble, async |decider, call| decider.release(call, KEYS[slot], id).await)
                .await
                .is_some()
            {
                return;
            }
        }
    }

    fn take_in_flight(&mut self, slot: usize) -> Option<Value> {
        let in_flight = &mut self.oracle.tasks[self.open[slot].task].in_flight;
        (!in_flight.is_empty()).then(|| in_flight.remove(self.rng.usize(..in_flight.len())).step)
    }

    async fn withdraw(&mut self, slot: usize) {
        if let Some(step) = self.take_in_flight(slot) {
            self.release(slot, &step).await;
        }
    }

    async fn complete(&mut self, slot: usize) {
        if self.report(slot).await
            && let Some(step) = self.take_in_flight(slot)
        {
            self.has_run(slot, step).await;
        }
    }

    /// A step that nobody asked about, such as a message from the user.
    async fn run_step(&mut self, slot: usize, step: Value) {
        if self.report(slot).await {
            let mut step = self.named(KEYS[slot], step);
            if self.rng.u8(..4) == 0 {
                step["action_id"] = Value::Null;
            }
            self.has_run(slot, step).await;
        }
    }

    async fn has_run(&mut self, slot: usize, step: Value) {
        self.oracle.tasks[self.open[slot].task].ran.push(Kept::new(step.clone(), Some(self.oracle.now)));
        self.open[slot].unreported = Some(step);
        self.report(slot).await;
    }

    /// Tries to record the step that is still unreported. Says whether none is left.
    async fn report(&mut self, slot: usize) -> bool {
        let Some(step) = self.open[slot].unreported.clone() else { return true };
        let (mut sent, mut trouble) = (behavior(&step), self.trouble());
        // With no action id, a retry is safe only after a Record that certainly failed.
        if sent.action_id.is_none() && trouble != Trouble::None {
            trouble = Trouble::Store(Fault::Outage, 0);
        }
        let is_too_deep = self.has_faults && self.rng.u8(..8) == 0;
        if is_too_deep {
            sent.output = (0..70).fold(json!({}), |inner, _| json!({"more": inner})).as_object().cloned();
        }
        self.story.push(format!("record, too deep: {is_too_deep}: {step}"));
        let record = async |decider: &SharedDecider, call: &Call| {
            decider.record(call, sent, EvalContext::default()).await
        };
        let Some(recorded) = self.attempt(trouble, record).await else { return false };
        let task = self.open[slot].task;
        let numbered = self.oracle.tasks[task].ran.get(recorded.number as usize - 1);
        assert!(self.lost.contains(&task) || numbered.is_some_and(|kept| kept.step == step));
        self.open[slot].unreported = None;
        true
    }

    async fn report_all(&mut self) {
        for slot in 0..KEYS.len() {
            while !self.report(slot).await {}
        }
    }

    /// At any time of its life, a task may come to inherit from one that is not below it.
    async fn start_subtask(&mut self, slot: usize) {
        let above = self.rng.usize(..KEYS.len());
        let (task, parent) = (self.open[slot].task, self.open[above].task);
        let is_possible =
            self.oracle.tasks[task].parent.is_none() && !self.oracle.lineage(parent).contains(&task);
        if is_possible
            && !self.oracle.tasks[parent].ran.is_empty()
            && self.report(above).await
            && self.report(slot).await
        {
            self.oracle.tasks[task].parent = Some(parent);
            let meta = json!({"parent_agent_id": KEYS[above].agent, "parent_task_id": KEYS[above].task});
            self.run_step(
                slot,
                json!({"step_type": "task.start", "step_name": "start", "inherit": true, "meta": meta}),
            )
            .await;
        }
    }

    async fn end_task(&mut self, key: TaskKey<'_>) -> bool {
        self.story.push(format!("end {}", key.task));
        let mut went_well = true;
        loop {
            let (trouble, by_id) = (self.trouble(), self.rng.bool());
            let end = async |decider: &SharedDecider, call: &Call| match by_id {
                true => decider.end_task_by_id(call, key.task).await,
                false => decider.end_task(call, key).await,
            };
            went_well &= trouble == Trouble::None;
            if self.attempt(trouble, end).await.is_some() {
                return went_well;
            }
        }
    }

    async fn end(&mut self, slot: usize) {
        // A start that is sent again after this would name whichever task has the id next.
        for other in 0..KEYS.len() {
            while self.open[other].unreported.as_ref().is_some_and(|step| step["inherit"] == true) {
                self.report(other).await;
            }
        }
        while !self.has_faults && !self.oracle.tasks[self.open[slot].task].in_flight.is_empty() {
            self.complete(slot).await;
        }
        self.note_stored_steps().await;
        let went_well = self.end_task(KEYS[slot]).await;
        let next = Open { task: self.oracle.tasks.len(), unreported: None, judged_at: 0 };
        let Open { task, unreported, .. } = std::mem::replace(&mut self.open[slot], next);
        self.oracle.tasks.push(Task::default());
        self.oracle.tasks[task].has_ended = true;
        self.has_unsure_counts |= unreported.is_some();
        if !went_well || unreported.is_some() || !self.oracle.tasks[task].in_flight.is_empty() {
            self.lost.insert(task);
        }
    }

    /// Lets every task but this one be active, and sweeps. Half of the time the task is then ended.
    async fn sweep(&mut self, slot: usize) {
        self.note_stored_steps().await;
        let now = self.call().now;
        for key in KEYS.into_iter().filter(|key| *key != KEYS[slot]) {
            self.service.inspect(key, now, |_| ()).await;
        }
        self.service.decider().sweep(now, TimeDelta::microseconds(1), 1).await.unwrap();
        let swept = std::mem::take(&mut *self.service.swept.0.lock());
        self.story.push(format!("swept {swept:?}"));
        for (_, open) in KEYS.iter().zip(&self.open).filter(|(key, _)| swept.iter().any(|id| id == key.task))
        {
            self.lost.insert(open.task);
            self.has_unsure_counts |=
                open.unreported.is_some() || !self.oracle.tasks[open.task].in_flight.is_empty();
        }
        if self.rng.bool() {
            self.end(slot).await;
        }
    }

    /// The time of a step that is recorded late is not the time at which it ran, so none is left waiting.
    async fn wait(&mut self) {
        self.report_all().await;
        let seconds = self.rng.choice([1, 30, 60]).unwrap();
        self.oracle.now += TimeDelta::seconds(seconds);
        self.story.push(format!("wait {seconds} s"));
    }

    /// An approval lets one call of its own task pass.
    async fn deploy(&mut self) {
        let step = self.named(DEPLOYS, json!({"step_type": "step.unknown", "step_name": "deploy"}));
        for _ in 0..3 {
            let trouble = self.trouble();
            let Some(result) = self.evaluate(&step, &json!({}), Admission::None, trouble).await else {
                continue;
            };
            assert!(
                result.blocked || std::mem::take(&mut self.is_deploy_approved),
                "a deploy passed with no approval"
            );
            if let Some(asked) = result.approval.filter(|asked| asked.state == ApprovalState::Pending) {
                let call = self.call();
                self.service
                    .decider()
                    .resolve_approval(&call, Some(DEPLOYS.agent), &asked.id, true, "")
                    .await
                    .unwrap();
                self.is_deploy_approved = true;
            }
            if self.rng.u8(..3) == 0 {
                self.end_task(DEPLOYS).await;
                self.is_deploy_approved = false;
            }
        }
    }

    async fn note_stored_steps(&mut self) {
        for key in KEYS {
            self.service.inspect(key, self.oracle.now, |view| self.ledger.note(key, view.task)).await;
        }
    }
}
