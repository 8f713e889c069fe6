//! Counts what the service does.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use serde_json::json;

use super::sources::PolicyStatus;
use crate::decider::{Event, Observer};
use crate::model::{Action, Named, Object};

pub(crate) struct Metrics {
    started: Instant,
    decisions: [AtomicU64; 3],
}

impl Default for Metrics {
    fn default() -> Self {
        Self { started: Instant::now(), decisions: Default::default() }
    }
}

impl Metrics {
    fn counts(&self) -> impl Iterator<Item = (Action, u64)> {
        Action::ALL.iter().copied().zip(self.decisions.iter().map(|count| count.load(Relaxed)))
    }

    /// The uptime and the decision counts, for `/health`.
    pub fn summary(&self) -> Object {
        let decisions: Object =
            self.counts().map(|(action, count)| (action.to_string(), count.into())).collect();
        let summary =
            [("uptime_seconds", json!(self.started.elapsed().as_secs())), ("decisions", decisions.into())];
        summary.into_iter().map(|(key, value)| (key.into(), value)).collect()
    }

    /// The body of `/metrics`.
    pub fn render(&self, _status: &PolicyStatus) -> String {
        let lines = self
            .counts()
            .map(|(action, count)| format!("pathwarden_decisions_total{{action=\"{action}\"}} {count}\n"));
        format!("# TYPE pathwarden_decisions counter\n{}# EOF\n", lines.collect::<String>())
    }
}

impl Observer for Metrics {
    fn observe(&self, event: &Event<'_>) {
        if let Event::Decided { result, .. } = event
            && let Some(count) = self.decisions.get(result.action as usize)
        {
            count.fetch_add(1, Relaxed);
        }
    }
}
