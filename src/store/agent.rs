//! What is kept for an agent across its tasks: recent steps, steps in flight and approvals.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use chrono::TimeDelta;

use super::{Change, StoredStep, TaskKey};
use crate::model::{Approval, Error, Kind, StepType, Time, Unreported};
use crate::policy::Plans;
use crate::rules::{Cells, Seen};

/// The newest steps are kept even if no policy counts them, so that one added later, or one on
/// another replica, sees the recent past.
pub(crate) const SPARE_STEPS: usize = 1024;
pub(crate) const SPARE_BYTES: usize = 512 << 10;
pub(crate) const SPARE_AGE: TimeDelta = TimeDelta::hours(1);
/// How long after its expiry an approval can still be looked up.
pub(crate) const APPROVAL_GRACE: TimeDelta = TimeDelta::minutes(5);

/// A recorded step, without its output.
#[derive(Clone)]
struct Entry {
    step: StoredStep,
    at: Time,
}

#[derive(Clone, Default)]
pub(crate) struct AgentState {
    /// Recorded steps by serial: `counted` has those in a policy's window, `spare` the newest of the rest.
    counted: BTreeMap<u64, Entry>,
    spare: BTreeMap<u64, Entry>,
    /// When each of `counted` stops counting, and its serial.
    due: BTreeSet<(Time, u64)>,
    /// The size of `spare`.
    spare_bytes: usize,
    /// The size of everything else.
    needed_bytes: usize,
    held: BTreeMap<u64, StoredStep>,
    /// The serials in `held`, by task and action id.
    hold_serials: HashMap<(String, String), u64>,
    approvals: Vec<Approval>,
    /// Numbers entries and holds alike.
    last_serial: u64,
    /// The monitors that span tasks, which have seen everything up to `seen_serial`.
    cells: Cells,
    signature: u64,
    seen_serial: u64,
    /// How long those monitors count each type of step.
    windows: Vec<(StepType, TimeDelta)>,
}

impl AgentState {
    /// About what keeping an approval costs.
    pub fn approval_bytes(approval: &Approval) -> usize {
        4 * serde_json::to_vec(approval).map_or(0, |json| json.len())
    }

    pub fn approvals(&self) -> &[Approval] {
        &self.approvals
    }

    pub fn cells(&self) -> &Cells {
        &self.cells
    }

    /// What a store that is shared with other policy sets must keep for this one, after
    /// [`Self::catch_up`].
    pub(super) fn windows(&self) -> &[(StepType, TimeDelta)] {
        &self.windows
    }

    /// The name by which the monitors know a step in flight.
    pub fn hold_serial(&self, task: &str, action_id: &str) -> Option<u64> {
        self.hold_serials.get(&(task.into(), action_id.into())).copied()
    }

    pub fn is_blank(&self) -> bool {
        self.counted.is_empty() && self.spare.is_empty() && self.held.is_empty() && self.approvals.is_empty()
    }

    /// About how much memory is taken by what may not be dropped.
    pub fn needed_bytes(&self) -> usize {
        self.needed_bytes + self.cells.bytes()
    }

    /// Approximate memory used by what may be dropped when space is short.
    pub fn spare_bytes(&self) -> usize {
        self.spare_bytes + if self.is_blank() { 0 } else { size_of::<Self>() + 256 }
    }

    pub fn apply(&mut self, task: &str, change: &Change) -> Result<(), Error> {
        match change {
            Change::Record { step, counts_until } => {
                let header = step.header()?;
                if let Some(action_id) = &header.action_id {
                    self.release(task, action_id);
                }
                self.last_serial += 1;
                let (serial, entry) =
                    (self.last_serial, Entry { step: step.without_output(), at: header.at });
                match *counts_until {
                    Some(until) => {
                        self.needed_bytes += entry.step.size();
                        self.counted.insert(serial, entry);
                        self.due.insert((until, serial));
                    }
                    None => self.keep_spare(serial, entry),
                }
                self.trim(header.at, SPARE_BYTES);
            }
            Change::Hold(step) => {
                let action_id = step.header()?.action_id.unwrap_or_default().into_owned();
                let serial = self.reserve(step);
                self.hold_serials.insert((task.into(), action_id), serial);
            }
            Change::Release(action_id) => self.release(task, action_id),
            Change::Approval(approval) => {
                self.drop_approvals(|known| known.id == approval.id);
                self.needed_bytes += Self::approval_bytes(approval);
                self.approvals.push(approval.as_ref().clone());
            }
            Change::MarkIncomplete
            | Change::MarkMissing(_)
            | Change::Ancestor { .. }
            | Change::Inherit { .. }
            | Change::Adopt(_)
            | Change::Note(_)
            | Change::Register(_)
            | Change::End => {}
        }
        Ok(())
    }

    fn keep_spare(&mut self, serial: u64, entry: Entry) {
        self.spare_bytes += entry.step.size();
        self.spare.insert(serial, entry);
    }

    fn release(&mut self, task: &str, action_id: &str) {
        if !self.held.is_empty()
            && let Some(serial) = self.hold_serials.remove(&(task.into(), action_id.into()))
        {
            self.unreserve(serial);
        }
    }

    /// Counts a step as in flight, until [`Self::unreserve`] is given the serial.
    pub(super) fn reserve(&mut self, step: &StoredStep) -> u64 {
        self.last_serial += 1;
        self.held.insert(self.last_serial, step.without_output());
        self.last_serial
    }

    pub(super) fn unreserve(&mut self, serial: u64) {
        self.held.remove(&serial);
        self.cells.release(serial);
    }

    fn drop_approvals(&mut self, unwanted: impl Fn(&Approval) -> bool) {
        self.needed_bytes -= self
            .approvals
            .extract_if(.., |approval| unwanted(approval))
            .map(|a| Self::approval_bytes(&a))
            .sum::<usize>();
    }

    /// Drops what has outlived its use, and spare entries beyond `spare_bytes`.
    pub fn trim(&mut self, now: Time, spare_bytes: usize) {
        while self.due.first().is_some_and(|(until, _)| *until <= now)
            && let Some((_, serial)) = self.due.pop_first()
            && let Some(entry) = self.counted.remove(&serial)
        {
            self.needed_bytes -= entry.step.size();
            self.keep_spare(serial, entry);
        }
        while let Some((_, oldest)) = self.spare.first_key_value()
            && (self.spare.len() > SPARE_STEPS
                || self.spare_bytes > spare_bytes
                || now - oldest.at > SPARE_AGE)
            && let Some((_, entry)) = self.spare.pop_first()
        {
            self.spare_bytes -= entry.step.size();
        }
        self.cells.expire(now);
        self.drop_approvals(|approval| now - approval.expires_at > APPROVAL_GRACE);
    }

    /// Brings the monitors that span tasks up to date.
    pub fn catch_up(&mut self, plans: Plans<'_>, agent: &str, now: Time) -> Result<(), Error> {
        if self.signature != plans.agent_signature() {
            (self.signature, self.cells, self.seen_serial) = (plans.agent_signature(), Cells::default(), 0);
            self.windows =
                Kind::all().filter_map(|kind| Some((kind.step_type, plans.longest_window(kind)?))).collect();
            self.windows.dedup();
        }
        let seen = if self.signature == 0 { self.last_serial } else { self.seen_serial };
        let mut entries: Vec<_> =
            self.counted.range(seen + 1..).chain(self.spare.range(seen + 1..)).collect();
        entries.sort_by_key(|(serial, _)| **serial);
        let entries = entries.into_iter().map(|(_, entry)| (&entry.step, None));
        let holds = self.held.range(seen + 1..).map(|(&serial, step)| (step, Some(serial)));
        // Clear the signature meanwhile, so that a decoding error forces a rebuild next time.
        let signature = std::mem::take(&mut self.signature);
        for (stored, hold) in entries.chain(holds) {
            let (step, at) = stored.decode(TaskKey { agent, task: "" })?;
            if step.unreported != Some(Unreported::Blocked) {
                let seen = Seen { step: &step, position: 0, at, hold, is_in_flight: hold.is_some() };
                plans.observe_across_tasks(&seen, &mut self.cells);
            }
        }
        (self.signature, self.seen_serial) = (signature, self.last_serial);
        self.cells.expire(now);
        Ok(())
    }
}
