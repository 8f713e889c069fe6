//! The client's requests that have no answer yet, so that each answer is matched to its own. No I/O.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::deferred::{Key, Round};
use super::message::Id;
use crate::governed::Held;

const MAX_OPEN: usize = 4_096;
/// A request is kept at least this long, or a flood of others could free its id.
const ANSWER_TIME: Duration = Duration::from_secs(3600);
const MAX_REPLAYABLE: usize = 256;
/// How far behind the server a client can be when it resumes a stream.
const MAX_EVENTS_BEHIND: usize = 1_024;

/// Numbers the requests, since a client may use an id again.
pub(super) type Serial = u64;

pub(super) enum State {
    /// A call that the server has not got yet. The client's cancellation ends its wait.
    Judging(CancellationToken),
    /// A call that the server has got.
    Running(Box<Held>, Round),
    /// Its answer is a task's state, or with `is_result`, the task's outcome.
    AboutTask {
        key: Key,
        is_result: bool,
    },
    /// Settled without its answer, which may still come: its id stays taken, and the client must
    /// not see that answer.
    Abandoned,
    /// The client's `tools/list`. The first page is asked for without a cursor.
    Listing {
        is_first: bool,
    },
    /// The proxy's own request, whose answer goes here and not to the client.
    Own(oneshot::Sender<String>),
    Other,
}

impl State {
    pub fn awaits_answer(&self) -> bool {
        !matches!(self, Self::Abandoned | Self::Own(_))
    }

    /// Whether its answer passes unjudged.
    pub fn is_plain(&self) -> bool {
        matches!(self, Self::Listing { .. } | Self::Other)
    }
}

struct Request {
    serial: Serial,
    id: Id,
    state: State,
    opened: Instant,
    /// The forms of `id` that are compared: see [`Id::exact`] and the methods after it.
    exact: String,
    loose: String,
    truncated: String,
    /// Digests of the latest event ids of the stream on which its answer is due.
    events: VecDeque<Key>,
}

impl Request {
    fn is_sent(&self) -> bool {
        !matches!(self.state, State::Judging(_))
    }
}

#[derive(Default)]
pub(super) struct Requests {
    /// Oldest first.
    open: VecDeque<Request>,
    last_serial: Serial,
    /// Digests of the latest answers that the client got as the server wrote them.
    replayable: VecDeque<Key>,
    /// The client has sent a call, or asked about a task.
    pub has_called: bool,
    /// The client has sent a response.
    pub has_responded: bool,
}

impl Requests {
    /// Registers a request. Fails if its answer could be confused with that of another request.
    pub fn open(&mut self, id: &Id, state: State) -> Result<Serial, &'static str> {
        let (exact, loose, truncated) = (id.exact(), id.loose(), id.truncated());
        let clashes = |other: &Request| match state.is_plain() && other.state.is_plain() {
            true => false,
            false => other.loose == loose || other.truncated == loose || other.loose == truncated,
        };
        if self.open.iter().any(clashes) {
            return Err("its id belongs to a request that the server may still answer");
        }
        if self.open.len() >= MAX_OPEN {
            let is_evictable = |one: &Request| {
                !matches!(one.state, State::Judging(_) | State::Running(..))
                    && (!self.has_called || one.opened.elapsed() > ANSWER_TIME)
            };
            let oldest =
                self.open.iter().position(is_evictable).ok_or("too many requests have no answer yet")?;
            self.open.remove(oldest);
        }
        self.last_serial += 1;
        let (serial, id, opened, events) = (self.last_serial, id.clone(), Instant::now(), VecDeque::new());
        self.open.push_back(Request { serial, id, state, opened, exact, loose, truncated, events });
        Ok(serial)
    }

    fn index_of(&self, serial: Serial) -> Option<usize> {
        self.open.binary_search_by_key(&serial, |one| one.serial).ok()
    }

    fn get(&mut self, serial: Serial) -> Option<&mut Request> {
        self.index_of(serial).and_then(|at| self.open.get_mut(at))
    }

    pub fn state(&mut self, serial: Serial) -> Option<&mut State> {
        self.get(serial).map(|one| &mut one.state)
    }

    /// Frees the request's id.
    pub fn close(&mut self, serial: Serial) -> Option<(Id, State)> {
        self.open.remove(self.index_of(serial)?).map(|one| (one.id, one.state))
    }

    /// As `close`, but the id stays taken if the server has the request.
    pub fn abandon(&mut self, serial: Serial) -> Option<(Id, State)> {
        let Some(one) = self.get(serial).filter(|one| one.is_sent()) else { return self.close(serial) };
        Some((one.id.clone(), std::mem::replace(&mut one.state, State::Abandoned)))
    }

    /// The request that an answer with this id is for.
    pub fn find(&self, id: &Id, among: Option<&[Serial]>) -> Option<Serial> {
        let (exact, loose) = (id.exact(), id.loose());
        let is_eligible = |one: &&Request| one.is_sent() && among.is_none_or(|all| all.contains(&one.serial));
        let alike = || self.open.iter().filter(|one| one.loose == loose).filter(is_eligible);
        alike().find(|one| one.exact == exact).or_else(|| alike().next()).map(|one| one.serial)
    }

    /// Settles the request that an answer with this id is for. An `ambiguous` error may instead reject
    /// a response of the client's with the same id. The true answer may then follow, so the id stays taken.
    pub fn answer(&mut self, id: &Id, among: Option<&[Serial]>, ambiguous: bool) -> Option<(Id, State)> {
        let serial = self.find(id, among)?;
        if ambiguous && self.has_responded { self.abandon(serial) } else { self.close(serial) }
    }

    /// Returns the call if the server has it.
    pub fn cancel(&mut self, id: &Id) -> Option<Box<Held>> {
        let exact = id.exact();
        let request = self.open.iter_mut().find(|one| one.exact == exact)?;
        if let State::Judging(cancelled) = &request.state {
            cancelled.cancel();
        }
        match std::mem::replace(&mut request.state, State::Abandoned) {
            State::Running(held, _) => Some(held),
            state => {
                request.state = state;
                None
            }
        }
    }

    pub fn awaits_answers(&self) -> bool {
        self.open.iter().any(|one| one.state.awaits_answer())
    }

    fn serials_of(&self, is_wanted: impl Fn(&Request) -> bool) -> Vec<Serial> {
        self.open.iter().filter(|one| is_wanted(one)).map(|one| one.serial).collect()
    }

    pub fn serials(&self) -> Vec<Serial> {
        self.serials_of(|_| true)
    }

    pub fn sent(&self) -> Vec<Serial> {
        self.serials_of(Request::is_sent)
    }

    /// Notes an event of the stream on which the answers to these requests are due.
    pub fn note_event(&mut self, due: &[Serial], event: Key) {
        for &serial in due {
            if let Some(request) = self.get(serial) {
                push_latest(&mut request.events, event, MAX_EVENTS_BEHIND / due.len());
            }
        }
    }

    /// The requests whose answers are due on the stream that is resumed after this event.
    pub fn due_after(&self, event: &Key) -> Vec<Serial> {
        self.serials_of(|one| one.events.contains(event))
    }

    pub fn allow_replay(&mut self, answer: Key) {
        push_latest(&mut self.replayable, answer, MAX_REPLAYABLE);
    }

    pub fn may_replay(&self, answer: &Key) -> bool {
        self.replayable.contains(answer)
    }
}

fn push_latest(latest: &mut VecDeque<Key>, key: Key, most: usize) {
    if latest.len() >= most {
        latest.pop_front();
    }
    latest.push_back(key);
}
