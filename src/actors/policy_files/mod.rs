//! Finds and reads policy files on disk.

pub(crate) mod diagnostics;
mod location;
mod selection;

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub(crate) use location::Location;
pub(crate) use selection::{Loaded, Selection, load_inventory};

use crate::document::{Diagnostic, Position, Problem};
use crate::policy::{Base, Files, LoadError, Loader, Policies};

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

/// Reads the files that a Kvlar file extends, and notes each.
struct Disk<'a> {
    limit: usize,
    read: &'a mut Vec<PathBuf>,
}

impl Files for Disk<'_> {
    fn read(&mut self, from: &str, reference: &str) -> Result<Base, String> {
        let path: PathBuf = Path::new(from).with_file_name("").join(reference).components().collect();
        self.read.push(path.clone());
        let identity = path.canonicalize().map_err(|error| error.to_string())?;
        if !identity.is_file() {
            return Err("it is not a file".into());
        }
        let bytes = read_bounded(&path, self.limit).map_err(|error| error.message)?;
        Ok(Base { name: path.to_string_lossy().into(), identity: identity.to_string_lossy().into(), bytes })
    }
}

/// Loads one of the files that [`list`] gave for `source`. Every file that this reads, whether or
/// not it loads, is added to `read`.
pub(crate) fn load_listed(
    loader: &Loader,
    source: &Path,
    file: &Path,
    read: &mut Vec<PathBuf>,
) -> Result<Policies, LoadError> {
    let (location, limit) = (Location::of(file), loader.limits.bytes);
    if let Location::Web(_) = location {
        return loader.load(&location.name(), location.read(limit)?);
    }
    read.push(file.into());
    loader.load_among(&location.name(), &location.read(limit)?, &mut Disk { limit, read }, file != source)
}

/// Loads a file, a directory or a URL, whole or not at all.
pub(crate) fn load(loader: &Loader, path: &Path, read: &mut Vec<PathBuf>) -> Result<Policies, LoadError> {
    let (mut all, mut errors) = (Policies::default(), Vec::new());
    for file in list(path)? {
        match load_listed(loader, path, &file, read) {
            Ok(policies) => all = all.and(policies),
            Err(failure) => errors.extend(failure.errors),
        }
    }
    if errors.is_empty() { Ok(all) } else { Err(LoadError { errors }) }
}
