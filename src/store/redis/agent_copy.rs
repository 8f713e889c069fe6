//! A replica's copy of one agent's journal. Many calls read the journal at once, so their replies
//! overlap and come in any order.

use std::collections::VecDeque;

use chrono::TimeDelta;
use redis::Cmd;

use crate::model::{Error, StepType, Time};
use crate::store::durable::format::{Reader, damaged};
use crate::store::{AgentState, Change};

/// A reply that is further behind the copy than this is asked for again.
const STAMPS_KEPT: usize = 256;

/// Whether the copy was in step; the journal's last serial and its guard; the stamps that end at that
/// serial; how far this page reaches; and its entries.
pub(super) type AgentNews = (bool, u64, String, Vec<String>, u64, Vec<Vec<u8>>);

#[derive(Clone, Default, PartialEq)]
pub(super) struct Position {
    /// The copy knows of every removal up to this serial, which has `stamp`.
    known: u64,
    stamp: String,
    /// It has every entry up to this one.
    read: u64,
}

#[derive(Default)]
pub(super) struct AgentCopy {
    pub state: AgentState,
    /// What a commit that depends on `state` must find unchanged.
    pub guard: String,
    /// Whether `state` is a complete snapshot of the agent, as opposed to a partly loaded journal.
    pub is_whole: bool,
    /// The windows that Redis is told of.
    windows: Vec<(StepType, TimeDelta)>,
    position: Position,
    /// The stamps before `position`'s, newest first.
    earlier_stamps: VecDeque<String>,
}

impl AgentCopy {
    pub fn describe(&self, command: &mut Cmd) -> Position {
        command.arg(self.position.known).arg(&self.position.stamp).arg(self.position.read);
        for (step_type, window) in &self.windows {
            command.arg(step_type.to_string()).arg(window.num_milliseconds());
        }
        self.position.clone()
    }

    /// Says whether the monitors count over other windows than Redis has been told of.
    pub fn adopt_windows(&mut self) -> bool {
        let is_new = !self.state.windows().is_empty() && self.windows != self.state.windows();
        if is_new {
            self.windows = self.state.windows().to_vec();
        }
        is_new
    }

    pub fn bytes(&self) -> usize {
        self.state.needed_bytes() + self.state.spare_bytes() + 48 * self.earlier_stamps.len()
    }

    fn stamp_of(&self, serial: u64) -> Option<&String> {
        match self.position.known.checked_sub(serial)? {
            0 => Some(&self.position.stamp),
            back => self.earlier_stamps.get(back as usize - 1),
        }
    }

    /// Takes in the reply to a call that described the copy as at `asked`. Says whether the copy is now
    /// whole, and at least as new as the journal was at that reply.
    pub fn absorb(&mut self, asked: &Position, news: AgentNews, now: Time) -> Result<bool, Error> {
        let (in_step, last, guard, stamps, reach, entries) = news;
        let stamp_of = |serial: u64| stamps.iter().rev().nth(last.checked_sub(serial)? as usize);
        if in_step {
            let shared = last.min(self.position.known);
            let agrees = self.stamp_of(shared).is_some_and(|own| Some(own) == stamp_of(shared));
            if !agrees || self.position.read < asked.read {
                return Ok(false);
            }
        } else if self.position == *asked {
            let position =
                Position { known: last, stamp: stamp_of(last).ok_or_else(damaged)?.clone(), read: 0 };
            *self = Self { position, windows: std::mem::take(&mut self.windows), ..Self::default() };
        } else {
            return Ok(false);
        }

        if reach >= self.position.read {
            entries
                .iter()
                .try_for_each(|entry| self.apply(entry))
                .inspect_err(|_| *self = Self::default())?;
            for serial in self.position.known + 1..=reach {
                let stamp = stamp_of(serial).cloned().unwrap_or_default();
                self.earlier_stamps.push_front(std::mem::replace(&mut self.position.stamp, stamp));
                self.earlier_stamps.truncate(STAMPS_KEPT);
                self.position.known = serial;
            }
            (self.position.read, self.is_whole, self.guard) = (reach, reach == last, guard);
            self.state.trim(now, usize::MAX);
        }
        Ok(self.is_whole && self.position.read >= last)
    }

    fn apply(&mut self, entry: &[u8]) -> Result<(), Error> {
        let mut entry = Reader(entry);
        if entry.number::<u64>()? <= self.position.read {
            return Ok(());
        }
        let (task, change) = match entry.tag()? {
            b's' => ("", Change::Record { counts_until: entry.counts_until()?, step: entry.step() }),
            b'h' => (entry.text()?, entry.part().map(|_action_id| Change::Hold(entry.step()))?),
            b'r' => (entry.text()?, Change::Release(entry.text()?.into())),
            b'a' => ("", entry.approval()?),
            _ => return Err(damaged()),
        };
        self.state.apply(task, &change)
    }
}
