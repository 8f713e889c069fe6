//! Redacts a step on its way to a sink or the audit log, off the deciding path.

use std::sync::Arc;

use crate::model::{Behavior, Event};
use crate::policy::PolicySet;
use crate::privacy::{Part, Redactor};

#[derive(Default)]
pub(crate) struct Scrubber {
    pub redactor: Arc<Redactor>,
}

impl Scrubber {
    /// The arguments that the inventory marks as sensitive, to carry along with a queued step.
    pub fn sensitive_arguments(set: &PolicySet, tool: &str) -> Vec<String> {
        set.sensitive_arguments(tool).map(String::from).collect()
    }

    /// `step` as it may leave the service. This may wait for an analyzer.
    pub async fn step(&self, mut step: Behavior, sensitive: &[String]) -> Behavior {
        let sensitive: Vec<_> = sensitive.iter().map(String::as_str).collect();
        let input =
            if step.event == Some(Event::FinalResponse) { Part::FinalResponse } else { Part::ToolArguments };
        let parts = [
            (&mut step.input, input),
            (&mut step.output, Part::ToolResult),
            (&mut step.properties, Part::Other),
            (&mut step.meta, Part::Other),
        ];
        for (object, part) in parts {
            *object =
                object.as_ref().map(|object| self.redactor.redact(object, part, &sensitive).into_owned());
        }
        step
    }
}
