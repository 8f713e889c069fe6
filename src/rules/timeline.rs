//! One way in which the steps before the intended one may have gone.

use std::borrow::Cow;

use super::monitor::Cells;
use crate::model::{Behavior, json};

/// Which of a task's steps a condition reads. A step's position is its place among those.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum History {
    /// The steps that callers reported. A blocked step is not there, and an abandoned one is still in flight.
    #[default]
    Reported,
    /// Those, and the blocked and abandoned steps that the service recorded.
    WithAttempts,
}

/// An earlier step, as a reason names it.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Citation {
    /// `None` while the step is in flight.
    pub step: Option<u32>,
    pub step_name: String,
    pub action_id: Option<String>,
    /// Set when the step is inherited from another task.
    pub task_id: Option<String>,
}

impl std::fmt::Display for Citation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = json::excerpt(&self.step_name);
        match self.step {
            Some(number) => write!(f, "step {number} ({name})")?,
            None => write!(f, "a step in flight ({name})")?,
        }
        self.task_id.as_ref().map_or(Ok(()), |task| write!(f, " of the parent task {task}"))
    }
}

/// A task's recorded steps.
pub(crate) trait Steps {
    /// `number` counts from 1.
    fn name_of(&self, number: u32) -> String;
}

/// One task's part of a timeline: its recorded steps, and then some of its steps in flight.
pub(crate) struct Segment<'a> {
    /// The task's monitors after all of those. Their positions count from the segment's start.
    pub cells: Cow<'a, Cells>,
    pub recorded: &'a dyn Steps,
    pub recorded_count: u32,
    /// For each recorded step that no caller reported: how many reported steps came before it.
    pub gaps: &'a [u32],
    /// The abandoned ones come first. They are among `recorded` too.
    pub in_flight: Vec<&'a Behavior>,
    /// Set for a task above the one that is judged.
    pub task_id: Option<&'a str>,
}

impl<'a> Segment<'a> {
    /// How many recorded steps `history` has, and its steps in flight.
    fn seen_in(&self, history: History) -> (u32, &[&'a Behavior]) {
        match history {
            History::Reported => (self.recorded_count - self.gaps.len() as u32, &self.in_flight),
            History::WithAttempts => {
                let abandoned = self.in_flight.partition_point(|step| step.unreported.is_some());
                (self.recorded_count, self.in_flight.get(abandoned..).unwrap_or_default())
            }
        }
    }

    pub fn length(&self, history: History) -> u32 {
        let (recorded, in_flight) = self.seen_in(history);
        recorded + in_flight.len() as u32
    }

    pub(super) fn cite(&self, history: History, position: u32) -> Citation {
        let (task_id, (recorded, in_flight)) = (self.task_id.map(String::from), self.seen_in(history));
        match position.checked_sub(recorded + 1).and_then(|place| in_flight.get(place as usize)) {
            Some(Behavior { step_name, action_id, .. }) => {
                Citation { step: None, step_name: step_name.clone(), action_id: action_id.clone(), task_id }
            }
            None => {
                let gaps = if history == History::Reported { self.gaps } else { &[] };
                let number = position + gaps.partition_point(|&before| before < position) as u32;
                Citation {
                    step: Some(number),
                    step_name: self.recorded.name_of(number),
                    action_id: None,
                    task_id,
                }
            }
        }
    }
}

/// The completed steps, with one choice of the steps in flight.
pub(crate) struct Timeline<'a> {
    /// The tasks above a subtask, the furthest first.
    pub inherited: Vec<Segment<'a>>,
    pub own: Segment<'a>,
    /// For a subtask: the monitors that span its lineage, after all of the segments.
    pub lineage_cells: Cow<'a, Cells>,
}
