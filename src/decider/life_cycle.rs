//! The order in which the steps of the current dialect must come. Those of the earlier one may come in any.

use crate::model::{Behavior, Error, StepType};
use crate::store::{Phase, Standing, TaskState};

/// Refuses a second `task.start`, and any other step outside an open task.
pub(super) fn check_order(step: &Behavior, task: &TaskState) -> Result<(), Error> {
    // A swept task has lost its start. Its steps are blocked as `task_expired` instead.
    if step.dialect.is_earlier() || task.standing() == Standing::Expired {
        return Ok(());
    }
    let fault = match (step.step_type == StepType::TaskStart, task.phase()) {
        (true, Phase::Unstarted) | (false, Phase::Open) => return Ok(()),
        (true, _) => "the task has been started already; end it before its id is used again",
        (false, Phase::Unstarted) => "the task is not open: record its task.start first",
        (false, Phase::Closed) => "the task is not open: its task.end or task.error has been recorded",
    };
    Err(Error::Conflict(fault.into()))
}

/// Refuses to judge a step twice under one action id.
pub(super) fn check_action_id(step: &Behavior, task: &TaskState) -> Result<(), Error> {
    match step.action_id.as_deref().filter(|_| !step.dialect.is_earlier()) {
        Some(id) if task.place_in_flight(id).is_some() || task.number_of(id).is_some() => {
            Err(Error::invalid("action_id", "is in flight or recorded already in this task"))
        }
        _ => Ok(()),
    }
}

/// Whether a block of this step is recorded as an attempt.
pub(super) fn records_block(step: &Behavior, task: &TaskState) -> bool {
    !step.dialect.is_earlier() && !step.step_type.is_task_event() && task.phase() == Phase::Open
}

/// Whether recording this step first records each step in flight as abandoned.
pub(super) fn abandons_steps(step: &Behavior) -> bool {
    !step.dialect.is_earlier() && step.step_type.closes_task()
}
