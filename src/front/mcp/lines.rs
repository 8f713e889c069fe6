//! Splits a byte stream into lines of bounded length. No I/O.

use std::io;

use bytes::{Bytes, BytesMut};
use tokio_util::codec::Decoder;

use super::envelope::Envelope;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Line {
    /// With its line ending, if it had one.
    Whole(Bytes),
    /// A line over the limit, which was skipped.
    TooLong(Envelope),
}

pub(super) struct Lines {
    longest: usize,
    /// How much of the buffer is known to hold no line feed.
    searched: usize,
    skipped: Option<Envelope>,
}

impl Lines {
    pub fn new(longest: usize) -> Self {
        Self { longest, searched: 0, skipped: None }
    }
}

impl Decoder for Lines {
    type Item = Line;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Line>> {
        let Some(found) = buffer.iter().skip(self.searched).position(|&byte| byte == b'\n') else {
            if self.skipped.is_some() || buffer.len() > self.longest {
                self.skipped.get_or_insert_default().push(buffer);
                buffer.clear();
            }
            self.searched = buffer.len();
            return Ok(None);
        };
        let length = std::mem::take(&mut self.searched) + found;
        let line = buffer.split_to(length + 1).freeze();
        if self.skipped.is_some() || length > self.longest {
            self.skipped.get_or_insert_default().push(&line);
        }
        Ok(Some(self.skipped.take().map_or(Line::Whole(line), Line::TooLong)))
    }

    fn decode_eof(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Line>> {
        if let Some(line) = self.decode(buffer)? {
            return Ok(Some(line));
        }
        self.searched = 0;
        if let Some(envelope) = self.skipped.take() {
            return Ok(Some(Line::TooLong(envelope)));
        }
        Ok((!buffer.is_empty()).then(|| Line::Whole(buffer.split().freeze())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_do_not_depend_on_where_reads_end() {
        let stream = "é€\r\n0123456789{\"x\"}\n\nlast".as_bytes();
        for size in 1..=stream.len() {
            let (mut lines, mut buffer, mut seen) = (Lines::new(8), BytesMut::new(), Vec::new());
            for chunk in stream.chunks(size) {
                buffer.extend_from_slice(chunk);
                seen.extend(std::iter::from_fn(|| lines.decode(&mut buffer).unwrap()));
                assert!(buffer.len() <= 8);
            }
            seen.extend(std::iter::from_fn(|| lines.decode_eof(&mut buffer).unwrap()));
            let whole = |text: &'static str| Line::Whole(text.into());
            let skipped = Line::TooLong(Envelope::of(b"0123456789{\"x\"}"));
            assert_eq!(seen, [whole("é€\r\n"), skipped, whole("\n"), whole("last")], "{size}");
        }
    }
}
