//! Loads every source that the operator named, other than the platform.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Location;
use crate::document::{Position, Problem};
use crate::policy::{Format, Inventory, InventoryState, LoadError, Loader, Policies, infer};

/// The sources other than the platform.
#[derive(Clone)]
pub(crate) struct Selection {
    pub loader: Loader,
    /// Files, directories or URLs.
    pub paths: Vec<PathBuf>,
    pub packs: Vec<String>,
    /// Files, directories, URLs or `pack:NAME`s that are evaluated and never enforced.
    pub shadows: Vec<PathBuf>,
    pub inventory: Option<PathBuf>,
    /// Whether to guess the labels of the tool calls that the inventory does not label.
    pub infers_labels: bool,
    /// Whether the built-in inventories come before those guesses.
    pub has_builtin_inventories: bool,
    /// The name of the configuration, and the defaults and warnings that come from it.
    pub configured: Option<(String, Policies)>,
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
        let (loader, inventory) = self.loader_with_inventory();
        let pack = |name: &str| Loaded {
            name: format!("pack:{name}"),
            kind: "pack",
            shadow: false,
            outcome: loader.pack(name),
            depends_on: Vec::new(),
        };
        let path = |path: &PathBuf| {
            let location = Location::of(path);
            let mut depends_on = Vec::from_iter(matches!(location, Location::Disk(_)).then(|| path.clone()));
            let outcome = super::load(&loader, path, &mut depends_on);
            Loaded { name: location.name(), kind: location.kind(), shadow: false, outcome, depends_on }
        };
        let shadow = |source: &PathBuf| {
            let loaded = source
                .to_str()
                .and_then(|name| name.strip_prefix("pack:"))
                .map_or_else(|| path(source), pack);
            Loaded { shadow: true, outcome: loaded.outcome.map(Policies::in_shadow), ..loaded }
        };
        let mut packs: Vec<_> = self.packs.iter().map(|name| pack(name)).collect();
        if self.infers_labels {
            // It is built in as a pack is, and so needs no line of its own in the status if there is one.
            let (name, outcome) = ("labels:inferred".into(), Ok(Policies::default()));
            let last = packs.pop().unwrap_or(Loaded {
                name,
                kind: "pack",
                shadow: false,
                outcome,
                depends_on: Vec::new(),
            });
            packs.push(Loaded {
                outcome: last.outcome.map(|own| own.and(infer::policies(self.has_builtin_inventories))),
                ..last
            });
        }
        let enforced = self.paths.iter().map(path).chain(packs);
        let configured = self.configured.clone().map(|(name, defaults)| Loaded {
            name,
            kind: "file",
            shadow: false,
            outcome: Ok(defaults),
            depends_on: Vec::new(),
        });
        inventory
            .into_iter()
            .chain(enforced)
            .chain(configured)
            .chain(self.shadows.iter().map(shadow))
            .collect()
    }

    /// Every source as one set, if all load.
    pub fn load_all(&self) -> Result<Policies, LoadError> {
        self.load().into_iter().try_fold(Policies::default(), |all, source| Ok(all.and(source.outcome?)))
    }

    /// The loader with the inventory as it is now, and that inventory as a source.
    pub fn loader_with_inventory(&self) -> (Loader, Option<Loaded>) {
        let Some(source) = &self.inventory else { return (self.loader.clone(), None) };
        let (location, mut depends_on) = (Location::of(source), Vec::new());
        let loaded = load_inventory(&self.loader, source, &mut depends_on).map(Arc::new);
        let inventory = loaded.clone().map_or_else(InventoryState::Failed, InventoryState::Loaded);
        let (name, kind) = (format!("inventory:{}", location.name()), location.kind());
        let source =
            Loaded { name, kind, shadow: false, outcome: loaded.map(Inventory::policies), depends_on };
        (Loader { inventory, ..self.loader.clone() }, Some(source))
    }
}

/// Reads a file, a URL, or the inventories among the files of a directory. Adds to `read` what it reads.
pub(crate) fn load_inventory(
    loader: &Loader,
    source: &Path,
    read: &mut Vec<PathBuf>,
) -> Result<Inventory, LoadError> {
    let location = Location::of(source);
    read.extend(matches!(location, Location::Disk(_)).then(|| source.into()));
    if !source.is_dir() {
        return Inventory::of(location.documents(loader)?);
    }
    let mut found = Vec::new();
    for file in super::list(source)? {
        read.push(file.clone());
        found.extend(
            Location::Disk(&file)
                .documents(loader)?
                .into_iter()
                .filter(|(_, document)| Format::of(document) == Format::Inventory),
        );
    }
    if found.is_empty() {
        return Err(Problem::new(Position::START, "holds no inventory")
            .in_file(&location.name(), None)
            .into());
    }
    Inventory::of(found)
}
