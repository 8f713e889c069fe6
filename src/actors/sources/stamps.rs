//! Tells whether policy files have changed.
//!
//! It asks the file system about each path, through any links, and does not listen for events.
//! Events are lost when a file, its directory or a link above it is replaced, and network and
//! container mounts often send none.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::path::PathBuf;
use std::time::SystemTime;

use crate::actors::policy_files;

/// Every file in some files and directories. One that cannot be reached has no stamp.
#[derive(Default, PartialEq)]
pub(super) struct Stamps(BTreeMap<PathBuf, Option<Stamp>>);

#[derive(PartialEq)]
struct Stamp {
    bytes: u64,
    modified: Option<SystemTime>,
    /// Tells files apart whose size and time were made equal, as image builders and `cp -p` do.
    #[cfg(unix)]
    inode: (u64, i64, i64),
}

impl From<Metadata> for Stamp {
    fn from(file: Metadata) -> Self {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;
        Self {
            bytes: file.len(),
            modified: file.modified().ok(),
            #[cfg(unix)]
            inode: (file.ino(), file.ctime(), file.ctime_nsec()),
        }
    }
}

impl Stamps {
    /// It blocks.
    pub fn of(paths: &[PathBuf]) -> Self {
        let mut stamps = BTreeMap::new();
        for path in paths {
            for file in policy_files::list(path).unwrap_or_else(|_| vec![path.clone()]) {
                stamps.entry(file).or_insert_with_key(|file| file.metadata().ok().map(Stamp::from));
            }
        }
        Self(stamps)
    }
}
