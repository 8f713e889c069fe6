//! An agent's last registration. It is kept so that it can be judged again when the policies change.

use serde::{Deserialize, Serialize};

use crate::model::{EvalContext, Object, Time};

/// Durable stores keep this as JSON.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Registration {
    pub agent_data: Object,
    pub context: EvalContext,
    /// `None` keeps it until the next one.
    pub kept_until: Option<Time>,
}

impl Registration {
    pub fn is_kept_at(&self, now: Time) -> bool {
        self.kept_until.is_none_or(|until| now < until)
    }

    /// About what keeping it costs.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + 4 * serde_json::to_vec(self).map_or(0, |json| json.len())
    }
}
