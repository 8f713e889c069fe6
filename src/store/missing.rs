//! A step that ran, and that its task's history lacks because its Record was refused.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::model::json::excerpt;

/// Durable stores keep this as JSON.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MissingStep {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub action_id: Option<String>,
    /// As [`shortened`] gives it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step_name: Option<String>,
}

/// A name may be of any length. The digest tells apart two that begin alike.
fn shortened(name: &str) -> String {
    let start = excerpt(name);
    if start == name { name.into() } else { format!("{start}{:.16}", hex::encode(Sha256::digest(name))) }
}

impl MissingStep {
    pub fn new(action_id: Option<&str>, step_name: Option<&str>) -> Self {
        Self { action_id: action_id.map(String::from), step_name: step_name.map(shortened) }
    }

    /// Whether a step that is now recorded is this one.
    pub fn is(&self, action_id: Option<&str>, step_name: &str) -> bool {
        match &self.action_id {
            Some(own) => action_id == Some(own),
            None => self.has_name(step_name),
        }
    }

    pub fn has_name(&self, step_name: &str) -> bool {
        self.step_name.as_ref() == Some(&shortened(step_name))
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.action_id.iter().chain(&self.step_name).map(String::len).sum::<usize>()
    }
}

impl std::fmt::Display for MissingStep {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.step_name.as_deref().unwrap_or("a step"))?;
        self.action_id.as_ref().map_or(Ok(()), |id| write!(f, " (action_id {})", excerpt(id)))
    }
}
