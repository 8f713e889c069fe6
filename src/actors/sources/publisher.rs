//! The latest state of every source, and the one place that swaps the decider's policies.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::PolicyStatus;
use super::source::Source;
use super::unguarded::Unguarded;
use crate::decider::Decider;
use crate::model::Dialect;
use crate::policy::guards::Callers;
use crate::policy::{FailMode, Policies, PolicySet};

pub(super) struct Publisher {
    decider: Arc<Decider>,
    /// The sources of each feed.
    feeds: ArcSwap<Vec<Vec<Source>>>,
    /// Held while a set is built, so that one feed cannot undo another's change.
    posting: Mutex<Unguarded>,
    instance_id: String,
}

pub(super) fn sum(feeds: &[Vec<Source>], fail_mode: Option<FailMode>) -> PolicySet {
    let policies = feeds.iter().flatten().map(Source::contribution).fold(Policies::default(), Policies::and);
    PolicySet::new(policies, fail_mode)
}

fn announce(set: &PolicySet) {
    tracing::info!(count = set.policies.len(), version = &*set.version, "policies are loaded");
    match set.chosen_fail_mode {
        _ if set.enforces_anything() => {}
        None => tracing::error!(
            "enforcing nothing: no policy is in force and no fail mode is chosen, so every step is allowed, \
             except that one in Kyvvu's current dialect is blocked"
        ),
        Some(FailMode::Open) => tracing::error!(
            "enforcing nothing: no policy is in force and the fail mode is open, so every step is allowed"
        ),
        Some(FailMode::Closed) => {
            tracing::error!("no policy is in force and the fail mode is closed, so every step is blocked")
        }
    }
}

impl Publisher {
    pub fn new(
        decider: Arc<Decider>,
        feeds: Vec<Vec<Source>>,
        instance_id: String,
        callers: Callers,
    ) -> Self {
        let posting = Mutex::new(Unguarded::new(callers));
        let publisher = Self { decider, feeds: ArcSwap::from_pointee(feeds), posting, instance_id };
        announce(&publisher.decider.policies());
        publisher.posting.lock().announce(&publisher.decider.policies().policies);
        publisher.feeds.load().iter().for_each(|sources| publisher.warn_of_unloaded(sources));
        publisher
    }

    /// Replaces the sources of one feed. It blocks while it builds the set.
    pub fn publish(&self, place: usize, sources: Vec<Source>, changed: bool) {
        let mut unguarded = self.posting.lock();
        self.warn_of_unloaded(&sources);
        let mut feeds = Vec::clone(&self.feeds.load());
        if let Some(posted) = feeds.get_mut(place) {
            *posted = sources;
        }
        if changed {
            let set = sum(&feeds, self.decider.policies().chosen_fail_mode);
            announce(&set);
            unguarded.announce(&set.policies);
            self.decider.swap_policies(set);
        }
        self.feeds.store(Arc::new(feeds));
    }

    fn warn_of_unloaded(&self, sources: &[Source]) {
        let consequence = match self.decider.policies().chosen_fail_mode {
            None => {
                "not chosen, so steps are judged without it, except that those in Kyvvu's current dialect are blocked"
            }
            Some(FailMode::Open) => "open, so steps are judged without it",
            Some(FailMode::Closed) => "closed, so the steps that it is meant for are blocked",
        };
        for source in sources.iter().filter(|source| source.policies.is_none() && !source.shadow) {
            tracing::error!(
                source = source.name,
                "a policy source has never loaded; the fail mode is {consequence}"
            );
        }
    }

    pub fn status(&self) -> PolicyStatus {
        let feeds = self.feeds.load();
        let sources: Vec<_> = feeds.iter().flatten().collect();
        PolicyStatus::of(&sources, &self.decider.policies(), &self.instance_id)
    }

    /// Unready means that every step would be blocked. One agent's missing set is no reason to
    /// turn the others away. Anyone may read the reason, so it names no source.
    pub fn readiness(&self) -> Result<(), String> {
        let set = self.decider.policies();
        if set.fail_mode(Dialect::Earlier) == FailMode::Open {
            Ok(())
        } else if !set.enforces_anything() {
            Err("no policy is loaded, and the fail mode is closed".into())
        } else if set.policies.unloaded.iter().any(|missing| missing.agent_id.is_none()) {
            Err("a policy source has never loaded, and the fail mode is closed".into())
        } else {
            Ok(())
        }
    }
}
