//! A queue in numbered files: lines are added to the last, and marked as done in the first.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use super::{Meters, Payload, create_private_directory, private_file, record, sync_directory};

const MAX_SEGMENT_BYTES: u64 = 4 << 20;

#[derive(Default)]
struct Segment {
    number: u64,
    /// The end of its last whole line.
    length: u64,
    /// Everything before this is done with.
    cursor: u64,
    waiting: u64,
    waiting_bytes: u64,
}

pub(super) struct Segments {
    directory: PathBuf,
    max_bytes: u64,
    segments: VecDeque<Segment>,
    next_number: u64,
    /// The length of the line that [`Self::first`] gave.
    first_length: u64,
    meters: Arc<Meters>,
}

fn path_of(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{number:012}.spool"))
}

fn open_at(path: &Path, offset: u64) -> io::Result<File> {
    let mut file = private_file().open(path)?;
    file.seek(SeekFrom::Start(offset))?;
    Ok(file)
}

impl Segments {
    pub fn open(directory: &Path, max_bytes: u64, meters: Arc<Meters>) -> io::Result<Self> {
        create_private_directory(directory)?;
        let mut numbers = Vec::new();
        for entry in fs::read_dir(directory)? {
            let path = entry?.path();
            let number = path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok());
            numbers.extend(number.filter(|&number| path == path_of(directory, number)));
        }
        numbers.sort_unstable();
        let next_number = numbers.last().map_or(1, |last| last.saturating_add(1));
        let segments = numbers.into_iter().map(|number| recover(directory, number, &meters));
        let segments = segments.collect::<io::Result<_>>()?;
        Ok(Self { directory: directory.into(), max_bytes, segments, next_number, first_length: 0, meters })
    }

    /// Adds at least one of the payloads, and says how many.
    pub fn append(&mut self, payloads: &[Payload]) -> io::Result<usize> {
        let used: u64 = self.segments.iter().map(|segment| segment.length).sum();
        match self.max_bytes.saturating_sub(used) {
            0 => Err(io::Error::new(ErrorKind::StorageFull, "it is full (--spool-max-bytes)")),
            room => self.write(payloads, room),
        }
    }

    /// The payload that crosses `room` is the last one written.
    fn write(&mut self, payloads: &[Payload], room: u64) -> io::Result<usize> {
        let segment_bytes = (self.max_bytes / 8).clamp(1, MAX_SEGMENT_BYTES);
        if self.segments.back().is_none_or(|last| last.length >= segment_bytes) {
            let number = self.next_number;
            self.next_number = number.saturating_add(1);
            private_file().create_new(true).open(path_of(&self.directory, number))?;
            sync_directory(&self.directory);
            self.segments.push_back(Segment { number, ..Segment::default() });
        }
        let Some(last) = self.segments.back_mut() else { return Ok(0) };
        let (room, mut lines, mut count) = (room.min(segment_bytes - last.length), Vec::new(), 0);
        for payload in payloads {
            record::write(payload, &mut lines);
            count += 1;
            if lines.len() as u64 >= room {
                break;
            }
        }
        let mut file = open_at(&path_of(&self.directory, last.number), last.length)?;
        if let Err(error) = file.write_all(&lines).and_then(|()| file.sync_data()) {
            let _ = file.set_len(last.length);
            return Err(error);
        }
        let bytes = lines.len() as u64;
        last.length += bytes;
        last.waiting += count;
        last.waiting_bytes += bytes;
        self.meters.add_queued(count, bytes);
        Ok(count as usize)
    }

    /// The oldest payload that is waiting. Damaged lines before it are counted and passed over.
    pub fn first(&mut self) -> io::Result<Option<Payload>> {
        while let Some(segment) = self.segments.front_mut() {
            let path = path_of(&self.directory, segment.number);
            let line = match next_waiting(&path, segment) {
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                line => line?,
            };
            let Some(line) = line else {
                self.remove_first_segment(&path)?;
                continue;
            };
            self.first_length = line.len() as u64;
            if let Some(payload) = record::read(&line) {
                return Ok(Some(payload));
            }
            self.note_damage(1, &path);
            self.remove_first()?;
        }
        Ok(None)
    }

    /// The mark is not synced: it outlives the process, and losing it costs only a repeat.
    pub fn remove_first(&mut self) -> io::Result<()> {
        let Some(segment) = self.segments.front_mut() else { return Ok(()) };
        let (start, length) = (segment.cursor, std::mem::take(&mut self.first_length));
        // Damage can make more lines, or longer ones, than were counted.
        let (count, bytes) = (segment.waiting.min(1), segment.waiting_bytes.min(length));
        segment.cursor += length;
        segment.waiting -= count;
        segment.waiting_bytes -= bytes;
        self.meters.remove_queued(count, bytes);
        open_at(&path_of(&self.directory, segment.number), start)?.write_all(&[record::DONE])
    }

    pub fn move_first_to_back(&mut self, first: Payload) -> io::Result<bool> {
        if self.segments.iter().map(|segment| segment.waiting).sum::<u64>() < 2 {
            return Ok(false);
        }
        // Even in a full spool, or a message that is never taken would keep it full.
        self.write(&[first], 1)?;
        self.remove_first().map(|()| true)
    }

    pub fn set_aside(&self, payload: &Payload) -> io::Result<String> {
        let path = self.directory.join("rejected.jsonl");
        let mut file = private_file().create(true).append(true).open(&path)?;
        if file.metadata()?.len() > self.max_bytes / 8 {
            return Err(io::Error::new(ErrorKind::StorageFull, format!("{} is full", path.display())));
        }
        file.write_all(&[&payload.body[..], b"\n"].concat())?;
        file.sync_data()?;
        Ok(path.display().to_string())
    }

    fn remove_first_segment(&mut self, path: &Path) -> io::Result<()> {
        // Lines are still waiting only if someone has cut or deleted the file.
        if let Some(segment) = self.segments.pop_front() {
            self.meters.remove_queued(segment.waiting, segment.waiting_bytes);
            self.note_damage(segment.waiting, path);
        }
        fs::remove_file(path)
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    fn note_damage(&self, count: u64, path: &Path) {
        if count > 0 {
            self.meters.damaged.inc_by(count);
            tracing::error!(sink = self.meters.sink, count, "dropped damaged messages in {}", path.display());
        }
    }
}

/// Moves the cursor to the next line that is not done with, and gives that line.
fn next_waiting(path: &Path, segment: &mut Segment) -> io::Result<Option<Bytes>> {
    let mut lines = BufReader::new(open_at(path, segment.cursor)?.take(segment.length - segment.cursor));
    loop {
        let mut line = Vec::new();
        if lines.read_until(b'\n', &mut line)? == 0 {
            return Ok(None);
        }
        if !record::is_done(&line) {
            return Ok(Some(line.into()));
        }
        segment.cursor += line.len() as u64;
    }
}

/// Counts what is waiting in a file, and cuts off a line that a crash left unfinished.
fn recover(directory: &Path, number: u64, meters: &Meters) -> io::Result<Segment> {
    let path = path_of(directory, number);
    let file = private_file().open(&path)?;
    let (mut lines, mut line) = (BufReader::new(&file), Vec::new());
    let mut segment = Segment { number, ..Segment::default() };
    while lines.read_until(b'\n', &mut line)? > 0 && line.ends_with(b"\n") {
        segment.length += line.len() as u64;
        if !record::is_done(&line) {
            segment.waiting += 1;
            segment.waiting_bytes += line.len() as u64;
        }
        line.clear();
    }
    if !line.is_empty() {
        file.set_len(segment.length)?;
        meters.damaged.inc();
        tracing::warn!(sink = meters.sink, "dropped a half-written message at the end of {}", path.display());
    }
    meters.add_queued(segment.waiting, segment.waiting_bytes);
    Ok(segment)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::actors::telemetry::Metrics;
    use crate::model::Dialect;

    fn open(directory: &Path, max_bytes: u64) -> Segments {
        Segments::open(directory, max_bytes, Arc::new(Meters::new("test", &Metrics::default()))).unwrap()
    }

    fn payload(number: usize) -> Payload {
        Payload {
            id: format!("id{number}"),
            body: format!(r#"{{"n": {number}}}"#).into(),
            dialect: Dialect::Earlier,
        }
    }

    fn drain(segments: &mut Segments) -> Vec<Payload> {
        std::iter::from_fn(|| segments.first().unwrap().inspect(|_| segments.remove_first().unwrap()))
            .collect()
    }

    #[test]
    fn a_crash_at_any_byte_keeps_the_whole_lines() {
        let directory = tempfile::tempdir().unwrap();
        let mut lines = Vec::new();
        (0..2).for_each(|number| record::write(&payload(number), &mut lines));
        for length in 0..=lines.len() {
            fs::write(path_of(directory.path(), 1), &lines[..length]).unwrap();
            let mut segments = open(directory.path(), 1 << 20);
            segments.append(&[payload(9)]).unwrap();
            let expected: Vec<_> = (0..length / (lines.len() / 2)).chain([9]).map(payload).collect();
            assert_eq!(drain(&mut segments), expected, "cut at {length}");
        }
    }

    #[test]
    fn a_deleted_file_is_counted_and_the_spool_goes_on() {
        let directory = tempfile::tempdir().unwrap();
        let mut segments = open(directory.path(), 1 << 20);
        segments.append(&[payload(1), payload(2)]).unwrap();
        fs::remove_file(path_of(directory.path(), 1)).unwrap();
        assert_eq!((segments.first().unwrap(), segments.meters.damaged.get()), (None, 2));
        segments.append(&[payload(3)]).unwrap();
        assert_eq!(drain(&mut segments), [payload(3)]);
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(24))]

        #[test]
        fn it_is_a_bounded_queue_across_restarts(moves in prop::collection::vec(0..6_u8, 0..60)) {
            const MAX_BYTES: u64 = 600;
            let directory = tempfile::tempdir().unwrap();
            let (mut segments, mut model) = (open(directory.path(), MAX_BYTES), VecDeque::new());
            for (turn, chosen) in moves.into_iter().enumerate() {
                let first = segments.first().unwrap();
                prop_assert_eq!(first.as_ref(), model.front());
                match (chosen, first) {
                    (0, _) => segments = open(directory.path(), MAX_BYTES),
                    (1 | 2, Some(_)) => {
                        segments.remove_first().unwrap();
                        model.pop_front();
                    }
                    (3, Some(first)) => {
                        prop_assert_eq!(segments.move_first_to_back(first).unwrap(), model.len() > 1);
                        model.rotate_left(1);
                    }
                    _ => {
                        let payloads: Vec<_> = (turn * 3..turn * 3 + 3).map(payload).collect();
                        let count = segments.append(&payloads).unwrap_or(0);
                        prop_assert!(count > 0 || model.len() > 10);
                        model.extend(payloads.into_iter().take(count));
                    }
                }
                let files = fs::read_dir(directory.path()).unwrap();
                prop_assert!(files.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>() < MAX_BYTES * 3 / 2);
            }
            prop_assert_eq!(drain(&mut segments), Vec::from(model));
            prop_assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
        }
    }
}
