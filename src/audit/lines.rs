//! Splits any stream of bytes into lines, in bounded memory.

use std::io::{self, BufRead, Read};

use serde::de::IgnoredAny;

use crate::document::Decoded;

/// The writer never makes a longer line.
pub(super) const MAX_LINE_BYTES: usize = 32 << 20;

/// A line without its end.
#[derive(Clone, Copy)]
pub(crate) struct Line<'a> {
    /// From 1, as an editor counts.
    pub number: u64,
    /// A line over the limit is replaced by placeholder text that does not parse as a record.
    pub bytes: &'a [u8],
    /// The stream ends inside this line, as it does when a write is cut short.
    pub is_torn: bool,
}

/// Whether `tail`, the bytes after a file's last newline, is an incomplete line.
pub(super) fn is_torn(tail: &[u8]) -> bool {
    !matches!(serde_json::Deserializer::from_slice(tail).into_iter::<IgnoredAny>().next(), Some(Ok(_)))
}

pub(crate) struct Lines<R> {
    text: Decoded<R>,
    buffer: Vec<u8>,
    number: u64,
}

impl<R: BufRead> Lines<R> {
    pub fn new(source: R) -> io::Result<Self> {
        Ok(Self { text: Decoded::new(source)?, buffer: Vec::new(), number: 0 })
    }

    /// The next line that is not blank.
    pub fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        loop {
            self.buffer.clear();
            self.number += 1;
            let length =
                self.text.by_ref().take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut self.buffer)?;
            if length == 0 {
                return Ok(None);
            }
            let is_ended = self.buffer.ends_with(b"\n");
            if !is_ended && length == MAX_LINE_BYTES {
                self.text.skip_until(b'\n')?;
                return Ok(Some(Line { number: self.number, bytes: b"(too long)", is_torn: false }));
            }
            if !self.buffer.trim_ascii().is_empty() {
                let bytes = self.buffer.strip_suffix(b"\n").unwrap_or(&self.buffer);
                let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
                return Ok(Some(Line { number: self.number, bytes, is_torn: !is_ended && is_torn(bytes) }));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(source: impl BufRead) -> Vec<(u64, String, bool)> {
        let (mut lines, mut all) = (Lines::new(source).unwrap(), Vec::new());
        while let Some(line) = lines.next().unwrap() {
            all.push((line.number, String::from_utf8_lossy(line.bytes).into_owned(), line.is_torn));
        }
        all
    }

    #[test]
    fn only_an_unfinished_last_line_is_torn() {
        let expected = [(1, "{".into(), false), (3, "{}".into(), false), (4, "{\"a".into(), true)];
        assert_eq!(read(&b"\xEF\xBB\xBF{\r\n\n{}\n{\"a"[..]), expected);
        assert_eq!(read(&b"{}"[..]), [(1, "{}".into(), false)]);
        assert_eq!(read(&b"{}\r{}"[..]), [(1, "{}\r{}".into(), false)]);
    }

    #[test]
    fn a_line_past_the_limit_is_not_kept() {
        let source = io::repeat(b'x').take(MAX_LINE_BYTES as u64 + 9).chain(&b"\n{}\n"[..]);
        assert_eq!(
            read(io::BufReader::new(source)),
            [(1, "(too long)".into(), false), (2, "{}".into(), false)]
        );
    }
}
