//! Facts about a task that matter only to calls that are under way. They outlive its end, and do not
//! make it exist. Losing one can block a step, and never allows one.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use ahash::RandomState;
use chrono::TimeDelta;
use dashmap::DashMap;
use serde::{Deserialize, Serialize};

use super::TaskKey;
use crate::model::Time;

/// How long a task's notes are kept after its newest.
pub(super) const NOTE_AGE: TimeDelta = TimeDelta::minutes(2);
const MAX_NOTES_PER_TASK: usize = 64;
const MAX_NOTES: usize = 100_000;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Note {
    /// This action id was released before its hold arrived.
    Released(String),
    /// The task ended with this many steps, and its subtasks are being told so.
    Ended { born: Time, steps: usize },
}

/// The newest of `notes`, and then `note`.
pub(super) fn with_note(notes: &[Note], note: &Note) -> Vec<Note> {
    let dropped = (notes.len() + 1).saturating_sub(MAX_NOTES_PER_TASK);
    notes.iter().skip(dropped).chain([note]).cloned().collect()
}

/// The notes of all tasks in this process.
#[derive(Default)]
pub(super) struct Notes {
    /// By a hash of the task's key, with the time until which they are kept.
    tasks: DashMap<u64, (Time, Arc<[Note]>), RandomState>,
    /// The second after which all have expired, which spares most calls the look-up.
    until: AtomicI64,
    /// How many were added since the expired ones were last dropped, and in which second that was.
    count: parking_lot::Mutex<(usize, i64)>,
}

impl Notes {
    fn hash(&self, key: TaskKey<'_>) -> u64 {
        self.tasks.hasher().hash_one((key.agent, key.task))
    }

    pub fn of(&self, key: TaskKey<'_>, now: Time) -> Option<Arc<[Note]>> {
        if now.timestamp() > self.until.load(Relaxed) {
            return None;
        }
        self.tasks.get(&self.hash(key)).filter(|entry| now < entry.0).map(|entry| Arc::clone(&entry.1))
    }

    /// The task must be locked.
    pub fn add(&self, key: TaskKey<'_>, note: &Note, now: Time) {
        let (count, dropped_at) = &mut *self.count.lock();
        if *count >= MAX_NOTES && std::mem::replace(dropped_at, now.timestamp()) != now.timestamp() {
            self.tasks.retain(|_, (until, _)| now < *until);
            *count = self.tasks.iter().map(|entry| entry.1.len()).sum();
        }
        if *count < MAX_NOTES {
            *count += 1;
            let until = now.checked_add_signed(NOTE_AGE).unwrap_or(Time::MAX_UTC);
            let notes = with_note(self.of(key, now).as_deref().unwrap_or_default(), note);
            self.tasks.insert(self.hash(key), (until, notes.into()));
            self.until.fetch_max(until.timestamp(), Relaxed);
        }
    }
}
