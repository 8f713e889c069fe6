//! The lines that wait for the disk, and what happens when there are too many.
//!
//! | fill | then |
//! |---|---|
//! | a half | refused calls are only counted |
//! | the limit | calls are refused, or their lines dropped |
//! | twice | steps that have run are refused too |
//! | four times, and then some | even an admitted call's line is dropped, and counted |

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Entry;
use crate::actors::telemetry::{Counter, Gauge, Metrics};
use crate::audit::{Kind, Record};
use crate::model::{Error, named};

const MAX_BYTES: usize = 64 << 20;
/// Room for the calls under way, and for a sweep, however low the limit is set.
const HEADROOM_LINES: usize = 100_000;
const BATCH_BYTES: usize = 1 << 20;
/// Callers need no credentials to be refused, so they must not be able to fill the disk at will.
const REFUSALS_PER_SECOND: u32 = 100;
const SECOND: Duration = Duration::from_secs(1);

named! {
    /// What happens while the disk is full or slow.
    pub(crate) enum OnFull as "choice" {
        Refuse = "refuse",
        Drop = "drop",
    }
}

#[derive(Default)]
struct State {
    entries: VecDeque<Entry>,
    bytes: usize,
    /// Events dropped since the last entry.
    dropped: u64,
    /// When this second of refusals began, how many have a line, and how many have none.
    second: Option<Instant>,
    refusals: u32,
    unlisted: u64,
    is_failing: bool,
    closed_at: Option<Instant>,
}

impl State {
    fn add(&mut self, entry: Entry) {
        self.bytes += entry.bytes;
        self.entries.push_back(entry);
    }

    fn note(&mut self, kind: Kind, count: u64, what: &str) {
        if count > 0 {
            self.add(Record::note(kind, Some(format!("{count} {what}")), Some(count)).into());
        }
    }

    fn note_gap(&mut self) {
        let dropped = std::mem::take(&mut self.dropped);
        self.note(Kind::Gap, dropped, "events were dropped while the disk was full or slow");
    }
}

pub(super) struct Queue {
    state: Mutex<State>,
    news: Condvar,
    limit: usize,
    on_full: OnFull,
    dropped: Counter,
    waiting: Gauge,
    failing: Gauge,
}

impl Queue {
    pub fn new(limit: usize, on_full: OnFull, metrics: &Metrics) -> Self {
        Self {
            state: Mutex::default(),
            news: Condvar::new(),
            limit,
            on_full,
            dropped: metrics.counter("audit_dropped", "Events that the audit log has no line for", &[]),
            waiting: metrics.gauge("audit_queued", "Audit lines that wait for the disk", &[]),
            failing: metrics.gauge("audit_failing", "1 while the audit log cannot be written", &[]),
        }
    }

    fn is_past(&self, state: &State, times: usize, headroom: usize) -> bool {
        state.entries.len() >= self.limit.saturating_mul(times).saturating_add(headroom)
            || state.bytes >= MAX_BYTES * times
    }

    fn refuse_if(&self, is_full: impl FnOnce(&State) -> bool) -> Result<(), Error> {
        if self.on_full == OnFull::Drop {
            return Ok(());
        }
        let state = self.state.lock();
        let cause = match is_full(&state) {
            _ if state.closed_at.is_some() => "is closed",
            false => return Ok(()),
            true if state.is_failing => "cannot be written",
            true => "is too far behind",
        };
        Err(Error::Unavailable(format!(
            "the audit log {cause}, and no call goes unrecorded (--audit-on-full)"
        )))
    }

    pub fn admit(&self) -> Result<(), Error> {
        self.refuse_if(|state| state.is_failing || self.is_past(state, 1, 0))
    }

    /// Admits Records up to twice the limit, so that steps allowed before the queue filled still fit.
    pub fn admit_record(&self) -> Result<(), Error> {
        self.refuse_if(|state| self.is_past(state, 2, 0))
    }

    pub fn push(&self, entry: Entry) {
        let mut state = self.state.lock();
        let is_full = match self.on_full {
            OnFull::Drop if entry.record.summary.event != Kind::Policies => self.is_past(&state, 1, 0),
            _ => self.is_past(&state, 4, HEADROOM_LINES),
        };
        if is_full {
            state.dropped += 1;
            self.dropped.inc();
        } else {
            self.enqueue(&mut state, entry);
        }
    }

    pub fn push_refusal(&self, entry: impl FnOnce() -> Entry) {
        let mut state = self.state.lock();
        state.second.get_or_insert_with(Instant::now);
        let is_crowded = state.entries.len() > self.limit / 2 || state.bytes > MAX_BYTES / 2;
        if is_crowded || state.refusals >= REFUSALS_PER_SECOND {
            state.unlisted += 1;
        } else {
            state.refusals += 1;
            self.enqueue(&mut state, entry());
        }
    }

    fn enqueue(&self, state: &mut State, entry: Entry) {
        state.note_gap();
        state.add(entry);
        self.waiting.set(state.entries.len() as i64);
        self.news.notify_one();
    }

    /// The next entries, or none after `patience`. `None` once the queue is closed and empty.
    pub fn take(&self, patience: Duration) -> Option<Vec<Entry>> {
        let mut state = self.state.lock();
        if state.entries.is_empty() && state.dropped == 0 && state.closed_at.is_none() {
            self.news.wait_for(&mut state, patience);
        }
        if state.entries.is_empty() {
            state.note_gap();
        }
        let is_closed = state.closed_at.is_some();
        if state.second.take_if(|began| is_closed || began.elapsed() >= SECOND).is_some() {
            let unlisted = std::mem::take(&mut state.unlisted);
            state.refusals = 0;
            state.note(Kind::Refused, unlisted, "more calls were refused than have a line of their own");
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(entry) = state.entries.pop_front()
        {
            bytes += entry.bytes;
            batch.push(entry);
        }
        state.bytes -= bytes;
        self.waiting.set(state.entries.len() as i64);
        (!is_closed || !batch.is_empty()).then_some(batch)
    }

    /// Returns whether the state changed.
    pub fn set_failing(&self, is_failing: bool) -> bool {
        let was_failing = std::mem::replace(&mut self.state.lock().is_failing, is_failing);
        self.failing.set(is_failing.into());
        was_failing != is_failing
    }

    pub fn close(&self) {
        self.state.lock().closed_at.get_or_insert_with(Instant::now);
        self.news.notify_one();
    }

    pub fn has_been_closed_for(&self, time: Duration) -> bool {
        self.state.lock().closed_at.is_some_and(|closed_at| closed_at.elapsed() >= time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(kind: Kind) -> Entry {
        Record::note(kind, None, None).into()
    }

    fn drain(queue: &Queue) -> Vec<(Kind, Option<u64>)> {
        queue.close();
        let entries = std::iter::from_fn(|| queue.take(Duration::ZERO)).flatten();
        entries.map(|entry| (entry.record.summary.event, entry.record.summary.count)).collect()
    }

    #[test]
    fn a_step_that_has_run_is_refused_last_and_an_admitted_call_is_never_dropped() {
        let queue = Queue::new(2, OnFull::Refuse, &Metrics::default());
        let mut admitted = Vec::new();
        for _ in 0..20 {
            admitted.push((queue.admit().is_ok(), queue.admit_record().is_ok()));
            queue.push(entry(Kind::Step));
        }
        assert_eq!(admitted[..5], [(true, true), (true, true), (false, true), (false, true), (false, false)]);
        assert_eq!(drain(&queue), [(Kind::Step, None); 20]);
    }

    #[test]
    fn large_lines_fill_the_queue_too() {
        let queue = Queue::new(1000, OnFull::Refuse, &Metrics::default());
        let mut large = entry(Kind::Step);
        large.bytes = MAX_BYTES;
        queue.push(large);
        assert!(queue.admit().is_err());
    }

    #[test]
    fn a_gap_stands_where_the_events_were_dropped() {
        let queue = Queue::new(1, OnFull::Drop, &Metrics::default());
        [Kind::Step, Kind::Step, Kind::Step, Kind::Policies, Kind::Step]
            .into_iter()
            .for_each(|kind| queue.push(entry(kind)));
        let expected =
            [(Kind::Step, None), (Kind::Gap, Some(2)), (Kind::Policies, None), (Kind::Gap, Some(1))];
        assert_eq!(drain(&queue), expected);
    }

    #[test]
    fn a_flood_of_refusals_is_counted_and_refuses_nobody_else() {
        let queue = Queue::new(1000, OnFull::Refuse, &Metrics::default());
        (0..5000).for_each(|_| queue.push_refusal(|| entry(Kind::Refused)));
        assert!(queue.admit().is_ok());
        let lines = drain(&queue);
        assert_eq!((lines.len(), lines[100]), (101, (Kind::Refused, Some(4900))));
    }
}
