//! The loop that takes entries from the queue to the disk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::{Queue, Settings};
use crate::actors::scrubber::Scrubber;
use crate::actors::telemetry::{Counter, Metrics};
use crate::audit::{Fingerprint, Kind, Record, Writer};

/// Lets a few events gather, so that a busy service makes one write for many.
const GATHER: Duration = Duration::from_millis(1);
const RETRY: Duration = Duration::from_millis(200);
const SYNC_EVERY: Duration = Duration::from_secs(1);
/// How long a failing disk may hold up a shutdown.
const LAST_CHANCE: Duration = Duration::from_secs(3);

pub(super) struct Flusher {
    writer: Writer,
    queue: Arc<Queue>,
    scrubber: Arc<Scrubber>,
    settings: Settings,
    /// The set in force and its version, which each new file repeats so that it can stand alone.
    policies: (Option<Fingerprint>, Option<String>),
    unsynced_since: Option<Instant>,
    /// After a failure to start another file, when that was.
    stuck_since: Option<Instant>,
    lines: Counter,
}

impl Flusher {
    pub fn new(
        writer: Writer,
        queue: Arc<Queue>,
        scrubber: Arc<Scrubber>,
        settings: Settings,
        metrics: &Metrics,
    ) -> Self {
        let lines = metrics.counter("audit_lines", "Events written to the audit log", &[]);
        Self {
            writer,
            queue,
            scrubber,
            settings,
            policies: (None, None),
            unsynced_since: None,
            stuck_since: None,
            lines,
        }
    }

    pub fn run(mut self, runtime: &Handle) {
        match self.write_until_closed(runtime) {
            Some(()) => tracing::info!(head = %self.writer.head(), "the audit log is closed"),
            None => {
                tracing::error!("the audit log still cannot be written, and the lines that waited are lost")
            }
        }
    }

    /// `None`, here and below, means that the service stopped while the disk was failing.
    fn write_until_closed(&mut self, runtime: &Handle) -> Option<()> {
        while let Some(batch) = self.queue.take(RETRY) {
            self.change_file(Writer::follow);
            let count = batch.len() as u64;
            for entry in batch {
                let record = runtime.block_on(entry.redacted(&self.scrubber));
                self.append(record)?;
            }
            self.flush()?;
            self.lines.inc_by(count);
            if self.unsynced_since.take_if(|since| since.elapsed() >= SYNC_EVERY).is_some() {
                self.sync();
            }
            if count < 16 {
                std::thread::sleep(GATHER);
            }
        }
        self.change_file(Writer::follow);
        self.writer.append(Record::note(Kind::Stop, None, None));
        self.flush()?;
        self.sync();
        Some(())
    }

    fn append(&mut self, record: Record) -> Option<()> {
        if self.settings.rotate_at.is_some_and(|limit| self.writer.has_reached(limit)) {
            self.flush()?;
            self.change_file(|writer| writer.rotate().map(|()| true));
        }
        if record.summary.event == Kind::Policies {
            self.policies = (record.detail.policy_set.clone(), record.summary.policy_set_version.clone());
        }
        self.writer.append(record);
        Some(())
    }

    /// If no other file can be started, the lines go on into this one: that loses nothing.
    fn change_file(&mut self, change: impl FnOnce(&mut Writer) -> std::io::Result<bool>) {
        if self.stuck_since.is_some_and(|since| since.elapsed() < 25 * RETRY) {
            return;
        }
        match change(&mut self.writer) {
            Ok(false) => {}
            Ok(true) => {
                let mut record = Record::note(Kind::Rotated, None, None);
                record.detail.scoring = Some(self.settings.scoring.clone());
                (record.detail.policy_set, record.summary.policy_set_version) = self.policies.clone();
                self.writer.append(record);
            }
            Err(error) => {
                self.stuck_since = Some(Instant::now());
                tracing::error!(%error, "the audit log cannot start another file");
            }
        }
    }

    fn flush(&mut self) -> Option<()> {
        while !self.try_flush() {
            if self.queue.has_been_closed_for(LAST_CHANCE) {
                return None;
            }
            std::thread::sleep(RETRY);
            // Moving the file away is one way to make room.
            self.change_file(Writer::follow);
        }
        Some(())
    }

    /// Says whether nothing is left pending.
    pub fn try_flush(&mut self) -> bool {
        if self.writer.pending_bytes() == 0 {
            return true;
        }
        self.unsynced_since.get_or_insert_with(Instant::now);
        let outcome = self.writer.flush();
        if self.queue.set_failing(outcome.is_err()) {
            match &outcome {
                Ok(()) => tracing::info!("the audit log can be written again"),
                Err(error) => {
                    tracing::error!(%error, on_full = %self.settings.on_full, "the audit log cannot be written");
                }
            }
        }
        outcome.is_ok()
    }

    fn sync(&self) {
        if let Err(error) = self.writer.sync() {
            tracing::error!(%error, "the audit log cannot be synced, so its last lines may not be on the disk");
        }
    }
}

/// Should this thread ever die, calls are refused rather than queued for nobody.
impl Drop for Flusher {
    fn drop(&mut self) {
        self.queue.close();
    }
}
