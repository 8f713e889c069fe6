//! The states of a task's monitors. They are a cache of its steps, and are never stored.

use super::{StoredStep, TaskKey};
use crate::model::{Behavior, Error, Time};
use crate::policy::Plans;
use crate::rules::{Cells, Seen};

#[cfg(test)]
thread_local! {
    /// How many stored steps the monitors of single tasks have read on this thread.
    pub(crate) static STEPS_READ: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

#[derive(Clone, Default)]
pub(super) struct Monitors {
    /// The task signature of the plans that built these monitors.
    signature: u64,
    /// How many steps they have read.
    length: u32,
    pub cells: Cells,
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
        self.read(key, steps, 0, |seen, cells| plans.observe_in_task(seen, cells))?;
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
            self.read(key, steps, start, |seen, cells| plans.observe_in_lineage(seen, cells))?;
            start += steps.len() as u32;
        }
        Ok(())
    }

    /// `steps` come after position `start`.
    fn read(
        &mut self,
        key: TaskKey<'_>,
        steps: &[StoredStep],
        start: u32,
        observe: impl Fn(&Seen<'_>, &mut Cells),
    ) -> Result<(), Error> {
        for stored in steps.iter().skip(self.length.saturating_sub(start) as usize) {
            if self.signature != 0 {
                let (step, at) = stored.decode(key)?;
                observe(&Seen { step: &step, position: self.length + 1, at, hold: None }, &mut self.cells);
            }
            self.length += 1;
        }
        Ok(())
    }

    /// Reads step number `position` if it is the next, which saves parsing it back.
    pub fn observe(&mut self, plans: Plans<'_>, step: &Behavior, position: u32, at: Time) {
        self.adopt(plans);
        if self.length + 1 == position {
            self.length = position;
            plans.observe_in_task(&Seen { step, position, at, hold: None }, &mut self.cells);
        }
    }
}
