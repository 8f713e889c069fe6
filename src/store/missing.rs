//! A step that ran, and that its task's history lacks because its Record was refused.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::model::Behavior;
use crate::model::json::{self, excerpt};

/// Durable stores keep this as JSON.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MissingStep {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub action_id: Option<String>,
    /// As [`shortened`] gives it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step_name: Option<String>,
    /// A digest of its input, if that is known. It tells apart two steps of one name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input: Option<String>,
}

/// A name may be of any length. The digest tells apart two that begin alike.
fn shortened(name: &str) -> String {
    let start = excerpt(name);
    if start == name { name.into() } else { format!("{start}{:.16}", hex::encode(Sha256::digest(name))) }
}

impl MissingStep {
    pub fn new(action_id: Option<&str>, step_name: Option<&str>) -> Self {
        Self { action_id: action_id.map(String::from), step_name: step_name.map(shortened), input: None }
    }

    pub fn input_of(step: &Behavior) -> String {
        format!("{:.16}", json::digest(step.input.as_ref()))
    }

    /// Whether a step that is now recorded is this one.
    pub fn is(&self, step: &Behavior) -> bool {
        match &self.action_id {
            Some(_) => self.action_id == step.action_id,
            None => self.has_name(&step.step_name) && self.may_have_input_of(step),
        }
    }

    pub fn may_have_input_of(&self, step: &Behavior) -> bool {
        self.input.as_ref().is_none_or(|own| *own == Self::input_of(step))
    }

    /// Takes the marks that `recorded` lifts out of `marks`. A step that is sent again with another
    /// input stands for one step of its name.
    pub fn lift(marks: &mut Vec<Self>, recorded: &Behavior) -> Vec<Self> {
        let mut lifted: Vec<_> = marks.extract_if(.., |mark| mark.is(recorded)).collect();
        let namesake = |mark: &mut Self| mark.action_id.is_none() && mark.has_name(&recorded.step_name);
        if lifted.is_empty() {
            lifted.extend(marks.extract_if(.., namesake).next());
        }
        lifted
    }

    pub fn has_name(&self, step_name: &str) -> bool {
        self.step_name.as_ref() == Some(&shortened(step_name))
    }

    pub fn bytes(&self) -> usize {
        let texts = [&self.action_id, &self.step_name, &self.input];
        size_of::<Self>() + texts.into_iter().flatten().map(String::len).sum::<usize>()
    }
}

impl std::fmt::Display for MissingStep {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.step_name.as_deref().unwrap_or("a step"))?;
        self.action_id.as_ref().map_or(Ok(()), |id| write!(f, " (action_id {})", excerpt(id)))
    }
}
