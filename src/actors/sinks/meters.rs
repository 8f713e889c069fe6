//! One sink's metrics.

use crate::actors::telemetry::{Counter, Gauge, Metrics};

pub(super) struct Meters {
    pub sink: &'static str,
    queued: Gauge,
    queued_bytes: Gauge,
    pub delivered: Counter,
    pub failures: Counter,
    pub queue_full: Counter,
    pub rejected: Counter,
    pub damaged: Counter,
    pub shutdown: Counter,
}

impl Meters {
    pub fn new(sink: &'static str, metrics: &Metrics) -> Self {
        let labels = [("sink", sink)];
        let dropped = |reason| {
            metrics.counter("sink_dropped", "Messages given up", &[("sink", sink), ("reason", reason)])
        };
        Self {
            sink,
            queued: metrics.gauge("sink_queued", "Messages not yet delivered", &labels),
            queued_bytes: metrics.gauge("sink_queued_bytes", "The size of those messages", &labels),
            delivered: metrics.counter("sink_delivered", "Messages delivered", &labels),
            failures: metrics.counter("sink_failures", "Attempts to deliver that failed", &labels),
            queue_full: dropped("queue_full"),
            rejected: dropped("rejected"),
            damaged: dropped("damaged"),
            shutdown: dropped("shutdown"),
        }
    }

    pub fn add_queued(&self, messages: u64, bytes: u64) {
        self.queued.inc_by(messages as i64);
        self.queued_bytes.inc_by(bytes as i64);
    }

    pub fn remove_queued(&self, messages: u64, bytes: u64) {
        self.queued.dec_by(messages as i64);
        self.queued_bytes.dec_by(bytes as i64);
    }
}
