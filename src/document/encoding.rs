//! Reads text as people save it: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

use std::io::{self, BufRead, Read};

use super::{Position, Problem};

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Utf8,
    Wide { bytes: usize, big_endian: bool },
}

/// The encoding, and the length of its byte-order mark. Without a mark, UTF-16 and UTF-32 are
/// recognised by the zero bytes of the first character, if that is ASCII.
fn sniff(start: &[u8]) -> (Encoding, usize) {
    let wide = |bytes, big_endian| Encoding::Wide { bytes, big_endian };
    match start {
        [0xEF, 0xBB, 0xBF, ..] => (Encoding::Utf8, 3),
        [0xFF, 0xFE, 0, 0, ..] => (wide(4, false), 4),
        [0, 0, 0xFE, 0xFF, ..] => (wide(4, true), 4),
        [0xFF, 0xFE, ..] => (wide(2, false), 2),
        [0xFE, 0xFF, ..] => (wide(2, true), 2),
        [1..=0xFF, 0, 0, 0, ..] => (wide(4, false), 0),
        [0, 0, 0, 1..=0xFF, ..] => (wide(4, true), 0),
        [1..=0xFF, 0, ..] => (wide(2, false), 0),
        [0, 1..=0xFF, ..] => (wide(2, true), 0),
        _ => (Encoding::Utf8, 0),
    }
}

/// A stream of any of those encodings, as UTF-8 without its mark.
pub(crate) struct Decoded<R> {
    source: io::Chain<io::Cursor<Vec<u8>>, R>,
    encoding: Encoding,
    pending: io::Cursor<Vec<u8>>,
}

impl<R: BufRead> Decoded<R> {
    pub fn new(mut source: R) -> io::Result<Self> {
        let mut start = Vec::new();
        source.by_ref().take(4).read_to_end(&mut start)?;
        let (encoding, mark) = sniff(&start);
        start.drain(..mark);
        Ok(Self { source: io::Cursor::new(start).chain(source), encoding, pending: io::Cursor::default() })
    }

    fn unit(&mut self, bytes: usize, big_endian: bool) -> io::Result<Option<u32>> {
        if self.source.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut unit = 0;
        for index in 0..bytes {
            let mut byte = [0];
            self.source.read_exact(&mut byte).map_err(|_| malformed(bytes))?;
            unit |= u32::from(u8::from_ne_bytes(byte))
                << (8 * if big_endian { bytes - 1 - index } else { index });
        }
        Ok(Some(unit))
    }

    /// Converts up to the end of the line, so that a pipe's lines arrive as they are written.
    fn convert(&mut self, bytes: usize, big_endian: bool) -> io::Result<()> {
        let mut text = String::new();
        while text.len() < 8192 && !text.ends_with('\n') {
            let Some(mut code) = self.unit(bytes, big_endian)? else { break };
            if bytes == 2 && (0xD800..0xDC00).contains(&code) {
                let low = self.unit(bytes, big_endian)?.filter(|low| (0xDC00..0xE000).contains(low));
                code = 0x10000 + ((code - 0xD800) << 10) + (low.ok_or_else(|| malformed(bytes))? - 0xDC00);
            }
            text.push(char::from_u32(code).ok_or_else(|| malformed(bytes))?);
        }
        self.pending = io::Cursor::new(text.into_bytes());
        Ok(())
    }
}

fn malformed(bytes: usize) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the file is not valid UTF-{}", bytes * 8))
}

impl<R: BufRead> BufRead for Decoded<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let Encoding::Wide { bytes, big_endian } = self.encoding else { return self.source.fill_buf() };
        if self.pending.fill_buf()?.is_empty() {
            self.convert(bytes, big_endian)?;
        }
        self.pending.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        match self.encoding {
            Encoding::Utf8 => self.source.consume(amount),
            Encoding::Wide { .. } => self.pending.consume(amount),
        }
    }
}

impl<R: BufRead> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let amount = self.fill_buf()?.read(buffer)?;
        self.consume(amount);
        Ok(amount)
    }
}

/// A whole file as text with `\n` line ends. A legacy code page is refused, not guessed at.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, Problem> {
    let mut utf8 = Vec::with_capacity(bytes.len());
    let read = Decoded::new(bytes).and_then(|mut text| text.read_to_end(&mut utf8));
    let line_at =
        |start: &[u8]| Position { line: start.split(|&byte| byte == b'\n').count() as u32, column: 1 };
    read.map_err(|error| Problem::new(line_at(&utf8), error.to_string()))?;
    match String::from_utf8(utf8) {
        Ok(text) if text.contains('\r') => Ok(text.replace("\r\n", "\n").replace('\r', "\n")),
        Ok(text) => Ok(text),
        Err(error) => {
            let valid = error.as_bytes().get(..error.utf8_error().valid_up_to()).unwrap_or_default();
            Err(Problem::new(line_at(valid), "this line is not UTF-8 text").help("save the file as UTF-8"))
        }
    }
}
