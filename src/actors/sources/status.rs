//! The policy status, as `/health` and GetPolicyStatus give it.

use std::time::Instant;

use serde::Serialize;

use super::source::Source;
use crate::model::{Dialect, Object, Time};
use crate::policy::{FailMode, PolicySet};

/// With several sources, `source` is the first of these that is in use.
const KINDS: [&str; 5] = ["disk_cache", "api", "file", "url", "pack"];

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LoadState {
    Enforcing,
    /// Policies are in force, and a source's last load failed.
    StaleCache,
    /// Every source answered, and none has a policy to enforce.
    NoneConfigured,
    Unavailable,
}

impl LoadState {
    fn of(sources: &[&Source], set: &PolicySet) -> Self {
        let has_failed = sources.iter().any(|source| source.error.is_some() && !source.shadow);
        match (set.enforces_anything(), has_failed) {
            (true, false) => Self::Enforcing,
            (true, true) => Self::StaleCache,
            (false, false) if set.policies.rejected().next().is_none() => Self::NoneConfigured,
            (false, _) => Self::Unavailable,
        }
    }
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct PolicyStatus {
    pub load_state: LoadState,
    pub governed: bool,
    pub policies_offered: usize,
    pub loaded: bool,
    pub stale: bool,
    pub source: &'static str,
    pub policy_count: usize,
    pub last_success: Option<Time>,
    pub last_attempt: Option<Time>,
    /// `last_attempt`, under the other name that clients know.
    pub last_fetch_at: Option<Time>,
    /// The last try of every source worked.
    pub last_fetch_succeeded: bool,
    pub ttl_remaining_seconds: f64,
    pub policy_set_version: String,
    pub instance_id: String,
    /// For steps of the earlier dialect, as is `enforcing_nothing`.
    pub fail_mode: FailMode,
    pub current_dialect_fail_mode: FailMode,
    pub enforcing_nothing: bool,
    pub sources: Vec<SourceStatus>,
    pub rejected: Vec<Rejected>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct SourceStatus {
    pub name: String,
    pub source: &'static str,
    pub agent_id: Option<String>,
    pub loaded: bool,
    pub stale: bool,
    pub policy_count: usize,
    pub last_success: Option<Time>,
    pub last_attempt: Option<Time>,
    pub error: Option<String>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Rejected {
    pub source: String,
    pub name: String,
    pub error: String,
}

impl SourceStatus {
    fn of(source: &Source) -> Self {
        Self {
            name: source.name.clone(),
            source: if source.policies.is_some() { source.kind } else { "none" },
            agent_id: source.agent_id.clone(),
            loaded: source.policies.is_some(),
            stale: source.is_stale(),
            policy_count: source.policies.as_ref().map_or(0, |policies| policies.len()),
            last_success: source.last_success,
            last_attempt: source.last_attempt,
            error: source.error.clone(),
        }
    }
}

impl PolicyStatus {
    pub(super) fn of(sources: &[&Source], set: &PolicySet, instance_id: &str) -> Self {
        let in_use = || sources.iter().filter(|source| source.policies.is_some() && !source.shadow);
        let last_attempt = sources.iter().filter_map(|source| source.last_attempt).max();
        let next_fetch = sources.iter().filter_map(|source| source.next_fetch).min();
        let rejected = set.policies.rejected().map(|(listing, error)| Rejected {
            source: listing.source.to_string(),
            name: listing.name.to_string(),
            error: error.into(),
        });
        Self {
            load_state: LoadState::of(sources, set),
            governed: set.enforces_anything(),
            policies_offered: sources.iter().map(|source| source.offered()).sum(),
            loaded: in_use().next().is_some(),
            stale: sources.iter().any(|source| source.is_stale()),
            source: KINDS
                .into_iter()
                .find(|kind| in_use().any(|source| source.kind == *kind))
                .unwrap_or("none"),
            policy_count: set.policies.len(),
            last_success: sources.iter().filter_map(|source| source.last_success).max(),
            last_attempt,
            last_fetch_at: last_attempt,
            last_fetch_succeeded: sources.iter().all(|source| source.error.is_none()),
            ttl_remaining_seconds: next_fetch
                .map_or(0.0, |next| next.saturating_duration_since(Instant::now()).as_secs_f64()),
            policy_set_version: set.version.to_string(),
            instance_id: instance_id.into(),
            fail_mode: set.fail_mode(Dialect::Earlier),
            current_dialect_fail_mode: set.fail_mode(Dialect::Current),
            enforcing_nothing: set.fail_mode(Dialect::Earlier) == FailMode::Open && !set.enforces_anything(),
            sources: sources.iter().map(|source| SourceStatus::of(source)).collect(),
            rejected: rejected.collect(),
        }
    }

    /// Unless `in_full`, the parts that name agents, files and errors are left out.
    pub fn to_json(&self, in_full: bool) -> Object {
        let Ok(serde_json::Value::Object(mut body)) = serde_json::to_value(self) else {
            return Object::new();
        };
        body.retain(|key, _| in_full || !matches!(key.as_str(), "sources" | "rejected"));
        body
    }
}
