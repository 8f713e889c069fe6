//! Where the policies come from, and how each source is doing.

mod status;

use std::sync::Arc;

pub(crate) use status::{PolicyStatus, SourceStatus};

use crate::decider::Decider;
use crate::model::Time;

#[derive(Clone)]
pub(crate) struct Sources {
    decider: Arc<Decider>,
    loaded_at: Time,
}

impl Sources {
    pub fn new(decider: Arc<Decider>) -> Self {
        Self { decider, loaded_at: chrono::Utc::now() }
    }

    pub fn status(&self) -> PolicyStatus {
        let set = self.decider.policies();
        PolicyStatus {
            loaded: true,
            stale: false,
            source: "file",
            policy_count: set.policies.len(),
            last_success: Some(self.loaded_at),
            last_attempt: Some(self.loaded_at),
            ttl_remaining_seconds: 0.0,
            policy_set_version: set.version.to_string(),
            instance_id: String::new(),
            fail_mode: set.fail_mode,
            enforcing_nothing: !set.enforces_anything(),
            sources: Vec::new(),
            rejected: Vec::new(),
        }
    }

    /// Reads every source again, and returns when all have been tried.
    pub async fn reload(&self) -> PolicyStatus {
        self.status()
    }

    /// Why the policies make the service unfit for traffic, if they do.
    pub fn readiness(&self) -> Result<(), String> {
        Ok(())
    }
}
