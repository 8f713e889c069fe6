//! Finds the files that a log was rotated into.

use std::fs::{self, File, Metadata};
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::Lines;
use super::chain::SealedLine;

const COMPRESSED: [&str; 7] = ["gz", "bz2", "xz", "zst", "lz4", "zip", "Z"];

/// The files whose name is the log's, then `.`, `-` or `_`, then a digit.
#[derive(Default)]
pub(crate) struct Rotated {
    pub readable: Vec<PathBuf>,
    pub compressed: Vec<PathBuf>,
}

impl Rotated {
    pub fn beside(log: &Path) -> io::Result<Self> {
        let name = log.file_name().unwrap_or_default().as_encoded_bytes();
        let directory = log.parent().filter(|parent| !parent.as_os_str().is_empty());
        let mut found = Self::default();
        for entry in fs::read_dir(directory.unwrap_or(Path::new(".")))? {
            let other = entry?.file_name();
            let path = log.with_file_name(&other);
            let suffix = other.as_encoded_bytes().strip_prefix(name);
            if matches!(suffix, Some([b'.' | b'-' | b'_', b'0'..=b'9', ..])) && path.is_file() {
                match path.extension().is_some_and(|end| COMPRESSED.iter().any(|known| end == *known)) {
                    true => found.compressed.push(path),
                    false => found.readable.push(path),
                }
            }
        }
        Ok(found)
    }
}

/// Sorts the files of one log, oldest first: by the chain or, where they have none, by age.
pub(crate) fn chain_order(file: &File) -> (u64, Option<SystemTime>) {
    let first_seq = || {
        // The second line stands in for a damaged first.
        let mut lines = Lines::new(BufReader::new(file)).ok()?;
        (0..2).find_map(|_| Some(SealedLine::read(lines.next().ok()??.bytes)?.head.seq))
    };
    let metadata = file.metadata().ok().filter(Metadata::is_file);
    (
        metadata.as_ref().and_then(|_| first_seq()).unwrap_or(u64::MAX),
        metadata.and_then(|m| m.modified().ok()),
    )
}

#[cfg(unix)]
pub(crate) fn same_file(a: &Metadata, b: &Metadata) -> bool {
    use std::os::unix::fs::MetadataExt;
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

#[cfg(not(unix))]
pub(crate) fn same_file(a: &Metadata, b: &Metadata) -> bool {
    (a.created().ok(), a.len()) == (b.created().ok(), b.len())
}
