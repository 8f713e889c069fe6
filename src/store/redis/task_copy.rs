//! A replica's copy of one task, and how it is brought up to date.

use redis::Cmd;

use super::script::STAMP_BYTES;
use crate::model::Error;
use crate::store::durable::format::{self, Reader, damaged};
use crate::store::{Change, TaskKey, TaskState};

/// Equal to no task's stamp.
const PARTLY_READ: &str = "?";

/// The task's stamp, mark and length; where the entries start; a page of them; and the holds.
pub(super) type TaskNews = (String, Vec<u8>, usize, usize, Vec<Vec<u8>>, Vec<Vec<u8>>);

/// A task's version: an id for this incarnation of the task (empty if it does not exist), its number of
/// commits, a sample of the last commit's stamp, and the time by Redis's clock.
pub(super) type Version = (Vec<u8>, u64, String, i64);

/// How much of a task this replica has seen. It is kept when the copy is not, so that a loss is noticed.
#[derive(Default)]
pub(super) struct Watermark {
    version: Version,
    entries: usize,
    entry_stamp: Vec<u8>,
}

impl Watermark {
    pub fn describe(&self, command: &mut Cmd) {
        command.arg(&self.version).arg(self.entries).arg(&self.entry_stamp);
    }
}

#[derive(Default)]
pub(super) struct TaskCopy {
    pub state: TaskState,
    /// The stamp (random id) of the task's last commit; empty for an unknown task.
    pub stamp: String,
    entries: usize,
    /// The stamp of the commit that wrote the last entry. If Redis has a different stamp for that entry, the
    /// task was restarted or writes were lost.
    entry_stamp: Vec<u8>,
}

impl TaskCopy {
    pub fn describe(&self, command: &mut Cmd) {
        command.arg(&self.stamp).arg(self.entries).arg(&self.entry_stamp);
    }

    /// Of a whole copy, which is at `version`.
    pub fn watermark(&self, version: Version) -> Watermark {
        Watermark { version, entries: self.entries, entry_stamp: self.entry_stamp.clone() }
    }

    /// Says whether the copy is now whole.
    pub fn absorb(&mut self, key: TaskKey<'_>, news: Option<TaskNews>) -> Result<bool, Error> {
        let Some((stamp, mark, length, from, entries, holds)) = news else { return Ok(true) };
        // An error leaves a blank copy, never half of one.
        let mut copy = Some(std::mem::take(self)).filter(|_| from > 0).unwrap_or_default();
        copy.state.releases().iter().try_for_each(|release| copy.state.apply(key, release))?;
        for entry in &entries {
            let (stamp, entry) = entry.split_at_checked(STAMP_BYTES).ok_or_else(damaged)?;
            copy.state.apply(key, &Reader(entry).entry()?)?;
            copy.entries += 1;
            stamp.clone_into(&mut copy.entry_stamp);
        }
        let numbered =
            holds.iter().map(|hold| Reader(hold)).map(|mut hold| Ok((hold.number()?, hold.step())));
        let mut holds: Vec<(u64, _)> = numbered.collect::<Result<_, Error>>()?;
        holds.sort_by_key(|(serial, _)| *serial);
        holds.into_iter().try_for_each(|(_, step)| copy.state.apply(key, &Change::Hold(step)))?;
        copy.state.set_standing(format::standing(&mark)?);
        let is_whole = copy.entries == length;
        *self = Self { stamp: if is_whole { stamp } else { PARTLY_READ.into() }, ..copy };
        Ok(is_whole)
    }

    /// Applies this replica's own commit, after which the task has `stamp`.
    pub fn advance(&mut self, key: TaskKey<'_>, changes: &[Change], stamp: String) -> Result<(), Error> {
        let mut copy = std::mem::take(self);
        for change in changes {
            copy.state.apply(key, change)?;
            match change {
                Change::Record { .. }
                | Change::MarkMissing(_)
                | Change::Ancestor { .. }
                | Change::Inherit { .. }
                | Change::Adopt(_) => {
                    (copy.entries, copy.entry_stamp) = (copy.entries + 1, stamp.clone().into_bytes())
                }
                Change::End => copy.entries = 0,
                _ => {}
            }
        }
        *self = Self { stamp, ..copy };
        Ok(())
    }
}
