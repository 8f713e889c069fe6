//! One file, directory, pack, URL or platform set: its last good policies and its last try.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::Utc;

use crate::model::Time;
use crate::model::json::printable;
use crate::policy::Policies;

#[derive(Clone, Default)]
pub(super) struct Source {
    pub name: String,
    /// `api`, `disk_cache`, `file`, `url` or `pack`.
    pub kind: &'static str,
    /// The agent that it is meant for; `None` means all.
    pub agent_id: Option<String>,
    pub shadow: bool,
    /// How long what it loaded counts as fresh. A file must always be what is on disk.
    pub ttl: Duration,
    /// `None` until it has loaded.
    pub policies: Option<Arc<Policies>>,
    /// How many entries the platform's last whole answer had, whether or not they loaded.
    pub answered_with: Option<usize>,
    pub last_success: Option<Time>,
    pub last_attempt: Option<Time>,
    /// Only for what comes over the network.
    pub next_fetch: Option<Instant>,
    /// Why the last try failed.
    pub error: Option<String>,
}

impl Source {
    /// Takes up new policies, and logs what is wrong with them.
    pub fn adopt(&mut self, policies: Policies) {
        if self.policies.as_ref().is_none_or(|old| old.warnings() != policies.warnings()) {
            policies.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        }
        for (listing, error) in policies.rejected() {
            tracing::error!(
                source = self.name,
                policy = &*listing.name,
                "a policy is rejected: {}",
                printable(error)
            );
        }
        let was_empty = self.policies.as_ref().map_or(self.kind != "api", |old| old.is_empty());
        if policies.is_empty() && !was_empty {
            tracing::warn!(source = self.name, "a policy source holds no enabled policy");
        }
        self.policies = Some(Arc::new(self.narrowed(policies)));
    }

    pub fn succeed(&mut self) {
        let now = Some(Utc::now());
        (self.last_success, self.last_attempt, self.error) = (now, now, None);
    }

    pub fn fail(&mut self, error: String) {
        let kept = if self.policies.is_some() { ", so its last good policies stay in force" } else { "" };
        tracing::warn!(source = self.name, "a policy source did not load{kept}: {}", printable(&error));
        (self.last_attempt, self.error) = (Some(Utc::now()), Some(error));
    }

    pub fn is_stale(&self) -> bool {
        let is_past_ttl = |loaded: Time| (Utc::now() - loaded).to_std().unwrap_or_default() >= self.ttl;
        self.error.is_some() && self.last_success.is_some_and(is_past_ttl)
    }

    /// How many policies it holds, with those that are disabled or rejected.
    pub fn offered(&self) -> usize {
        let held = self.policies.as_ref().map(|held| held.listings().count() + held.rejected().count());
        self.answered_with.or(held).unwrap_or(0)
    }

    /// What it adds to the set.
    pub fn contribution(&self) -> Policies {
        match &self.policies {
            Some(policies) => Policies::clone(policies),
            None if self.shadow => Policies::default(),
            None => self.narrowed(Policies::missing(&self.name)),
        }
    }

    fn narrowed(&self, policies: Policies) -> Policies {
        match &self.agent_id {
            Some(agent) => policies.for_agent(agent),
            None => policies,
        }
    }
}
