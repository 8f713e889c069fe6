//! The policy status, as `/health` and GetPolicyStatus give it.

use serde::Serialize;

use crate::model::{Object, Time};
use crate::policy::FailMode;

#[derive(Debug, Clone, Serialize)]
pub(crate) struct PolicyStatus {
    pub loaded: bool,
    pub stale: bool,
    pub source: &'static str,
    pub policy_count: usize,
    pub last_success: Option<Time>,
    pub last_attempt: Option<Time>,
    pub ttl_remaining_seconds: f64,
    pub policy_set_version: String,
    pub instance_id: String,
    pub fail_mode: FailMode,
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

impl PolicyStatus {
    /// Unless `in_full`, the parts that name agents, files and errors are left out.
    pub fn to_json(&self, in_full: bool) -> Object {
        let Ok(serde_json::Value::Object(mut body)) = serde_json::to_value(self) else {
            return Object::new();
        };
        body.retain(|key, _| in_full || !matches!(key.as_str(), "sources" | "rejected"));
        body
    }
}
