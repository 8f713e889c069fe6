//! How an earlier step turned out.

use serde_json::Value;

use super::{Behavior, Object, TextForms, json, named};

/// Set to true in `meta` when the output is a tool's own result, in which a `status` says nothing of the step.
const DONE_KEY: &str = "pathwarden.done";

named! {
    /// Why the service itself recorded a step, which no caller has reported as run.
    pub(crate) enum Unreported as "cause" {
        Blocked = "blocked",
        /// It was in flight when its task ended.
        Abandoned = "abandoned",
    }
}

/// Every status but `Done` makes a step an *attempt*.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Done,
    /// It failed, or was abandoned.
    Failed,
    Blocked,
    InFlight,
}

fn member<'a>(part: &'a Option<Object>, key: &str) -> Option<&'a Value> {
    json::member(part.as_ref()?, key)
}

impl Behavior {
    /// Of a recorded step.
    pub(crate) fn status(&self) -> Status {
        let said = match member(&self.output, "status").and_then(Value::as_str) {
            Some("blocked") => Status::Blocked,
            Some("failed" | "abandoned") => Status::Failed,
            _ => return Status::Done,
        };
        let is_overruled =
            self.unreported.is_none() && member(&self.meta, DONE_KEY) == Some(&Value::Bool(true));
        if is_overruled { Status::Done } else { said }
    }

    /// Makes the step count as done, whatever its output says.
    #[cfg(feature = "service")]
    pub(crate) fn mark_done(&mut self) {
        if self.status() != Status::Done {
            self.meta.get_or_insert_default().insert(DONE_KEY.into(), true.into());
        }
    }

    /// This step as the service records it when it is blocked for `reason`.
    pub(crate) fn blocked(&self, reason: &str) -> Self {
        let mut step = self.as_unreported(Unreported::Blocked);
        let output = step.output.get_or_insert_default();
        output.insert("error".into(), reason.into());
        output.extend((self.step_type == super::StepType::Gate).then(|| ("decision".into(), "deny".into())));
        step
    }

    /// This step in flight as the service records it when its task ends.
    pub(crate) fn abandoned(&self) -> Self {
        self.as_unreported(Unreported::Abandoned)
    }

    fn as_unreported(&self, cause: Unreported) -> Self {
        let output = Object::from_iter([("status".into(), cause.to_string().into())]);
        let mut step = Self { output: Some(output), unreported: Some(cause), ..self.clone() };
        if !self.text_forms.is_empty() {
            step.text_forms.add(TextForms::OUTPUT);
        }
        step
    }
}
