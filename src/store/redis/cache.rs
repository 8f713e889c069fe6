//! A cache that is bounded in bytes. Whatever it drops is read from Redis again.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// What an entry costs apart from its name and what its user reports.
const ENTRY_BYTES: usize = 512;

pub(super) type Entry<T> = Arc<Mutex<T>>;

type Generation<T> = HashMap<Box<[u8]>, (Entry<T>, usize)>;

/// Entries that are used move to the young generation. When that has half of the room, it becomes the
/// old one, and the old one goes.
#[derive(Default)]
struct Generations<T> {
    young: Generation<T>,
    young_bytes: usize,
    old: Generation<T>,
}

impl<T> Generations<T> {
    fn take(&mut self, name: &[u8]) -> Option<(Entry<T>, usize)> {
        self.young
            .remove(name)
            .inspect(|(_, bytes)| self.young_bytes -= bytes)
            .or_else(|| self.old.remove(name))
    }

    fn age(&mut self) -> Generation<T> {
        self.young_bytes = 0;
        std::mem::replace(&mut self.old, std::mem::take(&mut self.young))
    }
}

pub(super) struct Cache<T> {
    generations: Mutex<Generations<T>>,
    limit: usize,
}

impl<T: Default> Cache<T> {
    pub fn new(limit: usize) -> Self {
        Self { generations: Mutex::default(), limit }
    }

    /// The entry of this name, or a blank one that is not kept until [`Self::keep`] is given it.
    pub fn get(&self, name: &[u8]) -> Entry<T> {
        let generations = self.generations.lock();
        let found = generations.young.get(name).or_else(|| generations.old.get(name));
        found.map(|(entry, _)| Arc::clone(entry)).unwrap_or_default()
    }

    pub fn keep(&self, name: &[u8], entry: &Entry<T>, bytes: usize) {
        let bytes = bytes + name.len() + ENTRY_BYTES;
        let mut generations = self.generations.lock();
        let replaced = generations.take(name);
        let dropped = (generations.young_bytes + bytes > self.limit / 2).then(|| generations.age());
        generations.young_bytes += bytes;
        generations.young.insert(name.into(), (Arc::clone(entry), bytes));
        // Freeing can take long, so it is not done under the lock.
        drop((generations, replaced, dropped));
    }

    pub fn remove(&self, name: &[u8]) {
        let _removed = self.generations.lock().take(name);
    }

    /// Drops what has not been used since the last time. Tasks that ended elsewhere go this way.
    pub fn age(&self) {
        let _dropped = self.generations.lock().age();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_within_its_limit_and_keeps_what_is_in_use() {
        let cache = Cache::<u32>::new(100_000);
        cache.keep(b"busy", &Arc::new(Mutex::new(7)), 1000);
        for number in 0..10_000_u32 {
            cache.keep(&number.to_be_bytes(), &Entry::default(), 1000);
            cache.keep(b"busy", &cache.get(b"busy"), 1000);
        }
        assert_eq!(*cache.get(b"busy").lock(), 7);
        let generations = cache.generations.lock();
        assert!(
            generations.young.values().chain(generations.old.values()).map(|(_, bytes)| bytes).sum::<usize>()
                <= 100_000
        );
    }
}
