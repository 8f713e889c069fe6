//! Writes log lines without making their author wait for a reader.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

const MAX_WAITING_BYTES: usize = 4 << 20;
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

pub(super) fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Relaxed)
}

#[derive(Default)]
struct Waiting {
    lines: Vec<u8>,
    is_writing: bool,
}

#[derive(Default)]
pub(super) struct Stderr {
    /// A file has no reader to wait for, so its lines need no thread, and a crash loses none.
    is_file: bool,
    waiting: Mutex<Waiting>,
    changed: Condvar,
}

#[cfg(unix)]
fn is_file() -> bool {
    use std::os::fd::AsFd;
    let metadata =
        io::stderr().as_fd().try_clone_to_owned().and_then(|own| std::fs::File::from(own).metadata());
    metadata.is_ok_and(|metadata| metadata.is_file())
}

#[cfg(not(unix))]
fn is_file() -> bool {
    false
}

impl Stderr {
    pub fn start() -> io::Result<Arc<Self>> {
        let stderr = Arc::new(Self { is_file: is_file(), ..Self::default() });
        if !stderr.is_file {
            let shared = Arc::clone(&stderr);
            std::thread::Builder::new().name("log".into()).spawn(move || shared.keep_writing())?;
        }
        Ok(stderr)
    }

    pub fn write_line(&self, mut line: String) {
        line.push('\n');
        if self.is_file {
            let _ = io::stderr().write_all(line.as_bytes());
            return;
        }
        let mut waiting = self.waiting.lock();
        if waiting.lines.len() >= MAX_WAITING_BYTES {
            DROPPED_LINES.fetch_add(1, Relaxed);
            return;
        }
        waiting.lines.extend_from_slice(line.as_bytes());
        self.changed.notify_all();
    }

    pub fn flush(&self) {
        let is_busy = |waiting: &mut Waiting| waiting.is_writing || !waiting.lines.is_empty();
        self.changed.wait_while_for(&mut self.waiting.lock(), is_busy, FLUSH_PATIENCE);
    }

    fn keep_writing(&self) {
        let mut waiting = self.waiting.lock();
        loop {
            self.changed.wait_while(&mut waiting, |waiting| waiting.lines.is_empty());
            let lines = std::mem::take(&mut waiting.lines);
            waiting.is_writing = true;
            let _ = MutexGuard::unlocked(&mut waiting, || write_patiently(&mut io::stderr().lock(), &lines));
            waiting.is_writing = false;
            self.changed.notify_all();
        }
    }
}

/// Writes and flushes all of `bytes`, even to a pipe that the parent process made non-blocking.
pub(crate) fn write_patiently(out: &mut impl Write, mut bytes: &[u8]) -> io::Result<()> {
    loop {
        let written = if bytes.is_empty() { out.flush().map(|()| None) } else { out.write(bytes).map(Some) };
        match written {
            Ok(None) => return Ok(()),
            Ok(Some(0)) => return Err(ErrorKind::WriteZero.into()),
            Ok(Some(count)) => bytes = bytes.get(count..).unwrap_or_default(),
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(error) => return Err(error),
        }
    }
}
