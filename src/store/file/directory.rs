//! The store's directory: who has it, which format it is in, and its database.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use redb::Database;

use crate::store::durable::format;

const LOCK: &str = "lock";
const FORMAT: &str = "format";
const DATABASE: &str = "tasks.redb";
/// Memory is the working copy, so this serves only the writer.
const CACHE_BYTES: usize = 32 << 20;

pub(super) struct Directory {
    path: PathBuf,
    /// The format that it was found in.
    version: u32,
    /// Apart from the database's own lock, which lapses while it is reopened after a failure.
    _lock: File,
}

/// Steps are stored unredacted, so only the owner may read them.
fn private_file(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.read(true).write(true).create(true).truncate(false).open(path)
}

/// In place, since that takes no room on a full disk, and a single sector is written whole or not at all.
fn write_version(file: &mut File) -> io::Result<()> {
    let text = format!("{}\n", format::VERSION);
    file.rewind()?;
    file.write_all(text.as_bytes())?;
    file.set_len(text.len() as u64)?;
    file.sync_all()
}

impl Directory {
    /// Takes the directory for this process, and makes a store in it if there is none.
    pub fn claim(path: &Path) -> anyhow::Result<Self> {
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(path).context("it cannot be made a directory")?;

        let mut lock = private_file(&path.join(LOCK))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                let mut holder = String::new();
                let id =
                    lock.read_to_string(&mut holder).ok().and_then(|_| holder.trim().parse::<u32>().ok());
                let id = id.map(|id| format!(" (pid {id})")).unwrap_or_default();
                bail!("it is locked, and in use by another process{id}; replicas need a Redis store");
            }
            Err(TryLockError::Error(error)) => return Err(error).context("it cannot be locked"),
        }
        // The pid is only for the error message above, so a failed write does not matter.
        let _ = lock.set_len(0).and_then(|()| writeln!(lock, "{}", std::process::id()));

        let mut directory = Self { path: path.into(), version: format::VERSION, _lock: lock };
        let mut file = private_file(&path.join(FORMAT))?;
        let mut version = Vec::new();
        file.read_to_end(&mut version)?;
        if version.is_empty() {
            private_file(&path.join(DATABASE))?;
            drop(Database::create(path.join(DATABASE))?);
            write_version(&mut file)?;
            #[cfg(unix)]
            File::open(path)?.sync_all()?;
        } else {
            directory.version =
                format::check_version(&String::from_utf8_lossy(&version)).map_err(|why| anyhow!(why))?;
            ensure!(
                directory.database_bytes() > 0,
                "its {DATABASE} is missing or empty; restore it, or remove the directory to start with no history"
            );
        }
        Ok(directory)
    }

    /// Gives an older store the present format's number, once it has been read. Its rows stay as they are.
    pub fn upgrade(&self) -> io::Result<()> {
        if self.version < format::VERSION {
            write_version(&mut private_file(&self.path.join(FORMAT))?)
        } else {
            Ok(())
        }
    }

    pub fn open_database(&self) -> anyhow::Result<Database> {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        builder.open(self.path.join(DATABASE)).with_context(|| format!("{DATABASE} cannot be opened"))
    }

    pub fn database_bytes(&self) -> u64 {
        self.path.join(DATABASE).metadata().map_or(0, |metadata| metadata.len())
    }
}
