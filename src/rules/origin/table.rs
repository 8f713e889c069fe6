//! A growing set of digests that takes eight bytes for each, and is cloned without being copied.

use std::sync::Arc;

use crate::model::heavy;

/// How many batches of one size are merged into one of the next. More would slow a search, and fewer an addition.
const FAN_IN: usize = 4;

/// Sorted batches, oldest and largest first.
#[derive(Clone, Default)]
pub(super) struct Table(Vec<Arc<[u64]>>);

impl Table {
    pub fn len(&self) -> usize {
        self.0.iter().map(|batch| batch.len()).sum()
    }

    /// `thin` drops from a sorted batch whatever its earlier entries make needless.
    pub fn add(&mut self, mut new: Vec<u64>, thin: impl Fn(&mut Vec<u64>)) {
        if new.is_empty() {
            return;
        }
        new.sort_unstable();
        thin(&mut new);
        let tier = |batch: &[u64]| batch.len().max(1).ilog(FAN_IN);
        loop {
            let count = self.0.iter().rev().take_while(|batch| tier(batch) <= tier(&new)).count();
            let has_smaller = self.0.last().is_some_and(|last| tier(last) + 1 < tier(&new));
            if count + 1 < FAN_IN && !has_smaller {
                break;
            }
            let older = self.0.split_off(self.0.len() - count);
            new = older.iter().map(|batch| &**batch).chain([&*new]).collect::<Vec<_>>().concat();
            drop(older);
            heavy::run(new.len(), || {
                // The stable sort finds the sorted parts, and only merges them.
                new.sort();
                thin(&mut new);
            });
        }
        self.0.push(new.into());
    }

    /// The entries from `first` to `last`, those of older batches first.
    pub fn range(&self, first: u64, last: u64) -> impl Iterator<Item = u64> {
        self.0.iter().flat_map(move |batch| {
            let start = batch.partition_point(|&entry| entry < first);
            batch.iter().skip(start).copied().take_while(move |&entry| entry <= last)
        })
    }

    pub fn contains(&self, entry: u64) -> bool {
        self.range(entry, entry).next().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_everything_in_few_batches_and_a_clone_stays_as_it_was() {
        let (mut table, mut early) = (Table::default(), Table::default());
        for round in 0..1_000_u64 {
            table.add((0..10).map(|place| (round * 5 + place) * 2).rev().collect(), Vec::dedup);
            early = if round == 9 { table.clone() } else { early };
        }
        assert!((0..10_010).all(|entry| table.contains(entry) == (entry % 2 == 0)));
        assert!(table.0.len() <= 16 && table.len() <= 5_005 + 5 * 16);
        assert!(early.contains(108) && !early.contains(110));
    }
}
