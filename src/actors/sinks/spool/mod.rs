//! Keeps undelivered messages on disk. docs/sinks.md describes the format.

mod record;
mod segments;

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use parking_lot::Mutex;
use segments::Segments;
use tokio::sync::Notify;

use super::Meters;
use super::file::{self, create_private_directory};
use super::message::Payload;

const FORMAT: &str = "pathwarden spool 1";
/// A spool that could not be read is tried again after this, even if nothing is added.
const LOOK_AGAIN: Duration = Duration::from_secs(5);

/// The directory of all spools, which one process at a time may use.
pub(crate) struct SpoolDirectory {
    path: PathBuf,
    max_bytes: u64,
    /// The system unlocks it when the process ends, in whatever way.
    _lock: File,
}

fn private_file() -> OpenOptions {
    let mut options = file::private();
    options.read(true).write(true);
    options
}

/// Makes the directory's entries durable, on systems that support it.
fn sync_directory(path: &Path) {
    let _ = File::open(path).and_then(|directory| directory.sync_all());
}

impl SpoolDirectory {
    pub fn open(path: &Path, max_bytes: u64) -> anyhow::Result<Arc<Self>> {
        create_private_directory(path)?;
        let mut marker = private_file().create(true).open(path.join("format"))?;
        match marker.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!("another process is using it; give each its own"),
            Err(TryLockError::Error(error)) => return Err(error).context("it cannot be locked"),
        }
        let mut found = Vec::new();
        (&marker).take(100).read_to_end(&mut found)?;
        if found.is_empty() {
            marker.write_all(format!("{FORMAT}\n").as_bytes())?;
            marker.sync_all()?;
        } else if found.trim_ascii() != FORMAT.as_bytes() {
            bail!(
                "its format is {:?}, and this version reads {FORMAT:?}",
                String::from_utf8_lossy(&found).trim()
            );
        }
        Ok(Arc::new(Self { path: path.into(), max_bytes, _lock: marker }))
    }

    pub(super) fn spool(self: &Arc<Self>, meters: &Arc<Meters>) -> anyhow::Result<Spool> {
        let path = self.path.join(meters.sink);
        let segments = Segments::open(&path, self.max_bytes, Arc::clone(meters))
            .with_context(|| format!("cannot open the spool {} (--spool-dir)", path.display()))?;
        sync_directory(&self.path);
        let disk = Arc::new((Mutex::new(segments), Arc::clone(self)));
        Ok(Spool { disk, grown: Notify::new(), sink: meters.sink })
    }
}

/// One sink's spool. Its files are read and written off the threads that decide.
pub(super) struct Spool {
    /// The directory stays locked for as long as any work on it runs.
    disk: Arc<(Mutex<Segments>, Arc<SpoolDirectory>)>,
    grown: Notify,
    sink: &'static str,
}

impl Spool {
    /// An error is logged, and gives the default.
    async fn with<T: Default + Send + 'static>(
        &self,
        verb: &str,
        work: impl FnOnce(&mut Segments) -> io::Result<T> + Send + 'static,
    ) -> T {
        let disk = Arc::clone(&self.disk);
        let outcome = tokio::task::spawn_blocking(move || work(&mut disk.0.lock())).await;
        outcome.unwrap_or_else(|error| Err(io::Error::other(error))).unwrap_or_else(|error| {
            tracing::error!(sink = self.sink, "cannot {verb} the spool: {error}");
            T::default()
        })
    }

    /// Says how many of the payloads, from the first on, are now safe on disk.
    pub async fn append(&self, payloads: Vec<Payload>) -> usize {
        if payloads.is_empty() {
            return 0;
        }
        let count = self.with("add to", move |segments| segments.append(&payloads)).await;
        self.grown.notify_one();
        count
    }

    pub async fn first(&self) -> Option<Payload> {
        self.with("read", Segments::first).await
    }

    pub async fn worth_another_look(&self) {
        let _ = tokio::time::timeout(LOOK_AGAIN, self.grown.notified()).await;
    }

    pub async fn remove_first(&self) {
        self.with("update", Segments::remove_first).await;
    }

    /// Says whether there was another message to go first.
    pub async fn move_first_to_back(&self, first: Payload) -> bool {
        self.with("reorder", move |segments| segments.move_first_to_back(first)).await
    }

    /// Keeps a rejected payload for the operator, and says in which file.
    pub async fn set_aside(&self, payload: Payload) -> Option<String> {
        self.with("keep a rejected message in", move |segments| segments.set_aside(&payload).map(Some)).await
    }
}
