//! Writes the audit log. The deciding path only copies each event into a queue; a thread of its
//! own redacts, seals and writes, so that a stalled disk holds up nothing else.

mod entry;
mod flusher;
mod queue;

use std::sync::Arc;

use entry::Entry;
use flusher::Flusher;
pub(crate) use queue::OnFull;
use queue::Queue;

use super::Background;
use super::scrubber::Scrubber;
use super::telemetry::Metrics;
use crate::audit::{Key, Kind, Record, Scoring, Writer};
use crate::decider::{Event, Observer};
use crate::model::Error;

pub(crate) struct Settings {
    pub path: std::path::PathBuf,
    pub key: Key,
    pub on_full: OnFull,
    /// How many lines may wait for the disk.
    pub queue: usize,
    pub rotate_at: Option<u64>,
    pub scoring: Scoring,
}

pub(crate) struct AuditLog(Arc<Queue>);

impl AuditLog {
    pub fn start(
        settings: Settings,
        scrubber: Arc<Scrubber>,
        metrics: &Metrics,
        background: &Background,
    ) -> anyhow::Result<Self> {
        let (mut writer, resumed) = Writer::open(&settings.path, settings.key.clone())?;
        if resumed.torn_bytes > 0 {
            let reason = format!("a torn last line of {} bytes was cut off", resumed.torn_bytes);
            tracing::warn!("the audit log is recovered: {reason}");
            writer.append(Record::note(Kind::Recovered, Some(reason), None));
        }
        let reason = "the last run did not stop cleanly, so its last events may be missing";
        let mut start = Record::note(Kind::Start, resumed.was_interrupted.then(|| reason.into()), None);
        start.detail.scoring = Some(settings.scoring.clone());
        writer.append(start);

        let queue = Arc::new(Queue::new(settings.queue, settings.on_full, metrics));
        let mut flusher = Flusher::new(writer, Arc::clone(&queue), scrubber, settings, metrics);
        // A disk that is full already must refuse the very first call.
        flusher.try_flush();
        let (done, finished) = tokio::sync::oneshot::channel::<()>();
        let runtime = tokio::runtime::Handle::current();
        std::thread::Builder::new().name("audit".into()).spawn(move || {
            flusher.run(&runtime);
            drop(done);
        })?;
        let closing = Arc::clone(&queue);
        background.spawn(|stop| async move {
            stop.cancelled().await;
            closing.close();
            let _ = finished.await;
        });
        Ok(Self(queue))
    }
}

impl Observer for AuditLog {
    fn admit(&self) -> Result<(), Error> {
        self.0.admit()
    }

    fn admit_record(&self) -> Result<(), Error> {
        self.0.admit_record()
    }

    fn observe(&self, event: &Event<'_>) {
        match event {
            Event::Refused { .. } => self.0.push_refusal(|| Entry::of(event)),
            _ => self.0.push(Entry::of(event)),
        }
    }
}
