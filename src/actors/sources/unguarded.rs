//! Logs what a set of policies leaves unguarded.

use std::collections::HashSet;

use crate::policy::Policies;
use crate::policy::guards::{Callers, blind_spots, near_misses};

pub(super) struct Unguarded {
    callers: Callers,
    /// The findings about the last set, which a reload does not repeat.
    said: HashSet<String>,
}

impl Unguarded {
    pub fn new(callers: Callers) -> Self {
        Self { callers, said: HashSet::new() }
    }

    pub fn announce(&mut self, policies: &Policies) {
        // With no inventory, a harness is taken to label its steps until it sends a call that has no labels.
        let is_expected = matches!(self.callers, Callers::Harnesses) && policies.inventory.is_none();
        let misses = near_misses(policies, policies).into_iter().map(|miss| (miss.to_string(), false));
        let spots = blind_spots(policies, &self.callers).into_iter().map(|spot| (spot, is_expected));
        let earlier = std::mem::take(&mut self.said);
        for (finding, is_expected) in misses.chain(spots) {
            match (earlier.contains(&finding), is_expected) {
                (true, _) => {}
                (false, true) => tracing::info!("{finding}"),
                (false, false) => tracing::warn!("{finding}"),
            }
            self.said.insert(finding);
        }
    }
}
