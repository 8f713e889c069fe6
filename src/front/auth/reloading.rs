//! A value that is built from files, and built again when they change.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::{ArcSwap, Guard};

use crate::document::DEFAULT_MAX_BYTES;

/// Comparing contents sees every way of replacing a file, a swapped link above it included.
const CHECK_EVERY: Duration = Duration::from_secs(1);

/// The files that one build read, each with what it held, if it could be read.
#[derive(Default)]
pub(crate) struct Files(Vec<(PathBuf, Option<Vec<u8>>)>);

impl Files {
    pub fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        let content = read(path);
        self.0.push((path.into(), content.as_ref().ok().cloned()));
        content
    }

    fn changed(&self) -> bool {
        self.0.iter().any(|(path, content)| read(path).ok() != *content)
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    File::open(path)?.take(DEFAULT_MAX_BYTES as u64 + 1).read_to_end(&mut content)?;
    if content.len() > DEFAULT_MAX_BYTES { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(content) }
}

pub(crate) struct Reloading<T>(ArcSwap<T>);

impl<T: Send + Sync + 'static> Reloading<T> {
    /// Fails if the first build does. A later one that fails leaves the value as it was.
    pub fn start(
        setting: &'static str,
        build: impl Fn(&mut Files) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<Arc<Self>> {
        let mut files = Files::default();
        let value = Arc::new(Self(ArcSwap::from_pointee(build(&mut files).context(setting)?)));
        // A pipe can be read only once.
        if !files.0.iter().all(|(path, _)| path.is_file()) {
            return Ok(value);
        }
        let watched = Arc::downgrade(&value);
        std::thread::Builder::new().name("credentials".into()).spawn(move || {
            loop {
                std::thread::sleep(CHECK_EVERY);
                let Some(value) = watched.upgrade() else { return };
                if !files.changed() {
                    continue;
                }
                files = Files::default();
                match build(&mut files) {
                    Ok(built) => {
                        value.0.store(Arc::new(built));
                        tracing::info!("{setting}: the changed files are in use");
                    }
                    Err(error) => tracing::error!("{setting}: the earlier files stay in use: {error:#}"),
                }
            }
        })?;
        Ok(value)
    }

    pub fn current(&self) -> Guard<Arc<T>> {
        self.0.load()
    }
}
