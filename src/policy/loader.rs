//! Reads a policy file of any format.

use std::sync::Arc;

use super::kvlar::templates;
use super::{Format, Inventory, Policies, fetched, kvlar, manifest, openagentpolicy, packs};
use crate::document::{self, Diagnostic, Position, Problem};
use crate::rules::Rules;

/// The most that one policy file may hold.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FileLimits {
    pub bytes: usize,
    pub policies: usize,
    pub compound_depth: usize,
}

impl FileLimits {
    pub const DEFAULT: Self =
        Self { bytes: document::DEFAULT_MAX_BYTES, policies: 10_000, compound_depth: 32 };
}

/// Hands the loader the files that a Kvlar file extends.
pub(crate) trait Files {
    /// The file that `from` calls `reference`, or why there is none.
    fn read(&mut self, from: &str, reference: &str) -> Result<Base, String>;
}

pub(crate) struct Base {
    pub name: String,
    /// The same by whichever path the file is reached.
    pub identity: String,
    pub bytes: Vec<u8>,
}

/// For text that came from a caller or a URL, which must not reach this machine's files.
struct NoFiles;

impl Files for NoFiles {
    fn read(&mut self, _: &str, _: &str) -> Result<Base, String> {
        Err("only a policy that is read from disk may extend a file".into())
    }
}

/// The inventory that policies are checked against.
#[derive(Debug, Clone, Default)]
pub(crate) enum InventoryState {
    #[default]
    None,
    Loaded(Arc<Inventory>),
    /// One is named and did not load, so neither does a policy that depends on it.
    Failed(LoadError),
}

/// Why a policy file did not load.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LoadError {
    /// At least one; at most one for each policy.
    pub errors: Vec<Diagnostic>,
}

impl From<Diagnostic> for LoadError {
    fn from(error: Diagnostic) -> Self {
        Self { errors: vec![error] }
    }
}

impl std::fmt::Display for LoadError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.errors.iter().map(Diagnostic::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for LoadError {}

/// Compiles policy files. It does no I/O.
///
/// ```
/// let file = "
/// - name: code needs a gate
///   scope: step_execution
///   rule_type: step_require_gate
///   params: {target_step_types: [step.exec]}
/// ";
/// let error = pathwarden::Loader::new().load("gates.yaml", file).unwrap_err();
/// assert_eq!(error.errors[0].line, 4);
/// assert_eq!(error.errors[0].help.as_deref(), Some("did you mean `step_requires_gate`?"));
/// ```
#[derive(Debug, Clone)]
pub struct Loader {
    pub(crate) rules: Rules,
    pub(crate) limits: FileLimits,
    pub(crate) inventory: InventoryState,
    /// What a library user's inventory adds to each file. The service has it as a source of its own.
    pub(crate) base: Policies,
    pub(crate) tool_settings: openagentpolicy::Settings,
}

impl Default for Loader {
    fn default() -> Self {
        Self::with_rules(Rules::default())
    }
}

impl Loader {
    /// A loader of the built-in rules.
    pub fn new() -> Self {
        Self::default()
    }

    /// A loader of these rules.
    pub fn with_rules(rules: Rules) -> Self {
        let (limits, base, tool_settings) = (FileLimits::DEFAULT, Policies::default(), Default::default());
        Self { rules, limits, inventory: InventoryState::None, base, tool_settings }
    }

    /// This loader with an inventory of tools. Tool policies are checked against it as they load, and
    /// the policies that it loads give a listed tool's `step.unknown` its type, verb and properties.
    ///
    /// # Errors
    ///
    /// If the inventory does not load.
    pub fn with_inventory(self, name: &str, content: impl AsRef<[u8]>) -> Result<Self, LoadError> {
        let documents =
            self.documents(name, content.as_ref()).map_err(|problem| problem.in_file(name, None))?;
        let inventory =
            Arc::new(Inventory::of(documents.into_iter().map(|document| (name.into(), document)))?);
        let base = Arc::clone(&inventory).policies();
        Ok(Self { base, inventory: InventoryState::Loaded(inventory), ..self })
    }

    /// Compiles one file, JSON or YAML, in UTF-8 or UTF-16. `name` is for diagnostics.
    ///
    /// # Errors
    ///
    /// A file loads whole or not at all.
    pub fn load(&self, name: &str, content: impl AsRef<[u8]>) -> Result<Policies, LoadError> {
        Ok(self.base.clone().and(self.load_among(name, content.as_ref(), &mut NoFiles, false)?))
    }

    /// As [`Self::load`], with the `files` that it may extend. In a directory of policies, an
    /// inventory or a configuration is passed over; named by itself, it is a mistake.
    pub(crate) fn load_among(
        &self,
        name: &str,
        content: &[u8],
        files: &mut dyn Files,
        in_directory: bool,
    ) -> Result<Policies, LoadError> {
        let mut all = Policies::default();
        for document in self.documents(name, content).map_err(|problem| problem.in_file(name, None))? {
            let at = document.at;
            let misplaced = |what: &str, flag: &str| {
                let message = format!("this is {what}, and holds no policies");
                Problem::new(at, message).help(format!("name it with {flag}")).in_file(name, None)
            };
            match Format::of(&document) {
                Format::OpenAgentPolicy => all = all.and(openagentpolicy::load(self, name, document)?),
                Format::Paths => all = all.and(manifest::load(self, name, document)?),
                Format::Kvlar => all = all.and(kvlar::load(self, name, &document, files)?),
                Format::Inventory if !in_directory => {
                    return Err(misplaced("an inventory", "--inventory").into());
                }
                Format::Config if !in_directory => {
                    return Err(misplaced("a configuration", "--config").into());
                }
                Format::Inventory if matches!(self.inventory, InventoryState::None) => {
                    all.warnings.push(misplaced("an inventory that is not in use", "--inventory"))
                }
                Format::Inventory | Format::Config => {}
            }
        }
        self.check_count(all.listings().count(), Position::START)
            .map_err(|problem| problem.in_file(name, None))?;
        Ok(all)
    }

    /// This loader with the inventory of `in_force`, so that a file loads as it would beside them.
    pub(crate) fn beside(&self, in_force: &Policies) -> Self {
        let inventory = in_force.inventory.clone().map_or(InventoryState::None, InventoryState::Loaded);
        Self { inventory, ..self.clone() }
    }

    /// Compiles a built-in pack, such as `starter` or `kvlar/github`.
    ///
    /// # Errors
    ///
    /// If there is no such pack.
    pub fn pack(&self, name: &str) -> Result<Policies, LoadError> {
        let source = format!("pack:{name}");
        let template = || templates::text(name.strip_prefix(templates::PACK_PREFIX)?);
        let unknown =
            || Problem::unknown(Position::START, "pack", name, &packs::names()).in_file(&source, None);
        self.load(&source, packs::text(name).or_else(template).ok_or_else(unknown)?)
    }

    /// Compiles a set from the platform, which cannot be mended on the spot: unknown keys are
    /// ignored, and a policy that does not load is listed as rejected. Each gives one path policy, in order.
    pub(crate) fn load_fetched(&self, source: &str, policies: &[serde_json::Value]) -> Policies {
        fetched::load(self, source, policies)
    }

    pub(crate) fn documents(&self, name: &str, bytes: &[u8]) -> Result<Vec<document::Node>, Problem> {
        if bytes.len() > self.limits.bytes {
            return Err(Problem::new(
                Position::START,
                format!("the file is past the limit of {} bytes", self.limits.bytes),
            ));
        }
        let documents = document::parse_all(name, &document::decode(bytes)?, self.limits.bytes)?;
        if documents.is_empty() {
            // An editor that truncates before it writes must not switch every policy off.
            return Err(Problem::new(Position::START, "the file is empty").help("write `[]` for no policies"));
        }
        Ok(documents)
    }

    pub(super) fn check_count(&self, count: usize, at: Position) -> Result<(), Problem> {
        if count > self.limits.policies {
            return Err(Problem::new(
                at,
                format!("{count} policies are past the limit of {} in a file", self.limits.policies),
            ));
        }
        Ok(())
    }
}
