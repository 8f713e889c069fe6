//! Picks the lines that a query is about.

use super::{Kind, Outcome, Summary};
use crate::model::Time;

/// Every part that is given must hold. Text is searched for anywhere in its field.
pub(crate) struct Filter {
    pub since: Option<Time>,
    pub until: Option<Time>,
    pub outcomes: Vec<Outcome>,
    pub events: Vec<Kind>,
    pub resource: Option<String>,
    pub agent: Option<String>,
    pub task: Option<String>,
}

impl Filter {
    pub fn picks(&self, line: &Summary) -> bool {
        let holds = |field: &Option<String>, part: &Option<String>| {
            part.as_ref().is_none_or(|part| field.as_ref().is_some_and(|field| field.contains(part)))
        };
        self.since.is_none_or(|since| line.timestamp >= since)
            && self.until.is_none_or(|until| line.timestamp <= until)
            && (self.outcomes.is_empty() || line.outcome.is_some_and(|own| self.outcomes.contains(&own)))
            && (self.events.is_empty() || self.events.contains(&line.event))
            && holds(&line.resource, &self.resource)
            && holds(&line.agent_id, &self.agent)
            && holds(&line.task_id, &self.task)
    }
}
