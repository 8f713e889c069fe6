//! Calls that have been answered but are not over: the server wants input, or runs them as an MCP
//! task. They stay held.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::message::ToolCall;
use crate::governed::Held;
use crate::model::Object;
use crate::model::json::{self, Style};

/// Well under a task's limit of steps in flight.
const MAX_AWAITING_INPUT: usize = 256;
const MAX_RUNNING_AS_TASKS: usize = 1_000;
/// After this many rounds a call is recorded, and its next round counts as a new call.
const MAX_ROUNDS: u32 = 16;
const INPUT_TIMEOUT: Duration = Duration::from_secs(600);
const UNKNOWN_TASK: &str = "Pathwarden does not know the call behind this task, and withholds its outcome.";
const CANCELLED_TASK: &str = "Pathwarden has recorded this task as cancelled, and withholds its outcome.";

/// A digest, so that text of any length takes little room in a table.
pub(super) type Key = [u8; 32];

fn key(parts: &[&[u8]]) -> Key {
    let add = |hash: Sha256, part: &&[u8]| hash.chain_update(part.len().to_le_bytes()).chain_update(part);
    parts.iter().fold(Sha256::new(), add).finalize().into()
}

fn call_key(task: &str, call: &ToolCall) -> Key {
    let mut arguments = String::new();
    json::write_object(&call.arguments, Style::Canonical, &mut arguments);
    key(&[task.as_bytes(), &[call.reads_resource.into()], call.name.as_bytes(), arguments.as_bytes()])
}

/// `scope` is the session or connection in which the server's task ids are unique. Without `task_id`,
/// the key matches no task.
pub(super) fn task_key(scope: &str, task_id: Option<&str>) -> Key {
    task_id.map_or_else(Key::default, |id| key(&[scope.as_bytes(), id.as_bytes()]))
}

pub(super) fn digest(bytes: &[u8]) -> Key {
    key(&[bytes])
}

fn round_key(call: &Key, request_state: Option<&str>) -> Key {
    key(&[call, request_state.unwrap_or_default().as_bytes()])
}

/// One sending of a call. After each `input_required` the client sends it again.
#[derive(Clone, Copy, Default)]
pub(super) struct Round {
    /// Identifies the call as the client wrote it.
    call: Key,
    /// From 1.
    number: u32,
    /// The client asked for it to be run as an MCP task.
    pub may_become_task: bool,
}

struct AsTask {
    key: Key,
    held: Arc<Held>,
    /// A recorded task is kept, because its result can be fetched again.
    recorded: Option<Recorded>,
}

enum Recorded {
    Cancelled,
    /// With the digest of the outcome.
    Finished(Key),
}

#[derive(Default)]
pub(super) struct DeferredCalls {
    /// Oldest first, each with the number of the round that was answered.
    awaiting_input: Mutex<VecDeque<(Key, Instant, u32, Held)>>,
    as_tasks: Mutex<VecDeque<AsTask>>,
}

impl DeferredCalls {
    /// Parks a call until the client sends input. Returns a call that is over a limit and must be recorded.
    pub fn await_input(&self, held: Held, round: Round, request_state: Option<&str>) -> Option<Held> {
        if round.number > MAX_ROUNDS {
            return Some(held);
        }
        let mut waiting = self.awaiting_input.lock();
        waiting.push_back((round_key(&round.call, request_state), Instant::now(), round.number, held));
        if waiting.len() > MAX_AWAITING_INPUT { waiting.pop_front().map(|(.., held)| held) } else { None }
    }

    /// Which round a call is, and the held call that it repeats: the same call in the same task, with
    /// the `requestState` that the server gave. One answer is good for one repeat.
    pub fn next_round(&self, task: &str, call: &ToolCall, params: &Object) -> (Round, Option<Held>) {
        let (call, state) = (call_key(task, call), params.get("requestState"));
        let earlier = state.or(params.get("inputResponses")).and_then(|_| {
            let key = round_key(&call, state.and_then(Value::as_str));
            let waiting = &mut *self.awaiting_input.lock();
            waiting.remove(waiting.iter().position(|(own, ..)| *own == key)?)
        });
        let (number, held) = earlier.map_or((1, None), |(.., number, held)| (number + 1, Some(held)));
        (Round { call, number, may_become_task: params.contains_key("task") }, held)
    }

    /// Tracks a call that runs as an MCP task. Returns any call that this evicts, which must be recorded.
    pub fn run_as_task(&self, key: Key, held: Held) -> Option<Arc<Held>> {
        let tasks = &mut self.as_tasks.lock();
        let oldest = || tasks.iter().position(|task| task.recorded.is_some()).unwrap_or(0);
        let same = tasks.iter().position(|task| task.key == key);
        let displaced =
            same.or((tasks.len() >= MAX_RUNNING_AS_TASKS).then(oldest)).and_then(|at| tasks.remove(at));
        tasks.push_back(AsTask { key, held: Arc::new(held), recorded: None });
        displaced.filter(|task| task.recorded.is_none()).map(|task| task.held)
    }

    /// The call to complete for an MCP task whose outcome has this digest, or why that is withheld.
    pub fn finish_task(&self, key: &Key, outcome: Key) -> Result<Arc<Held>, &'static str> {
        let tasks = &mut self.as_tasks.lock();
        let task = tasks.iter_mut().find(|task| task.key == *key).ok_or(UNKNOWN_TASK)?;
        match task.recorded {
            Some(Recorded::Cancelled) => return Err(CANCELLED_TASK),
            // Under the same action id a different outcome would count as a retry, and not be stored.
            Some(Recorded::Finished(old)) if old != outcome => {
                Arc::make_mut(&mut task.held).renew_action_id()
            }
            _ => {}
        }
        task.recorded = Some(Recorded::Finished(outcome));
        Ok(Arc::clone(&task.held))
    }

    /// Returns the call behind the task if that must be recorded now.
    pub fn cancel_task(&self, key: &Key) -> Option<Arc<Held>> {
        let tasks = &mut self.as_tasks.lock();
        let task = tasks.iter_mut().find(|task| task.key == *key && task.recorded.is_none())?;
        task.recorded = Some(Recorded::Cancelled);
        Some(Arc::clone(&task.held))
    }

    pub fn take_stale(&self) -> Vec<Held> {
        let waiting = &mut self.awaiting_input.lock();
        let stale = waiting.partition_point(|(_, since, ..)| since.elapsed() > INPUT_TIMEOUT);
        waiting.drain(..stale).map(|(.., held)| held).collect()
    }

    pub fn take_all(&self) -> Vec<Arc<Held>> {
        let (mut waiting, mut tasks) = (self.awaiting_input.lock(), self.as_tasks.lock());
        let unrecorded = tasks.drain(..).filter(|task| task.recorded.is_none()).map(|task| task.held);
        waiting.drain(..).map(|(.., held)| Arc::new(held)).chain(unrecorded).collect()
    }
}
