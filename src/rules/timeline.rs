//! One way in which the steps before the intended one may have gone.

use std::borrow::Cow;

use super::monitor::Cells;
use crate::model::{Behavior, json};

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
    fn count(&self) -> u32;

    /// `number` counts from 1.
    fn name_of(&self, number: u32) -> String;
}

/// One task's part of a timeline: its recorded steps, and then some of its steps in flight.
#[derive(Clone)]
pub(crate) struct Segment<'a> {
    /// The task's monitors after all of those. Their positions count from the segment's start.
    pub cells: Cow<'a, Cells>,
    pub recorded: &'a dyn Steps,
    pub in_flight: Vec<&'a Behavior>,
    /// Set for a task above the one that is judged.
    pub task_id: Option<&'a str>,
}

impl Segment<'_> {
    pub fn length(&self) -> u32 {
        self.recorded.count() + self.in_flight.len() as u32
    }

    pub(super) fn cite(&self, position: u32) -> Citation {
        let task_id = self.task_id.map(String::from);
        let place = position.checked_sub(self.recorded.count() + 1);
        match place.and_then(|place| self.in_flight.get(place as usize)) {
            Some(Behavior { step_name, action_id, .. }) => {
                Citation { step: None, step_name: step_name.clone(), action_id: action_id.clone(), task_id }
            }
            None => {
                let step_name = self.recorded.name_of(position);
                Citation { step: Some(position), step_name, action_id: None, task_id }
            }
        }
    }
}

/// The completed steps, with one choice of the steps in flight.
#[derive(Clone)]
pub(crate) struct Timeline<'a> {
    /// The tasks above a subtask, the furthest first, and then the task itself.
    pub segments: Vec<Segment<'a>>,
    /// For a subtask: the monitors that span its lineage, after all of the segments.
    pub lineage_cells: Cow<'a, Cells>,
}
