//! Streams a log and its rotated files, oldest first, with progress on a terminal.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Seek, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::input;
use crate::audit::{Line, Lines, Place, Rotated, Summary, chain_order, same_file};
use crate::model::json::{excerpt, printable};

/// Further unreadable lines are only counted.
const MAX_COMPLAINTS: u64 = 10;

struct LogFile {
    path: PathBuf,
    /// A named file is opened at once, so that a rotation meanwhile cannot hide it.
    file: Option<File>,
}

impl LogFile {
    fn name(&self) -> Arc<str> {
        printable(&self.path.to_string_lossy()).into()
    }

    fn metadata(&self) -> Option<fs::Metadata> {
        match &self.file {
            Some(file) => file.metadata().ok(),
            None if self.path == Path::new("-") => None,
            None => fs::metadata(&self.path).ok(),
        }
        .filter(fs::Metadata::is_file)
    }

    fn open(&self) -> anyhow::Result<Box<dyn BufRead + '_>> {
        let Some(mut file) = self.file.as_ref() else { return input::open(&self.path) };
        if self.metadata().is_some() {
            file.rewind()?;
        }
        Ok(Box::new(BufReader::with_capacity(64 << 10, file)))
    }
}

pub(crate) struct Log {
    parts: Vec<LogFile>,
    progress: ProgressBar,
}

impl Log {
    pub fn open(paths: &[PathBuf], with_rotated: bool) -> anyhow::Result<Self> {
        let mut log = Self { parts: Vec::new(), progress: ProgressBar::hidden() };
        for path in paths {
            // Between a rotation and the next line, only the rotated files exist.
            let opened = (path != Path::new("-")).then(|| File::open(path)).transpose();
            let rotated =
                if with_rotated { Rotated::beside(path).unwrap_or_default() } else { Rotated::default() };
            match opened {
                Ok(file) => log.add(LogFile { path: path.clone(), file }),
                Err(error) if error.kind() == io::ErrorKind::NotFound && !rotated.readable.is_empty() => {
                    log.say(format!(
                        "note: {} does not exist, so only its rotated files are read",
                        path.display()
                    ));
                }
                Err(error) => {
                    return Err(error).with_context(|| format!("{} cannot be read", path.display()));
                }
            }
            if let Some(first) = rotated.compressed.iter().min() {
                log.say(format!(
                    "note: compressed files such as {} are left out; pipe them to `-f -`",
                    first.display()
                ));
            }
            rotated.readable.into_iter().for_each(|path| log.add(LogFile { path, file: None }));
        }
        if log.parts.len() > 1 && log.parts.iter().all(|part| part.metadata().is_some()) {
            log.parts.sort_by_cached_key(|part| match &part.file {
                Some(file) => Some(chain_order(file)),
                None => File::open(&part.path).ok().as_ref().map(chain_order),
            });
        }
        Ok(log)
    }

    fn add(&mut self, part: LogFile) {
        let is_known = |new| {
            self.parts
                .iter()
                .filter(|old| old.file.is_some() || part.file.is_some())
                .filter_map(LogFile::metadata)
                .any(|old| same_file(&old, &new))
        };
        if !part.metadata().is_some_and(is_known) {
            self.parts.push(part);
        }
    }

    pub fn files(&self) -> usize {
        self.parts.len()
    }

    /// The name of the newest file.
    pub fn name(&self) -> Arc<str> {
        self.parts.last().map(LogFile::name).unwrap_or_default()
    }

    /// Draws a bar, if standard error is a terminal, for `passes` readings of the log.
    pub fn with_progress(mut self, passes: u64) -> anyhow::Result<Self> {
        let size: Option<u64> = self.parts.iter().map(|part| Some(part.metadata()?.len())).sum();
        let (bar, template) = match size {
            Some(size) => (ProgressBar::new(size * passes), "{wide_bar} {percent:>3}%  {eta} left"),
            None => (ProgressBar::no_length(), "{spinner} {bytes} read"),
        };
        self.progress =
            bar.with_style(ProgressStyle::with_template(template)?).with_finish(ProgressFinish::AndClear);
        Ok(self)
    }

    /// Runs `print` with the bar out of its way.
    pub fn without_progress<T>(&self, print: impl FnOnce() -> T) -> T {
        self.progress.suspend(print)
    }

    pub fn clear_progress(&self) {
        self.progress.finish_and_clear();
    }

    fn say(&self, message: String) {
        let _ = self.without_progress(|| writeln!(io::stderr(), "{}", printable(&message)));
    }

    /// Copies what can be read only once, such as a pipe, to a temporary file.
    pub fn spooled(mut self) -> anyhow::Result<Self> {
        for part in self.parts.iter_mut().filter(|part| part.metadata().is_none()) {
            let mut copy = tempfile::tempfile().context("no temporary file can be made")?;
            io::copy(&mut part.open()?, &mut copy)
                .with_context(|| format!("{} cannot be read", part.name()))?;
            part.file = Some(copy);
        }
        Ok(self)
    }

    /// A file for the command's output, or standard output. It is never a part of the log.
    pub fn output(&self, path: Option<&Path>) -> anyhow::Result<io::BufWriter<Box<dyn Write>>> {
        let Some(path) = path.filter(|path| *path != Path::new("-")) else {
            return Ok(io::BufWriter::new(Box::new(io::stdout().lock())));
        };
        let is_input =
            |out| self.parts.iter().filter_map(LogFile::metadata).any(|part| same_file(&part, &out));
        if fs::metadata(path).is_ok_and(is_input) {
            bail!("{} is the log itself, and would be overwritten", path.display());
        }
        let file = File::create(path).with_context(|| format!("{} cannot be written", path.display()))?;
        Ok(io::BufWriter::new(Box::new(file)))
    }

    pub fn each_line(
        &self,
        mut visit: impl FnMut(Place, Line<'_>) -> anyhow::Result<ControlFlow<()>>,
    ) -> anyhow::Result<()> {
        for part in &self.parts {
            let file = part.name();
            let unreadable = || format!("{file} cannot be read");
            let mut source = part.open()?;
            if source.fill_buf().with_context(unreadable)?.starts_with(b"\x1f\x8b") {
                bail!("{file} is compressed; pipe it through zcat to `-f -`");
            }
            let mut lines = Lines::new(source).with_context(unreadable)?;
            while let Some(line) = lines.next().with_context(unreadable)? {
                self.progress.inc(line.bytes.len() as u64 + 1);
                if visit(Place { file: Arc::clone(&file), line: line.number }, line)?.is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    pub fn note_torn(&self, place: &Place) {
        self.say(format!(
            "note: {place} is torn, as a crash or a write under way leaves it, and is left out"
        ));
    }

    /// Visits each record. A line that is not a record, or that `visit` rejects with a reason, is named
    /// on standard error. Returns how many such lines there were.
    pub fn each_record(
        &self,
        mut visit: impl FnMut(&Place, &Summary, &[u8]) -> anyhow::Result<Result<(), String>>,
    ) -> anyhow::Result<u64> {
        let mut unreadable = 0;
        self.each_line(|place, line| {
            // Text that is no log at all need not end with a line end either.
            if line.is_torn && matches!(line.bytes, [b'{' | 0, ..]) {
                self.note_torn(&place);
                return Ok(ControlFlow::Continue(()));
            }
            let visited =
                Summary::read(line.bytes).map_or_else(|why| Ok(Err(why)), |s| visit(&place, &s, line.bytes));
            if let Err(why) = visited? {
                unreadable += 1;
                if unreadable <= MAX_COMPLAINTS {
                    self.say(format!("error: {place}: {}", excerpt(&why)));
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if unreadable > 0 {
            self.say(format!("error: lines that could not be read, and are left out: {unreadable}"));
        }
        Ok(unreadable)
    }
}
