//! The tasks on one Pipeline whose last Record could not be stored.
//!
//! The caller has sent the next Evaluate without waiting for that reply. Judging it would judge a
//! history with a step missing.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use super::pb;
use crate::model::Error;

/// By then the caller has seen the error, and may have retried over another connection.
const REMEMBERED: Duration = Duration::from_secs(10);
const MAX_TASKS: usize = 4_096;

#[derive(Default)]
pub(super) struct Gaps {
    /// When each task's gap is forgotten, by a hash of its ids.
    until: HashMap<u64, Instant>,
    /// Set when there are too many to tell apart.
    all_until: Option<Instant>,
}

impl Gaps {
    pub fn task_of(&self, step: Option<&pb::Behavior>) -> u64 {
        self.until.hasher().hash_one(step.map(|step| (&step.agent_id, &step.task_id)))
    }

    /// Notes how a Record went.
    pub fn note(&mut self, task: u64, error: Option<&Error>, now: Instant) {
        match error {
            None => drop(self.until.remove(&task)),
            Some(Error::Unavailable(_)) => {
                if self.until.len() >= MAX_TASKS {
                    self.all_until = self.until.drain().map(|(_, until)| until).max();
                }
                self.until.insert(task, now + REMEMBERED);
            }
            Some(_) => {}
        }
    }

    pub fn check(&self, intended: Option<&pb::Behavior>, now: Instant) -> Result<(), Error> {
        let own = if self.until.is_empty() { None } else { self.until.get(&self.task_of(intended)).copied() };
        match own.max(self.all_until) {
            Some(until) if now < until => Err(Error::Unavailable(
                "an earlier Record of this task was not stored; send it again first".into(),
            )),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_task_waits_for_its_record_and_no_other_task_does() {
        let in_task = |task: &str| pb::Behavior { task_id: task.into(), ..Default::default() };
        let (mut gaps, now, step) = (Gaps::default(), Instant::now(), in_task("t"));
        let task = gaps.task_of(Some(&step));
        gaps.note(task, Some(&Error::Unavailable(String::new())), now);
        assert!(gaps.check(Some(&step), now).is_err());
        assert!(
            gaps.check(Some(&in_task("u")), now).is_ok() && gaps.check(Some(&step), now + REMEMBERED).is_ok()
        );
        gaps.note(task, None, now);
        assert!(gaps.check(Some(&step), now).is_ok());
    }
}
