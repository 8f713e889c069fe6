//! Finds and reads policy files on disk.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::document::{Diagnostic, Position, Problem};
use crate::policy::{LoadError, Loader, Policies};

const MAX_FILES: usize = 10_000;

pub(crate) fn unreadable(path: &Path, error: &io::Error) -> Diagnostic {
    Problem::new(Position::START, format!("cannot be read: {error}")).in_file(&path.to_string_lossy(), None)
}

/// Reads up to one byte past `limit`, which is enough for the reader of the bytes to refuse them.
pub(crate) fn read_bounded(path: &Path, limit: usize) -> Result<Vec<u8>, Diagnostic> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take((limit as u64).saturating_add(1)).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| unreadable(path, &error))
}

/// `path` itself, or the policy files in and below that directory, in order of name.
///
/// Names that start with a dot are passed over: editors' scratch files, and the `..data` folders
/// through which a Kubernetes ConfigMap would otherwise load twice. So are test suites.
pub(crate) fn list(path: &Path) -> Result<Vec<PathBuf>, Diagnostic> {
    fn walk(
        directory: &Path,
        seen: &mut HashSet<PathBuf>,
        files: &mut Vec<PathBuf>,
    ) -> Result<(), Diagnostic> {
        let paths =
            fs::read_dir(directory).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<PathBuf> = paths.map_err(|error| unreadable(directory, &error))?;
        paths.sort();
        for path in paths {
            let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
            let stem = [".yaml", ".yml", ".json"].iter().find_map(|extension| name.strip_suffix(extension));
            let is_wanted = path.is_dir() || stem.is_some_and(|stem| !stem.ends_with(".test"));
            if name.starts_with('.') || !is_wanted {
                continue;
            }
            if !seen.insert(path.canonicalize().map_err(|error| unreadable(&path, &error))?) {
                continue;
            }
            if seen.len() > MAX_FILES {
                return Err(unreadable(
                    directory,
                    &io::Error::other(format!("it holds more than {MAX_FILES} files")),
                ));
            }
            if path.is_dir() { walk(&path, seen, files)? } else { files.push(path) }
        }
        Ok(())
    }
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let mut files = Vec::new();
    walk(path, &mut path.canonicalize().into_iter().collect(), &mut files)?;
    Ok(files)
}

/// Loads one file. Every file that this reads, whether or not it loads, is added to `read`.
pub(crate) fn load_file(
    loader: &Loader,
    path: &Path,
    read: &mut Vec<PathBuf>,
) -> Result<Policies, LoadError> {
    read.push(path.into());
    loader.load(&path.to_string_lossy(), read_bounded(path, loader.limits.bytes)?)
}

/// Loads a file or a directory, whole or not at all.
pub(crate) fn load(loader: &Loader, path: &Path, read: &mut Vec<PathBuf>) -> Result<Policies, LoadError> {
    let (mut all, mut errors) = (Policies::default(), Vec::new());
    for file in list(path)? {
        match load_file(loader, &file, read) {
            Ok(policies) => all = all.and(policies),
            Err(failure) => errors.extend(failure.errors),
        }
    }
    if errors.is_empty() { Ok(all) } else { Err(LoadError { errors }) }
}

/// The sources other than the platform.
#[derive(Clone)]
pub(crate) struct Selection {
    pub loader: Loader,
    pub paths: Vec<PathBuf>,
    pub packs: Vec<String>,
    /// Files, directories or `pack:NAME`s that are evaluated and never enforced.
    pub shadows: Vec<PathBuf>,
}

/// One try at loading one source.
pub(crate) struct Loaded {
    /// The same at every try.
    pub name: String,
    /// `file`, `pack` or `url`.
    pub kind: &'static str,
    pub shadow: bool,
    /// A shadow source's policies are in shadow mode already.
    pub outcome: Result<Policies, LoadError>,
    /// The files and directories on which the outcome depends.
    pub depends_on: Vec<PathBuf>,
}

impl Selection {
    /// Tries every source, always in the same order. It blocks while it reads and compiles.
    pub fn load(&self) -> Vec<Loaded> {
        let pack = |name: &str| Loaded {
            name: format!("pack:{name}"),
            kind: "pack",
            shadow: false,
            outcome: self.loader.pack(name),
            depends_on: Vec::new(),
        };
        let path = |path: &PathBuf| {
            let mut depends_on = vec![path.clone()];
            let outcome = load(&self.loader, path, &mut depends_on);
            Loaded { name: path.display().to_string(), kind: "file", shadow: false, outcome, depends_on }
        };
        let shadow = |source: &PathBuf| {
            let loaded = source
                .to_str()
                .and_then(|name| name.strip_prefix("pack:"))
                .map_or_else(|| path(source), pack);
            Loaded { shadow: true, outcome: loaded.outcome.map(Policies::in_shadow), ..loaded }
        };
        let enforced = self.paths.iter().map(path).chain(self.packs.iter().map(|name| pack(name)));
        enforced.chain(self.shadows.iter().map(shadow)).collect()
    }
}
