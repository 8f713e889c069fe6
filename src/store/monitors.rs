//! The states of a task's monitors. They are a cache of its steps, and are never stored.

use std::sync::Arc;

use super::{StoredStep, TaskKey, TaskState};
use crate::engine::Path;
use crate::model::{Behavior, Error, Time, Unreported, heavy};
use crate::policy::Plans;
use crate::rules::{Cells, History, Seen, Steps};

#[cfg(test)]
thread_local! {
    /// How many stored steps the monitors of single tasks have read on this thread.
    pub(crate) static STEPS_READ: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// [`Plans::observe_in_task`], or its like.
type Observe<'a> = fn(Plans<'a>, History, &Seen<'_>, &mut Cells);

#[derive(Clone, Default)]
pub(super) struct Monitors {
    /// The task signature of the plans that built these monitors.
    signature: u64,
    /// How many steps they have read.
    length: u32,
    pub cells: Cells,
    /// See the fields of [`Path`].
    gaps: Vec<u32>,
    abandoned: Vec<Arc<Behavior>>,
    abandoned_bytes: usize,
}

impl Monitors {
    /// Starts over if `plans` has other monitors.
    fn adopt(&mut self, plans: Plans<'_>) {
        if self.signature != plans.task_signature() {
            *self = Self { signature: plans.task_signature(), ..Self::default() };
        }
    }

    /// Reads whatever of a task's `steps` is new, which is all of them if the monitors have changed.
    pub fn catch_up(
        &mut self,
        plans: Plans<'_>,
        key: TaskKey<'_>,
        steps: &[StoredStep],
        now: Time,
    ) -> Result<(), Error> {
        self.adopt(plans);
        #[cfg(test)]
        STEPS_READ.set(STEPS_READ.get() + steps.len() - self.length as usize);
        if steps.len() > self.length as usize {
            let bytes = steps.iter().skip(self.length as usize).map(StoredStep::size).sum();
            heavy::run(bytes, || self.read(plans, (key, steps), 0, Plans::observe_in_task))?;
        }
        self.cells.expire(now);
        Ok(())
    }

    /// As [`Self::catch_up`], for the monitors that read the steps of several tasks as one sequence.
    pub fn catch_up_in_lineage<'a>(
        &mut self,
        plans: Plans<'_>,
        tasks: impl Iterator<Item = (TaskKey<'a>, &'a [StoredStep])>,
    ) -> Result<(), Error> {
        self.adopt(plans);
        let mut start = 0;
        for (key, steps) in tasks {
            self.read(plans, (key, steps), start, Plans::observe_in_lineage)?;
            start += steps.len() as u32;
        }
        Ok(())
    }

    /// `steps` come after position `start`.
    fn read<'a>(
        &mut self,
        plans: Plans<'a>,
        (key, steps): (TaskKey<'_>, &[StoredStep]),
        start: u32,
        observe: Observe<'a>,
    ) -> Result<(), Error> {
        for stored in steps.iter().skip(self.length.saturating_sub(start) as usize) {
            if self.signature == 0 {
                self.length += 1;
                continue;
            }
            let (step, at) = stored.decode(key)?;
            self.advance(plans, &step, at, observe);
            if step.unreported == Some(Unreported::Abandoned) {
                self.abandoned.push(Arc::new(Behavior { output: None, ..step }));
                self.abandoned_bytes += TaskState::hold_bytes(stored);
            }
        }
        Ok(())
    }

    fn advance<'a>(&mut self, plans: Plans<'a>, step: &Behavior, at: Time, observe: Observe<'a>) {
        let reported = self.length - self.gaps.len() as u32;
        self.length += 1;
        observe(plans, History::WithAttempts, &Seen::recorded(step, self.length, at), &mut self.cells);
        match step.unreported {
            None => {
                observe(plans, History::Reported, &Seen::recorded(step, reported + 1, at), &mut self.cells)
            }
            Some(_) => self.gaps.push(reported),
        }
    }

    /// Reads step number `number` if it is the next, which saves parsing it back.
    pub fn observe(&mut self, plans: Plans<'_>, step: &Behavior, number: u32, at: Time) {
        self.adopt(plans);
        if self.length + 1 == number && step.unreported != Some(Unreported::Abandoned) {
            self.advance(plans, step, at, Plans::observe_in_task);
        }
    }

    /// The task whose `steps` they have caught up with, less its steps in flight.
    pub fn path<'a>(&'a self, steps: &'a dyn Steps) -> Path<'a> {
        let Self { cells, gaps, abandoned, length, .. } = self;
        Path {
            cells,
            recorded: steps,
            recorded_count: *length,
            gaps,
            abandoned,
            in_flight: &[],
            task_id: None,
        }
    }

    pub fn bytes(&self) -> usize {
        self.cells.bytes() + size_of_val(self.gaps.as_slice()) + self.abandoned_bytes
    }
}
