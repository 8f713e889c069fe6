//! Calls that have been answered but are not over: the server wants input, or runs them as an MCP
//! task. They stay held.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::held::Held;
use super::message::ToolCall;
use crate::model::Object;
use crate::model::json::{self, Style};

/// Well under a task's limit of steps in flight.
const MAX_AWAITING_INPUT: usize = 256;
const MAX_RUNNING_AS_TASKS: usize = 1_000;
/// A call that goes on for more rounds than this counts again.
const MAX_ROUNDS: u32 = 16;
const INPUT_PATIENCE: Duration = Duration::from_secs(600);

pub(super) type Key = [u8; 32];

fn key(parts: &[&[u8]]) -> Key {
    let add = |hash: Sha256, part: &&[u8]| hash.chain_update(part.len().to_le_bytes()).chain_update(part);
    parts.iter().fold(Sha256::new(), add).finalize().into()
}

pub(super) fn call_key(task: &str, call: &ToolCall) -> Key {
    let mut arguments = String::new();
    json::write_object(&call.arguments, Style::Canonical, &mut arguments);
    key(&[task.as_bytes(), &[call.reads_resource.into()], call.name.as_bytes(), arguments.as_bytes()])
}

/// `scope` is the session or connection in which the server's task ids are unique. Without an id
/// it is the key of no task.
pub(super) fn task_key(scope: &str, task_id: Option<&str>) -> Key {
    task_id.map_or_else(Key::default, |id| key(&[scope.as_bytes(), id.as_bytes()]))
}

pub(super) fn digest(bytes: &[u8]) -> Key {
    key(&[bytes])
}

fn round_key(asked: &Key, request_state: Option<&str>) -> Key {
    key(&[asked, request_state.unwrap_or_default().as_bytes()])
}

struct AsTask {
    key: Key,
    held: Arc<Held>,
    /// It is kept afterwards, because its result can be fetched again.
    recorded: Option<Recorded>,
}

enum Recorded {
    Cancelled,
    /// With the digest of the outcome.
    Finished(Key),
}

pub(super) enum Lookup {
    Found(Arc<Held>),
    Cancelled,
    Unknown,
}

#[derive(Default)]
pub(super) struct Parked(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    awaiting_input: VecDeque<(Key, Instant, Held)>,
    as_tasks: VecDeque<AsTask>,
}

impl Parked {
    /// Returns a call that can wait no longer, and must be recorded now.
    pub fn await_input(&self, mut held: Held, request_state: Option<&str>) -> Option<Held> {
        held.rounds += 1;
        if held.rounds > MAX_ROUNDS {
            return Some(held);
        }
        let waiting = &mut self.0.lock().awaiting_input;
        waiting.push_back((round_key(&held.asked, request_state), Instant::now(), held));
        if waiting.len() > MAX_AWAITING_INPUT { waiting.pop_front().map(|(.., held)| held) } else { None }
    }

    /// The call that `params` repeats: the same call in the same task, with the state that the
    /// server gave. One answer is good for one repeat.
    pub fn take_repeated(&self, asked: &Key, params: &Object) -> Option<Held> {
        params.get("requestState").or(params.get("inputResponses"))?;
        let key = round_key(asked, params.get("requestState").and_then(Value::as_str));
        let waiting = &mut self.0.lock().awaiting_input;
        waiting.remove(waiting.iter().position(|(own, ..)| *own == key)?).map(|(.., held)| held)
    }

    /// Returns a call that had to make room, and must be recorded now.
    pub fn run_as_task(&self, key: Key, held: Held) -> Option<Arc<Held>> {
        let tasks = &mut self.0.lock().as_tasks;
        let oldest = || tasks.iter().position(|task| task.recorded.is_some()).unwrap_or(0);
        let same = tasks.iter().position(|task| task.key == key);
        let displaced =
            same.or((tasks.len() >= MAX_RUNNING_AS_TASKS).then(oldest)).and_then(|at| tasks.remove(at));
        tasks.push_back(AsTask { key, held: Arc::new(held), recorded: None });
        displaced.filter(|task| task.recorded.is_none()).map(|task| task.held)
    }

    /// The call behind an MCP task that has ended with the outcome of this digest. The caller records it.
    pub fn finish_task(&self, key: &Key, outcome: Key) -> Lookup {
        let tasks = &mut self.0.lock().as_tasks;
        let Some(task) = tasks.iter_mut().find(|task| task.key == *key) else { return Lookup::Unknown };
        match task.recorded {
            Some(Recorded::Cancelled) => return Lookup::Cancelled,
            // Under the same action id it would count as a retry, and not be stored.
            Some(Recorded::Finished(earlier)) if earlier != outcome => task.held = Arc::new(task.held.anew()),
            _ => {}
        }
        task.recorded = Some(Recorded::Finished(outcome));
        Lookup::Found(Arc::clone(&task.held))
    }

    /// Returns the call behind the task if that must be recorded now.
    pub fn cancel_task(&self, key: &Key) -> Option<Arc<Held>> {
        let tasks = &mut self.0.lock().as_tasks;
        let task = tasks.iter_mut().find(|task| task.key == *key && task.recorded.is_none())?;
        task.recorded = Some(Recorded::Cancelled);
        Some(Arc::clone(&task.held))
    }

    pub fn take_stale(&self) -> Vec<Held> {
        let waiting = &mut self.0.lock().awaiting_input;
        let stale = waiting.partition_point(|(_, since, _)| since.elapsed() > INPUT_PATIENCE);
        waiting.drain(..stale).map(|(.., held)| held).collect()
    }

    pub fn take_all(&self) -> Vec<Arc<Held>> {
        let Tables { awaiting_input, as_tasks } = std::mem::take(&mut *self.0.lock());
        let unrecorded = as_tasks.into_iter().filter(|task| task.recorded.is_none()).map(|task| task.held);
        awaiting_input.into_iter().map(|(.., held)| Arc::new(held)).chain(unrecorded).collect()
    }
}
