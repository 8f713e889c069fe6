//! Finds where the chain of an existing log left off, and mends a torn last line.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Context, bail};

use super::chain::{Head, Key, LINE_START, SealedLine, VERSION};
use super::lines::{self, MAX_LINE_BYTES};
use super::{Kind, Rotated, Summary, chain_order, record};

const FOREIGN: &str = "its last line is not a line of a Pathwarden audit log";

/// How the last run left the log.
#[derive(Default)]
pub(crate) struct Resumed {
    pub(super) head: Head,
    /// The size of the torn line that was cut off.
    pub torn_bytes: u64,
    /// The last line is not a `stop`.
    pub was_interrupted: bool,
}

/// The end of a file: its last whole line, and whatever follows.
struct End {
    line: Option<Vec<u8>>,
    torn: Vec<u8>,
    lacks_line_end: bool,
}

/// The bytes from the line end before `end` up to `end`.
fn line_before(mut file: &File, end: u64) -> io::Result<Vec<u8>> {
    let mut window = 4096;
    loop {
        let (start, mut bytes) = (end.saturating_sub(window), Vec::new());
        file.seek(SeekFrom::Start(start))?;
        file.take(end - start).read_to_end(&mut bytes)?;
        match bytes.iter().rposition(|&byte| byte == b'\n') {
            Some(place) => return Ok(bytes.split_off(place + 1)),
            None if start == 0 => return Ok(bytes),
            None if bytes.len() >= MAX_LINE_BYTES => return Err(io::Error::other(FOREIGN)),
            None => window *= 2,
        }
    }
}

fn end_of(file: &File) -> io::Result<End> {
    let length = file.metadata()?.len();
    let tail = line_before(file, length)?;
    if !lines::is_torn(&tail) {
        return Ok(End { line: Some(tail), torn: Vec::new(), lacks_line_end: true });
    }
    let (mut rest, mut line) = (length.saturating_sub(tail.len() as u64), None);
    while line.is_none() && rest > 0 {
        let before = line_before(file, rest - 1)?;
        rest = rest.saturating_sub(before.len() as u64 + 1);
        line = Some(before).filter(|line| !line.trim_ascii().is_empty());
    }
    Ok(End { line, torn: tail, lacks_line_end: false })
}

/// Refuses to continue a chain under another key, which would make forged earlier lines look authentic.
fn after(line: &[u8], key: &Key) -> anyhow::Result<Resumed> {
    let sealed = SealedLine::read(line.trim_ascii()).context(FOREIGN)?;
    match (sealed.keyed, key.is_secret()) {
        _ if sealed.version != VERSION => bail!(record::newer(sealed.version)),
        (true, false) => bail!("it is keyed, and no --audit-secret is set"),
        (false, true) => bail!("it is not keyed, and --audit-secret is set"),
        (true, true) if !sealed.is_sealed_by(key) => {
            bail!("the secret is another, or its last line was edited")
        }
        _ => {}
    }
    let was_interrupted = !Summary::read(line).is_ok_and(|summary| summary.event == Kind::Stop);
    Ok(Resumed { head: sealed.head, torn_bytes: 0, was_interrupted })
}

/// `remembered` is the head that the lock file has, for a log that was moved out of sight.
pub(super) fn resume(path: &Path, mut file: &File, key: &Key, remembered: Head) -> anyhow::Result<Resumed> {
    let End { line, torn, lacks_line_end } = end_of(file)?;
    let mut resumed = match line {
        Some(line) => after(&line, key)?,
        // A power cut can leave zeros where a write was under way.
        None if torn.iter().zip(LINE_START).all(|(byte, start)| byte == start || *byte == 0) => {
            let rotated = after_rotated(path, key)?;
            if rotated.head.seq < remembered.seq {
                Resumed { head: remembered, ..Resumed::default() }
            } else {
                rotated
            }
        }
        None => bail!(FOREIGN),
    };
    if lacks_line_end {
        file.write_all(b"\n")?;
    } else if !torn.is_empty() {
        resumed.torn_bytes = torn.len() as u64;
        file.set_len(file.metadata()?.len().saturating_sub(resumed.torn_bytes))?;
    }
    Ok(resumed)
}

fn after_rotated(path: &Path, key: &Key) -> anyhow::Result<Resumed> {
    let start_of =
        |path| Some((chain_order(&File::open(&path).ok()?).0, path)).filter(|(seq, _)| *seq != u64::MAX);
    let newest = Rotated::beside(path)?.readable.into_iter().filter_map(start_of).max();
    let Some((_, path)) = newest else { return Ok(Resumed::default()) };
    let line = end_of(&File::open(&path)?)?.line.unwrap_or_default();
    after(&line, key).with_context(|| format!("it was rotated into {}", path.display()))
}
