//! Holds the audit log to what the store was seen to have.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::model::Unreported;
use crate::store::{StoredStep, TaskKey, TaskState};

/// Steps by the serial in their `meta`, which is also their action id if they have one.
#[derive(Default)]
pub struct Ledger {
    recorded: BTreeSet<String>,
    held: BTreeSet<String>,
    /// Those of `recorded` that the service recorded itself.
    unreported: BTreeMap<String, Unreported>,
}

fn serials(key: TaskKey<'_>, steps: &[StoredStep]) -> Vec<String> {
    let serial =
        |step: &StoredStep| step.decode(key).unwrap().0.meta.unwrap()["serial"].as_str().unwrap().into();
    steps.iter().map(serial).collect()
}

impl Ledger {
    pub fn note(&mut self, key: TaskKey<'_>, task: &TaskState) {
        self.recorded.extend(serials(key, task.steps()));
        self.held.extend(serials(key, task.holds()));
        let causes = task.steps().iter().map(|step| step.header().unwrap().unreported);
        self.unreported.extend(
            serials(key, task.steps())
                .into_iter()
                .zip(causes)
                .filter_map(|(serial, cause)| Some((serial, cause?))),
        );
    }

    pub fn has_as_blocked(&self, serial: &str) -> bool {
        self.unreported.get(serial) == Some(&Unreported::Blocked)
    }

    pub fn has(&self, serial: &str) -> bool {
        self.recorded.contains(serial)
    }

    /// Every task must have been noted before it was ended or swept.
    pub fn assert_agrees_with(&self, log: &[Value]) {
        let serials = |is_wanted: &dyn Fn(&Value) -> bool| -> Vec<&str> {
            let lines = log.iter().filter(|line| is_wanted(line));
            lines
                .filter_map(|line| line["step"]["meta"]["serial"].as_str().or(line["action_id"].as_str()))
                .collect()
        };
        let recorded = serials(&|line| line["event"] == "step" && line["repeated"] != true);
        let held = serials(&|line| line["admission"] == "hold" && line["action"] != "block");
        let unknown = serials(&|line| line["event"] == "outcome_unknown");
        for (stored, logged) in [(&self.recorded, &recorded), (&self.held, &held)] {
            for serial in stored.iter().map(String::as_str) {
                // An unknown outcome is logged for the step that closes a task, not for those that it abandons.
                let may_be_unknown =
                    self.unreported.get(serial) == Some(&Unreported::Abandoned) && !unknown.is_empty();
                assert!(
                    logged.contains(&serial) || unknown.contains(&serial) || may_be_unknown,
                    "{serial} is stored, and not in the log"
                );
            }
        }
        for serial in &recorded {
            assert!(self.has(serial), "{serial} is in the log, and was never stored");
        }
        let mut lengths = BTreeMap::new();
        for line in log {
            let length = lengths.entry(line["task_id"].as_str()).or_insert(Some(0));
            match line["event"].as_str().unwrap() {
                "task_end" => *length = Some(0),
                "outcome_unknown" => *length = None,
                "step" if line["repeated"] != true => {
                    let number = line["step_number"].as_u64();
                    assert!(length.is_none_or(|length| number == Some(length + 1)), "out of turn: {line}");
                    *length = number;
                }
                _ => {}
            }
        }
    }
}
