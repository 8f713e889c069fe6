//! One self-contained page about a log. The log is read twice, so that only the steps that the
//! page shows are ever kept: a [`Survey`] first, and then the [`Report`].

mod chart;
mod page;
mod timeline;

use std::collections::HashMap;

use chart::Chart;
use timeline::Timeline;

use super::{Filter, Outcome, Stats, Summary};

/// The agent and the task. Kvlar's lines have no task, so there an agent has one timeline.
type TaskName = (String, String);

fn task_of(line: &Summary) -> Option<TaskName> {
    Some((line.agent_id.clone()?, line.task_id.clone().unwrap_or_default()))
}

pub(crate) struct Survey {
    filter: Filter,
    max_tasks: usize,
    stats: Stats,
    tasks: HashMap<TaskName, Timeline>,
    /// Blocks in tasks beyond `max_tasks`.
    unshown: u64,
}

impl Survey {
    pub fn new(filter: Filter, max_tasks: usize) -> Self {
        Self { filter, max_tasks, stats: Stats::default(), tasks: HashMap::new(), unshown: 0 }
    }

    pub fn add(&mut self, line: &Summary) {
        if !self.filter.picks(line) {
            return;
        }
        self.stats.add(line);
        if !line.outcome.is_some_and(Outcome::blocks) {
            return;
        }
        let order = self.tasks.len();
        match task_of(line).filter(|task| order < self.max_tasks || self.tasks.contains_key(task)) {
            Some(task) => self.tasks.entry(task).or_insert_with(|| Timeline::new(order)).expect_block(line),
            None => self.unshown += 1,
        }
    }

    /// `title` names the log.
    pub fn into_report(self, title: String) -> Report {
        Report { title, chart: Chart::new(self.stats.period.unwrap_or_default()), survey: self }
    }
}

/// The report, which `Display` renders as HTML.
pub(crate) struct Report {
    title: String,
    survey: Survey,
    chart: Chart,
}

impl Report {
    pub fn add(&mut self, line: &Summary) {
        let is_picked = self.survey.filter.picks(line);
        if let Some(outcome) = line.outcome.filter(|_| is_picked) {
            self.chart.add(line.timestamp, outcome);
        }
        // The cause of a block is shown even if the filter leaves it out.
        if let Some(timeline) = task_of(line).and_then(|task| self.survey.tasks.get_mut(&task)) {
            timeline.add(line, is_picked);
        }
    }
}
