//! Locks by name, which can be held while waiting for a disk or a network.

use std::sync::Arc;

use dashmap::DashMap;
use tokio::sync::{Mutex, OwnedMutexGuard};

type Map = DashMap<Arc<[u8]>, Arc<Mutex<()>>>;

/// Callers are served in the order they came. A lock exists only while someone holds or awaits it.
#[derive(Default)]
pub(in crate::store) struct Locks(Arc<Map>);

/// Drops the lock from the map if nobody else has an interest in it.
struct Interest {
    map: Arc<Map>,
    name: Arc<[u8]>,
}

impl Drop for Interest {
    fn drop(&mut self) {
        self.map.remove_if(&self.name, |_, lock| Arc::strong_count(lock) == 1);
    }
}

pub(in crate::store) struct Held {
    // Dropped in this order.
    _guard: OwnedMutexGuard<()>,
    _interest: Interest,
}

impl Locks {
    fn find(&self, name: &[u8]) -> (Interest, Arc<Mutex<()>>) {
        let name: Arc<[u8]> = name.into();
        let lock = Arc::clone(&self.0.entry(Arc::clone(&name)).or_default());
        (Interest { map: Arc::clone(&self.0), name }, lock)
    }

    pub async fn lock(&self, name: &[u8]) -> Held {
        let (_interest, lock) = self.find(name);
        Held { _guard: lock.lock_owned().await, _interest }
    }

    pub fn try_lock(&self, name: &[u8]) -> Option<Held> {
        let (_interest, lock) = self.find(name);
        Some(Held { _guard: lock.try_lock_owned().ok()?, _interest })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_lock_is_gone_when_its_holder_and_a_waiter_that_gave_up_are() {
        let locks = Locks::default();
        let held = locks.lock(b"a").await;
        assert!(locks.try_lock(b"a").is_none() && locks.try_lock(b"b").is_some());
        let mut waiter = Box::pin(locks.lock(b"a"));
        assert!(waiter.as_mut().now_or_never().is_none());
        drop(held);
        assert_eq!(locks.0.len(), 1);
        drop(waiter);
        assert!(locks.0.is_empty());
    }
}
