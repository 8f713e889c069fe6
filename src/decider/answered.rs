//! The holds that this process answered recently. A Release of any other id may have overtaken its hold.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ahash::RandomState;

use crate::store::TaskKey;

const SLOTS: usize = 1 << 14;

/// A fixed-size table of hashes, in which a collision evicts the older hold. Eviction is safe: a repeated
/// Release of an evicted hold only stops its action id from being held again for a short while.
#[derive(Default)]
pub(super) struct AnsweredHolds {
    slots: OnceLock<Box<[AtomicU64]>>,
    hasher: RandomState,
}

impl AnsweredHolds {
    fn slot(&self, key: TaskKey<'_>, action_id: &str) -> Option<(&AtomicU64, u64)> {
        let slots = self.slots.get_or_init(|| (0..SLOTS).map(|_| AtomicU64::new(0)).collect());
        let hash = self.hasher.hash_one((key.agent, key.task, action_id));
        slots.get(hash as usize % SLOTS).zip(Some(hash))
    }

    pub fn add(&self, key: TaskKey<'_>, action_id: &str) {
        self.slot(key, action_id).into_iter().for_each(|(slot, hash)| slot.store(hash, Relaxed));
    }

    pub fn has(&self, key: TaskKey<'_>, action_id: &str) -> bool {
        self.slot(key, action_id).is_some_and(|(slot, hash)| slot.load(Relaxed) == hash)
    }
}
