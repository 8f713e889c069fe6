//! Reads the files that commands take: single values, and traces with one value a line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, anyhow, bail};

use crate::decider::Limits;
use crate::document::{self, Decoded};
use crate::model::json::printable;
use crate::model::members::Members;
use crate::model::{Behavior, Error, EvalContext};

const NOT_AN_ARRAY: &str =
    "write one JSON object a line (JSONL), not an array; `jq -c '.[]' FILE` converts one";

/// A file, or standard input for `-`.
pub(crate) fn open(path: &Path) -> anyhow::Result<Box<dyn BufRead>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    let file = File::open(path).with_context(|| format!("{} cannot be read", path.display()))?;
    Ok(Box::new(BufReader::with_capacity(64 << 10, file)))
}

/// The one JSON or YAML document in a file.
pub(crate) fn document(path: &Path) -> anyhow::Result<document::Node> {
    let (name, mut bytes) = (path.to_string_lossy(), Vec::new());
    let read = open(path)?.take(document::DEFAULT_MAX_BYTES as u64 + 1).read_to_end(&mut bytes);
    if read.with_context(|| format!("{name} cannot be read"))? > document::DEFAULT_MAX_BYTES {
        bail!("{name} is past the limit of {} bytes", document::DEFAULT_MAX_BYTES);
    }
    Ok(document::parse(&name, &bytes).map_err(|problem| problem.in_file(&name, None))?)
}

/// Reads the mapping in a file with `read`.
pub(crate) fn value<T>(path: &Path, read: impl FnOnce(Members) -> Result<T, Error>) -> anyhow::Result<T> {
    let members = Members::of(document(path)?.to_json(), "the file");
    members.and_then(read).map_err(|error| anyhow!("{}: {}", path.display(), printable(&error.to_string())))
}

pub(crate) fn context(path: Option<&Path>) -> anyhow::Result<EvalContext> {
    Ok(path.map(|path| value(path, EvalContext::read)).transpose()?.unwrap_or_default())
}

/// A step written by itself, or as the body of `POST /evaluate` or `POST /record`. Either may
/// have a `context`.
pub(crate) fn step_and_context(mut members: Members) -> Result<(Behavior, Option<EvalContext>), Error> {
    let context = members.nested("context", EvalContext::read)?;
    let wrapper = ["intended", "step"]
        .into_iter()
        .find(|key| members.0.get(*key).is_some_and(|value| value.is_object()));
    let step = wrapper.map(|key| members.nested(key, Behavior::read)).transpose()?.flatten();
    Ok((step.map_or_else(|| Behavior::read(members), Ok)?, context))
}

/// The JSON objects of a file that has one a line. Blank lines are passed over.
pub(crate) struct JsonLines {
    name: String,
    text: Decoded<Box<dyn BufRead>>,
    limits: Limits,
    /// The number of the line last read.
    pub line: usize,
}

impl JsonLines {
    pub fn open(path: &Path, limits: Limits) -> anyhow::Result<Self> {
        let text = Decoded::new(open(path)?).with_context(|| format!("{} cannot be read", path.display()))?;
        Ok(Self { name: path.display().to_string(), text, limits, line: 0 })
    }

    /// An error about the line last read.
    pub fn error_at_line(&self, error: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("{}:{}: {}", self.name, self.line, printable(&error.to_string()))
    }

    /// Reads the next line with `read`.
    pub fn next<T>(&mut self, read: impl FnOnce(Members) -> Result<T, Error>) -> anyhow::Result<Option<T>> {
        loop {
            self.line += 1;
            let Some(bytes) = self.read_line().map_err(|error| self.error_at_line(error))? else {
                return Ok(None);
            };
            if str::from_utf8(&bytes).is_err() {
                return Err(self.error_at_line("this line is not UTF-8 text (save the file as UTF-8)"));
            }
            if !bytes.trim_ascii().is_empty() {
                return self
                    .limits
                    .parse_object("the line", &bytes)
                    .and_then(read)
                    .map(Some)
                    .map_err(|e| self.error_at_line(e));
            }
        }
    }

    /// A line ends with LF, CRLF or CR. JSON holds neither character unescaped.
    fn read_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        loop {
            let buffer = self.text.fill_buf()?;
            if buffer.is_empty() {
                return Ok((!line.is_empty()).then_some(line));
            }
            let piece =
                buffer.split_inclusive(|byte| matches!(byte, b'\n' | b'\r')).next().unwrap_or_default();
            let length = piece.len();
            line.extend_from_slice(piece);
            self.text.consume(length);
            if line.trim_ascii_start().starts_with(b"[") {
                return Err(io::Error::other(NOT_AN_ARRAY));
            }
            if line.len() > self.limits.request_bytes {
                return Err(io::Error::other(self.limits.request_too_large()));
            }
            if line.ends_with(b"\r") && self.text.fill_buf()?.starts_with(b"\n") {
                self.text.consume(1);
            }
            if line.pop_if(|byte| matches!(byte, b'\n' | b'\r')).is_some() {
                return Ok(Some(line));
            }
        }
    }
}
