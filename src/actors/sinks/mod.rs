//! Delivers incidents and step logs.
//!
//! An observer puts a [`Message`] on a bounded [`Queue`]. The sink's [`Sender`] redacts it, keeps
//! it in the spool if there is one, and sends it to the [`Target`] until that takes it.

mod encoder;
mod file;
mod message;
mod meters;
mod queue;
mod retry;
mod sender;
mod shape;
mod spool;
mod target;

use std::sync::Arc;

use encoder::Encoder;
pub(crate) use encoder::Payloads;
use message::Message;
use meters::Meters;
use queue::Queue;
pub(crate) use queue::QueueLimits;
use sender::Sender;
pub(crate) use spool::SpoolDirectory;
pub(crate) use target::Target;

use super::Background;
use super::scrubber::Scrubber;
use super::telemetry::Metrics;
use crate::decider::{Call, Event, Observer, Subject};
use crate::model::{Action, Dialect, EvalResult};

/// Where a sink sends, and in which dialect it writes steps of either.
pub(crate) struct Destination {
    pub target: Target,
    pub dialect: Dialect,
}

/// What the two sinks have in common.
pub(crate) struct Sinks<'a> {
    pub background: &'a Background,
    pub metrics: &'a Metrics,
    pub scrubber: Arc<Scrubber>,
    pub payloads: Payloads,
    pub limits: QueueLimits,
    pub spool: Option<Arc<SpoolDirectory>>,
}

impl Sinks<'_> {
    pub fn incidents(&self, to: Destination) -> anyhow::Result<Arc<dyn Observer>> {
        Ok(Arc::new(Incidents { dialect: to.dialect, queue: self.start("incidents", to)? }))
    }

    pub fn steps(&self, to: Destination, of_swept_tasks: bool) -> anyhow::Result<Arc<dyn Observer>> {
        Ok(Arc::new(StepLog { queue: self.start("steps", to)?, of_swept_tasks }))
    }

    fn start(
        &self,
        name: &'static str,
        Destination { target, dialect }: Destination,
    ) -> anyhow::Result<Queue> {
        let meters = Arc::new(Meters::new(name, self.metrics));
        let spool = self.spool.as_ref().map(|directory| directory.spool(&meters)).transpose()?;
        let (queue, inbox) = Queue::new(self.limits, Arc::clone(&meters));
        let encoder = Encoder { scrubber: Arc::clone(&self.scrubber), payloads: self.payloads, dialect };
        self.background.spawn(|stop| Sender { target, encoder, spool, meters, stop }.run(inbox));
        Ok(queue)
    }
}

struct Incidents {
    queue: Queue,
    dialect: Dialect,
}

fn is_incident(call: &Call, result: &EvalResult) -> bool {
    // An approval that is still pending, or denied, had its incident when it was first asked for.
    let is_asked_again = || result.approval.as_ref().is_some_and(|asked| asked.requested_at != call.now);
    result.action != Action::Allow && !(result.blocked && is_asked_again())
}

impl Observer for Incidents {
    fn observe(&self, event: &Event<'_>) {
        let (call, set, step, context, result) = match *event {
            Event::Decided { call, set, subject: Subject::Step { step, .. }, context, result, .. }
            | Event::Recorded { call, set, step, context, result: Some(result), repeated: false, .. } => {
                (call, set, Some(step), context, result)
            }
            Event::Decided { call, set, context, result, .. } => (call, set, None, context, result),
            _ => return,
        };
        if is_incident(call, result) {
            let agent = step.map_or(context.agent_id.as_deref().unwrap_or_default(), |step| &step.agent_id);
            let task = step.map(|step| step.task_id.as_str());
            self.queue
                .push(agent, task, || Message::incident(self.dialect, set, agent, step, result, call.now));
        }
    }
}

struct StepLog {
    queue: Queue,
    of_swept_tasks: bool,
}

impl Observer for StepLog {
    fn observe(&self, event: &Event<'_>) {
        if let Event::Ended { call, set, key, steps, .. } = *event
            && !steps.is_empty()
            && (call.is_some() || self.of_swept_tasks)
        {
            self.queue.push(key.agent, Some(key.task), || Message::steps(set, key, steps));
        }
    }
}
