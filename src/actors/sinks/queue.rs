//! The way from the deciding path to a sender, bounded in count and in bytes.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{Message, Meters};

#[derive(Debug, Clone, Copy)]
pub(crate) struct QueueLimits {
    pub messages: usize,
    /// The message that crosses this limit is still accepted, so that no task is too long to be logged.
    pub bytes: usize,
}

struct Room {
    limits: QueueLimits,
    /// The messages and the bytes that permits stand for.
    taken: Mutex<(usize, usize)>,
    meters: Arc<Meters>,
}

impl Room {
    fn fits_one_more(&self, (messages, bytes): (usize, usize)) -> bool {
        messages < self.limits.messages && bytes < self.limits.bytes
    }
}

/// A message's share of the limits, held until it is delivered or spooled.
pub(super) struct Permit {
    room: Arc<Room>,
    bytes: usize,
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut taken = self.room.taken.lock();
        *taken = (taken.0 - 1, taken.1 - self.bytes);
        self.room.meters.remove_queued(1, self.bytes as u64);
    }
}

pub(super) struct Queue {
    /// Unbounded, because each message needs a `Permit`, and those are limited.
    sender: UnboundedSender<(Message, Permit)>,
    room: Arc<Room>,
}

pub(super) struct Inbox {
    pub messages: UnboundedReceiver<(Message, Permit)>,
    pub unfinished: Unfinished,
}

pub(super) struct Unfinished(Arc<Room>);

impl Unfinished {
    /// The messages that are in memory only.
    pub fn count(&self) -> usize {
        self.0.taken.lock().0
    }
}

impl Queue {
    pub fn new(limits: QueueLimits, meters: Arc<Meters>) -> (Self, Inbox) {
        let (sender, messages) = unbounded_channel();
        let room = Arc::new(Room { limits, taken: Mutex::default(), meters });
        (Self { sender, room: Arc::clone(&room) }, Inbox { messages, unfinished: Unfinished(room) })
    }

    /// Never waits. The ids are for the log, should the message be dropped.
    pub fn push(&self, agent_id: &str, task_id: Option<&str>, make: impl FnOnce() -> Message) {
        let meters = &self.room.meters;
        let has_room = self.room.fits_one_more(*self.room.taken.lock());
        let admitted = has_room.then(make).and_then(|message| Some((self.permit(message.size())?, message)));
        let (counter, why) = match admitted.map(|(permit, message)| self.sender.send((message, permit))) {
            Some(Ok(())) => return,
            Some(Err(_)) => (&meters.shutdown, "the service is stopping"),
            None => (&meters.queue_full, "the queue is full (--sink-queue-size, --sink-queue-bytes)"),
        };
        counter.inc();
        tracing::warn!(sink = meters.sink, agent_id, task_id, "dropped a message: {why}");
    }

    fn permit(&self, bytes: usize) -> Option<Permit> {
        let mut taken = self.room.taken.lock();
        self.room.fits_one_more(*taken).then(|| {
            *taken = (taken.0 + 1, taken.1 + bytes);
            self.room.meters.add_queued(1, bytes as u64);
            Permit { room: Arc::clone(&self.room), bytes }
        })
    }
}
