//! Appends to the log, and carries its chain from file to file.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::chain::{Head, Key, SealedLine};
use super::lines::MAX_LINE_BYTES;
use super::resume::{Resumed, resume};
use super::{Detail, Record, same_file, text};
use crate::model::Object;
use crate::model::json::excerpt;
use crate::privacy::MASK;

pub(crate) struct Writer {
    path: PathBuf,
    file: File,
    /// `FILE.lock`, which keeps a second process out while the log is renamed, and remembers the
    /// head. A pipe or a device has none, and is only ever written to.
    lock: Option<File>,
    key: Key,
    head: Head,
    size: u64,
    /// Sealed lines that the file has not taken yet.
    pending: Vec<u8>,
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn open(path: &Path, append: bool) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o640);
    let file = options.read(true).write(true).append(append).create(true).truncate(false).open(path)?;
    // Elsewhere, a lock on the log itself would keep its readers out too.
    if file.metadata()?.is_file() && (cfg!(unix) || !append) {
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::other("another process writes to it; give each its own file")
            }
            TryLockError::Error(error) => error,
        })?;
    }
    Ok(file)
}

/// The lock file holds a sealed line that follows the head, so a head under another key is ignored.
fn remembered(lock: &File, key: &Key) -> io::Result<Head> {
    let mut bytes = Vec::new();
    lock.take(1024).read_to_end(&mut bytes)?;
    let sealed = bytes.split(|&byte| byte == b'\n').next().and_then(SealedLine::read);
    Ok(sealed.filter(|sealed| sealed.is_sealed_by(key)).map(|sealed| sealed.follows).unwrap_or_default())
}

impl Writer {
    pub fn open(path: &Path, key: Key) -> anyhow::Result<(Self, Resumed)> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let (file, mut path) = (open(path, true)?, path.to_owned());
        let (mut lock, mut resumed) = (None, Resumed::default());
        if file.metadata()?.is_file() {
            path = fs::canonicalize(path)?;
            let lock = lock.insert(open(&with_suffix(&path, ".lock"), false).context("its .lock file")?);
            resumed = resume(&path, &file, &key, remembered(lock, &key)?)
                .context("its chain cannot be continued (to start a new one, move its files elsewhere)")?;
        }
        let size = file.metadata()?.len();
        Ok((Self { path, file, lock, key, head: resumed.head, size, pending: Vec::new() }, resumed))
    }

    pub fn head(&self) -> Head {
        self.head
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending.len()
    }

    /// Whether the file, with what is pending, has reached `limit` and can be rotated.
    pub fn has_reached(&self, limit: u64) -> bool {
        self.lock.is_some() && self.size + self.pending.len() as u64 >= limit
    }

    /// Seals the record. [`Self::flush`] writes it.
    pub fn append(&mut self, mut record: Record) {
        let mut json = encode(&record);
        if json.len() > MAX_LINE_BYTES - 1024 {
            shrink(&mut record);
            json = encode(&record);
        }
        self.head = self.key.seal(self.head, &json, &mut self.pending);
    }

    /// After an error the file ends with a whole line, and the rest is still pending.
    pub fn flush(&mut self) -> io::Result<()> {
        let (mut done, mut outcome) = (0, Ok(()));
        while let Some(rest @ [_, ..]) = self.pending.get(done..).filter(|_| outcome.is_ok()) {
            match self.file.write(rest) {
                Ok(0) => outcome = Err(io::ErrorKind::WriteZero.into()),
                Ok(length) => done += length,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => outcome = Err(error),
            }
        }
        let written = self.pending.get(..done).unwrap_or_default();
        let whole = written.iter().rposition(|&byte| byte == b'\n').map_or(0, |place| place + 1);
        let cut = |file: &File| file.set_len(file.metadata()?.len().saturating_sub((done - whole) as u64));
        if whole < done && cut(&self.file).is_ok() {
            done = whole;
        }
        self.pending.drain(..done);
        self.size += done as u64;
        if outcome.is_ok() && done > 0 {
            self.remember_head();
        }
        outcome
    }

    /// Saves the head in the lock file. Errors are ignored, since a restart prefers the log's last line.
    fn remember_head(&mut self) {
        let Some(lock) = &mut self.lock else { return };
        let mut line = Vec::new();
        self.key.seal(self.head, r#"{"event":"lock"}"#, &mut line);
        let _ = lock.rewind().and_then(|()| lock.write_all(&line));
    }

    pub fn sync(&self) -> io::Result<()> {
        if self.lock.is_some() { self.file.sync_data() } else { Ok(()) }
    }

    /// Renames the file after the number of its last line, and starts another. Flush first.
    pub fn rotate(&mut self) -> io::Result<()> {
        let target = with_suffix(&self.path, &format!(".{:012}", self.head.seq));
        if target.try_exists()? {
            return Err(io::Error::other(format!("{} exists", target.display())));
        }
        fs::rename(&self.path, target)?;
        self.follow().map(drop)
    }

    /// Starts another file if this one was renamed, removed or emptied. Says whether it was.
    pub fn follow(&mut self) -> io::Result<bool> {
        if self.lock.is_none() {
            return Ok(false);
        }
        let own = self.file.metadata()?;
        if fs::metadata(&self.path).is_ok_and(|named| same_file(&own, &named)) {
            return Ok(std::mem::replace(&mut self.size, own.len()) > own.len());
        }
        let next = open(&self.path, true)?;
        self.size = next.metadata()?.len();
        std::mem::replace(&mut self.file, next).sync_data()?;
        Ok(true)
    }
}

fn encode(record: &Record) -> String {
    // Every key is text, so this cannot fail.
    text::json(&serde_json::to_string(record).unwrap_or_default()).into_owned()
}

/// Masks the payloads of a record that is too large for readers, which a raised
/// `--max-request-bytes` allows.
fn shrink(Record { summary, detail }: &mut Record) {
    let masked = || Object::from_iter([(MASK.into(), MASK.into())]);
    let clip = |text: &mut String| *text = excerpt(text).into_owned();
    let Detail { step, sent, agent_data, context, obligation, .. } = detail;
    *context = crate::model::EvalContext {
        metadata: Some(masked()),
        user_settings: Some(masked()),
        ..Default::default()
    };
    let mut parts = vec![agent_data];
    parts.extend(sent.as_mut().map(|sent| &mut sent.properties));
    if let Some(step) = step {
        clip(&mut step.step_name);
        parts.extend([&mut step.input, &mut step.output, &mut step.properties, &mut step.meta]);
    }
    parts.into_iter().flatten().for_each(|part| *part = masked());
    obligation.iter_mut().for_each(|obligation| obligation.input = masked());
    let reasons = summary.policies.iter_mut().map(|policy| &mut policy.reason);
    reasons.chain([&mut summary.resource, &mut summary.reason]).flatten().for_each(clip);
}
