//! Which tool is called, by whom, and as what type of action.

use serde_json::Value;

use super::Glob;
use crate::model::json;
use crate::rules::{Check, Condition, Finding, Undecided};

#[derive(Clone, Copy)]
pub(crate) enum Subject {
    Tool,
    Agent,
    /// `meta.action_type`, or else `tool_call`.
    ActionType,
}

/// Passes when the subject matches one of the globs.
pub(crate) struct Names {
    pub subject: Subject,
    pub globs: Vec<Glob>,
}

impl Names {
    pub fn exactly(subject: Subject, name: &str) -> Self {
        Self { subject, globs: vec![Glob::Exact(name.into())] }
    }
}

impl Condition for Names {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let step = check.step;
        let name = match self.subject {
            Subject::Tool => &step.step_name,
            Subject::Agent => &step.agent_id,
            Subject::ActionType => {
                match step.meta.as_ref().and_then(|meta| json::member(meta, "action_type")) {
                    None | Some(Value::Null) => "tool_call",
                    Some(Value::String(text)) => text.as_str(),
                    Some(_) => return Err(Undecided::new("`meta.action_type` is not text")),
                }
            }
        };
        Ok(self.globs.iter().any(|glob| glob.is_match(name)))
    }

    fn tool_names(&self) -> Option<&[Glob]> {
        matches!(self.subject, Subject::Tool).then_some(&self.globs)
    }

    fn reads(&self) -> Vec<String> {
        Vec::from_iter(matches!(self.subject, Subject::ActionType).then(|| "meta.action_type".into()))
    }

    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        let subject = match self.subject {
            Subject::Tool => "tool",
            Subject::Agent => "agent",
            Subject::ActionType => "action type",
        };
        Finding::new(format!("the {subject} is {}one that the rule names", if passed { "" } else { "not " }))
    }
}
