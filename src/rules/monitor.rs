//! Monitors: the few bytes that a history rule keeps so that no decision has to scan the history.

use std::any::Any;
use std::marker::PhantomData;

use chrono::TimeDelta;
use sha2::{Digest, Sha256};

use super::selector::Selector;
use super::timeline::History;
use crate::model::field::Tense;
use crate::model::{Behavior, KindSet, Status, Time};

/// Names a monitor by what it watches. Equal monitors share an id across policies, and keep it
/// across policy sets.
pub(crate) type MonitorId = u64;

pub(super) fn id_of(description: &str) -> MonitorId {
    Sha256::digest(description).iter().take(8).fold(0, |id, &byte| id << 8 | u64::from(byte))
}

/// A step as a monitor is shown it.
pub(crate) struct Seen<'a> {
    pub step: &'a Behavior,
    /// Its place on the path, from 1. Zero for a monitor that spans tasks.
    pub position: u32,
    /// When the service took it, by the service's clock.
    pub at: Time,
    /// The step may never run, so it must grant nothing. For a monitor that spans tasks,
    /// [`State::release`] will name it by this number.
    pub hold: Option<u64>,
    pub is_in_flight: bool,
}

impl<'a> Seen<'a> {
    pub fn recorded(step: &'a Behavior, position: u32, at: Time) -> Self {
        Self { step, position, at, hold: None, is_in_flight: false }
    }

    pub fn status(&self) -> Status {
        if self.is_in_flight { Status::InFlight } else { self.step.status() }
    }
}

/// What one monitor remembers. It is cloned to try steps in flight, so large states must share
/// their structure.
pub(crate) trait State: Any + Send + Sync + CloneState {
    /// Memory beyond its own size, counted against the store's limit.
    fn heap_bytes(&self) -> usize {
        0
    }

    /// Forgets what has slid out of a time window. Called before each decision.
    fn expire(&mut self, _now: Time) {}

    /// A step that was seen with this hold is no longer in flight.
    fn release(&mut self, _hold: u64) {}
}

pub(crate) trait CloneState {
    fn clone_state(&self) -> Box<dyn State>;
}

impl<S: State + Clone> CloneState for S {
    fn clone_state(&self) -> Box<dyn State> {
        Box::new(self.clone())
    }
}

/// A condition's handle on its monitor's state.
pub(crate) struct Watch<S> {
    pub(super) id: MonitorId,
    /// See [`Span::Lineage`].
    pub(super) spans_lineage: bool,
    pub(super) state: PhantomData<fn() -> S>,
}

impl<S> Clone for Watch<S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S> Copy for Watch<S> {}

/// A monitor's state, made only when a step first matters to it.
pub(crate) struct Slot<'a, S> {
    pub(super) cells: &'a mut Cells,
    pub(super) watch: Watch<S>,
}

impl<S: State + Default> Slot<'_, S> {
    pub fn update(self, change: impl FnOnce(&mut S)) {
        let cells = &mut self.cells.0;
        let index = cells.binary_search_by_key(&self.watch.id, |(id, _)| *id).unwrap_or_else(|index| {
            cells.insert(index, (self.watch.id, Box::new(S::default())));
            index
        });
        // The id is derived from the state's type, so the cast cannot miss.
        if let Some(state) =
            cells.get_mut(index).and_then(|(_, cell)| (cell.as_mut() as &mut dyn Any).downcast_mut())
        {
            change(state);
        }
    }
}

type Observe = Box<dyn Fn(&Seen<'_>, &mut Cells) + Send + Sync>;

/// The steps that one state of a monitor covers.
#[derive(Clone)]
pub(crate) enum Span {
    /// One task's own. For a subtask, the condition puts the states of several tasks together.
    Task,
    /// A subtask's inherited steps and then its own, for states that cannot be put together. Each
    /// new inherited step then costs a replay of the subtask.
    Lineage,
    /// The steps of all of an agent's tasks that `counted` picks, each for the length of `window`.
    Agent { counted: Selector, tense: Tense, window: TimeDelta },
}

/// Advances one state by one step.
pub(crate) struct Monitor {
    pub id: MonitorId,
    /// The only kinds of step that can change it.
    pub kinds: KindSet,
    pub span: Span,
    pub history: History,
    pub(super) observe: Observe,
}

impl Monitor {
    pub fn observe(&self, seen: &Seen<'_>, cells: &mut Cells) {
        if !matches!(self.span, Span::Agent { .. }) || self.window_for(seen.step).is_some() {
            (self.observe)(seen, cells);
        }
    }

    /// For a monitor that spans an agent's tasks: the longest that it counts any step.
    pub fn window(&self) -> Option<TimeDelta> {
        if let Span::Agent { window, .. } = self.span { Some(window) } else { None }
    }

    /// How long it counts this step across tasks, if it does.
    pub fn window_for(&self, step: &Behavior) -> Option<TimeDelta> {
        let Span::Agent { counted, tense, window } = &self.span else { return None };
        counted.matches(step, *tense).then_some(*window)
    }
}

/// The states of all monitors for one task or one agent, sorted by id. A monitor that no step has
/// touched takes no room.
#[derive(Default)]
pub(crate) struct Cells(Vec<(MonitorId, Box<dyn State>)>);

impl Clone for Cells {
    fn clone(&self) -> Self {
        Self(self.0.iter().map(|(id, state)| (*id, state.clone_state())).collect())
    }
}

impl Cells {
    pub const EMPTY: &'static Self = &Self(Vec::new());

    #[inline]
    pub fn get<S: State>(&self, watch: Watch<S>) -> Option<&S> {
        let index = self.0.binary_search_by_key(&watch.id, |(id, _)| *id).ok()?;
        (self.0.get(index)?.1.as_ref() as &dyn Any).downcast_ref()
    }

    pub fn expire(&mut self, now: Time) {
        self.0.iter_mut().for_each(|(_, state)| state.expire(now));
    }

    pub fn release(&mut self, hold: u64) {
        self.0.iter_mut().for_each(|(_, state)| state.release(hold));
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(_, state)| 32 + size_of_val(state.as_ref()) + state.heap_bytes()).sum()
    }
}

/// How many steps matched a selector, and the positions of the first and the newest.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub count: u32,
    pub first: u32,
    pub last: u32,
}

impl State for Tally {}

impl Tally {
    pub fn add(&mut self, position: u32) {
        if self.count == 0 {
            self.first = position;
        }
        self.count = self.count.saturating_add(1);
        self.last = position;
    }

    /// Whether it has a step, and `other` has none that is newer.
    pub fn is_as_new_as(self, other: Self) -> bool {
        self.count > 0 && self.last >= other.last
    }

    /// Adds the tally of later steps, whose positions count from `start`.
    pub fn followed_by(self, (start, later): (u32, &Self)) -> Self {
        let first = if self.count == 0 { start + later.first } else { self.first };
        Self { count: self.count.saturating_add(later.count), first, last: start + later.last }
    }
}
