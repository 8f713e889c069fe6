//! Holds verdicts, their cost and the store's memory to what the oracle knows.

use serde_json::{Value, json};

use super::{Harness, KEYS};
use crate::model::{Dialect, EvalResult};
use crate::simulation::oracle::MAX_EXACT;
use crate::simulation::service::MEMORY_BYTES;

const TASK_FAULTS: [&str; 2] = ["history_incomplete", "task_expired"];
/// More than all else that a run leaves in memory.
const BULK_BYTES: usize = 96 << 10;

impl Harness<'_> {
    pub(super) fn check_verdict(
        &mut self,
        task: usize,
        (step, context): (&Value, &Value),
        result: &EvalResult,
    ) {
        if self.oracle.bars(step["agent_id"].as_str().unwrap()) {
            let results: Vec<_> =
                result.policies.iter().map(|policy| (&*policy.name, policy.violated)).collect();
            return assert_eq!((result.blocked, results), (true, vec![("owner", true)]));
        }
        let lineage = self.oracle.lineage(task);
        let unreported = || self.open.iter().filter(|open| open.unreported.is_some());
        if result.violations().any(|policy| TASK_FAULTS.contains(&&*policy.name)) {
            let may_lack_steps =
                |one: &usize| self.lost.contains(one) || unreported().any(|open| open.task == *one);
            assert!(result.blocked && lineage.iter().any(may_lack_steps), "a needless block: {result:?}");
            return;
        }
        let are_counts_sure = !self.has_unsure_counts && unreported().count() == 0;
        let is_any_held_above = self.oracle.in_flight(task) > self.oracle.tasks[task].in_flight.len();
        let (mut score, verdicts) = (0.0_f64, self.oracle.judge(task, step, context, &mut self.rng));
        assert_eq!(result.policies.iter().filter(|policy| policy.effect.is_none()).count(), verdicts.len());
        for ((policy, forbids), found) in verdicts.into_iter().zip(&result.policies) {
            let has = |words: &str| policy.to_string().contains(words);
            assert_eq!(policy["name"], *found.name);
            assert_eq!(found.violated, found.reason().is_some_and(|reason| !reason.is_empty()));
            score = score.max(if found.violated { found.severity.weight() } else { 0.0 });
            if !are_counts_sure && (has("cross_execution") || has(r#""per":"agent""#)) {
                continue;
            }
            assert!(found.violated || !forbids, "a wrong allow by {policy}");
            // Under `not`, a permit in flight above a subtask is taken as unspent.
            let may_be_stricter = self.oracle.in_flight(task) > MAX_EXACT
                || (is_any_held_above && has("single_use") && has(r#""not""#));
            if !may_be_stricter {
                assert!(forbids || !found.violated, "a needless violation of {policy}: {found:?}");
                let dialect = if policy["scope"].is_null() { Dialect::Current } else { Dialect::Earlier };
                self.coverage.insert((dialect, policy["rule_type"].as_str().unwrap().into(), forbids));
            }
        }
        assert_eq!(result.risk_score, score);
    }

    /// A decision reads only the steps that are new since the last.
    pub(super) fn check_cost(&mut self, slot: usize, steps_read: usize) {
        let (open, oracle) = (&mut self.open[slot], &self.oracle);
        let lineage = oracle.lineage(open.task);
        let steps = lineage.iter().map(|&one| oracle.tasks[one].ran.len()).sum::<usize>();
        let new = steps - std::mem::replace(&mut open.judged_at, steps);
        // With faults, a step can reach the store long after it ran.
        assert!(self.has_faults || steps_read <= new, "{steps_read} steps were read for {new} new ones");
    }

    /// A step that only the short window counted is freed, though an older one still counts.
    pub(super) async fn check_that_windows_free_memory(&mut self) {
        for (name, bytes) in [("kept", 0), ("brief", BULK_BYTES)] {
            self.report_all().await;
            let step = json!({"step_type": "step.credential", "step_name": name, "meta": {"bulk": " ".repeat(bytes)}});
            self.run_step(0, step).await;
        }
        self.wait().await;
        for slot in 0..KEYS.len() {
            self.end(slot).await;
        }
        self.note_stored_steps().await;
        let used = MEMORY_BYTES - self.service.inspect(KEYS[0], self.oracle.now, |view| view.room).await;
        assert!(used < BULK_BYTES, "{used} bytes are still held");
    }
}
