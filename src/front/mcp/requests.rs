//! The client's requests that have no answer yet, so that each answer is matched to its own. No I/O.

use std::collections::VecDeque;

use tokio_util::sync::CancellationToken;

use super::held::Held;
use super::message::Id;
use super::parked::Key;

const MAX_OPEN: usize = 4_096;
const MAX_UNREPLAYABLE: usize = 1_024;

/// Names one request, where its id may be used again.
pub(super) type Serial = u64;

pub(super) enum State {
    /// A call that the server has not got yet. The client's cancellation ends its wait.
    Judging(CancellationToken),
    Running {
        held: Box<Held>,
        may_become_task: bool,
    },
    /// `tasks/get`, or with `is_result`, `tasks/result`.
    AboutTask {
        key: Key,
        is_result: bool,
    },
    /// A call that is recorded without its result, which the client therefore must not see.
    Abandoned,
    Other,
}

impl State {
    pub fn awaits_answer(&self) -> bool {
        !matches!(self, Self::Abandoned)
    }
}

pub(super) struct Request {
    pub serial: Serial,
    pub id: Id,
    pub state: State,
    exact: String,
    loose: String,
    is_call: bool,
}

#[derive(Default)]
pub(super) struct Requests {
    /// Oldest first.
    open: VecDeque<Request>,
    last_serial: Serial,
    /// The loose ids of answers that the client did not get as the server wrote them.
    unreplayable: VecDeque<String>,
    /// An answer that matches nothing may now be one that must not pass.
    pub has_forgotten: bool,
}

impl Requests {
    /// An error says why the request's answer could be taken for another's.
    pub fn open(&mut self, id: &Id, state: State) -> Result<Serial, &'static str> {
        let (exact, loose, is_call) = (id.exact(), id.loose(), matches!(state, State::Judging(_)));
        let clashes = |other: &Request| match (&state, &other.state) {
            (State::Other, State::Other) => false,
            // Whichever way a server rounds their ids, both results are recorded and redacted.
            _ if is_call && other.is_call => other.exact == exact,
            _ => other.loose == loose,
        };
        if self.open.iter().any(clashes) {
            return Err("its id belongs to a request that has not been answered");
        }
        if self.open.len() >= MAX_OPEN {
            let is_spare = |one: &Request| !matches!(one.state, State::Judging(_) | State::Running { .. });
            let spare = self.open.iter().position(is_spare).ok_or("too many calls are under way")?;
            self.has_forgotten |=
                self.open.remove(spare).is_some_and(|one| !matches!(one.state, State::Other));
        }
        self.last_serial += 1;
        self.open.push_back(Request {
            serial: self.last_serial,
            id: id.clone(),
            state,
            exact,
            loose,
            is_call,
        });
        Ok(self.last_serial)
    }

    fn place(&self, serial: Serial) -> Option<usize> {
        self.open.binary_search_by_key(&serial, |one| one.serial).ok()
    }

    pub fn state(&mut self, serial: Serial) -> Option<&mut State> {
        self.place(serial).and_then(|at| self.open.get_mut(at)).map(|one| &mut one.state)
    }

    pub fn close(&mut self, serial: Serial) -> Option<Request> {
        self.open.remove(self.place(serial)?)
    }

    /// Closes the request that an answer with this id is for.
    pub fn answer(&mut self, id: &Id) -> Option<Request> {
        let (exact, loose) = (id.exact(), id.loose());
        let sent = || self.open.iter().enumerate().filter(|(_, one)| !matches!(one.state, State::Judging(_)));
        let (at, _) = sent()
            .find(|(_, one)| one.exact == exact)
            .or_else(|| sent().find(|(_, one)| one.loose == loose))?;
        self.open.remove(at)
    }

    /// Returns the call if the server has it. Its id stays taken, because an answer may still come.
    pub fn cancel(&mut self, id: &Id) -> Option<Box<Held>> {
        let exact = id.exact();
        let request = self.open.iter_mut().find(|one| one.exact == exact)?;
        if let State::Judging(cancelled) = &request.state {
            cancelled.cancel();
        }
        request.abandon()
    }

    /// Gives up on every call that the server has, and returns them.
    pub fn abandon_running(&mut self) -> Vec<(Id, Box<Held>)> {
        self.open.iter_mut().filter_map(|one| Some((one.id.clone(), one.abandon()?))).collect()
    }

    pub fn has_running(&self) -> bool {
        self.open.iter().any(|one| matches!(one.state, State::Running { .. }))
    }

    pub fn awaits_answers(&self) -> bool {
        self.open.iter().any(|one| one.state.awaits_answer())
    }

    pub fn serials(&self) -> Vec<Serial> {
        self.open.iter().map(|one| one.serial).collect()
    }

    pub fn forbid_replay(&mut self, id: &Id) {
        if self.unreplayable.len() >= MAX_UNREPLAYABLE {
            self.has_forgotten |= self.unreplayable.pop_front().is_some();
        }
        self.unreplayable.push_back(id.loose());
    }

    pub fn may_replay(&self, id: &Id) -> bool {
        !self.unreplayable.contains(&id.loose())
    }
}

impl Request {
    fn abandon(&mut self) -> Option<Box<Held>> {
        match std::mem::replace(&mut self.state, State::Abandoned) {
            State::Running { held, .. } => Some(held),
            state => {
                self.state = state;
                None
            }
        }
    }
}
