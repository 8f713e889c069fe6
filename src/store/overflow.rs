//! Marks tasks by a hash of their key, when there is no room to mark them by name. That may block
//! an unrelated task; it never forgets a marked one.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use ahash::RandomState;

use super::TaskKey;
use super::memory::TOMBSTONE_AGE;
use crate::model::Time;

const BUCKETS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct OverflowMarks {
    /// The second until which each bucket is marked.
    buckets: OnceLock<Box<[AtomicI64]>>,
    hasher: RandomState,
}

impl OverflowMarks {
    fn bucket(&self, key: TaskKey<'_>) -> Option<&AtomicI64> {
        self.buckets.get()?.get(self.hasher.hash_one((key.agent, key.task)) as usize % BUCKETS)
    }

    pub fn mark(&self, key: TaskKey<'_>, now: Time) {
        self.buckets.get_or_init(|| (0..BUCKETS).map(|_| AtomicI64::new(0)).collect());
        let until = now.timestamp() + TOMBSTONE_AGE.num_seconds();
        self.bucket(key).into_iter().for_each(|bucket| bucket.store(until, Relaxed));
    }

    pub fn has(&self, key: TaskKey<'_>, now: Time) -> bool {
        self.bucket(key).is_some_and(|until| until.load(Relaxed) > now.timestamp())
    }
}
