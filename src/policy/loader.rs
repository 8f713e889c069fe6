//! Reads a policy file of any format.

use super::{Policies, manifest, packs};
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
        Self { rules, limits: FileLimits::DEFAULT }
    }

    /// Compiles one file, JSON or YAML, in UTF-8 or UTF-16. `name` is for diagnostics.
    ///
    /// # Errors
    ///
    /// A file loads whole or not at all.
    pub fn load(&self, name: &str, content: impl AsRef<[u8]>) -> Result<Policies, LoadError> {
        let mut all = Policies::default();
        for document in
            self.documents(name, content.as_ref()).map_err(|problem| problem.in_file(name, None))?
        {
            all = all.and(manifest::load(self, name, document)?);
        }
        self.check_count(all.listings().count(), Position::START)
            .map_err(|problem| problem.in_file(name, None))?;
        Ok(all)
    }

    /// Compiles a built-in pack, such as `starter`.
    ///
    /// # Errors
    ///
    /// If there is no such pack.
    pub fn pack(&self, name: &str) -> Result<Policies, LoadError> {
        let source = format!("pack:{name}");
        let unknown =
            || Problem::unknown(Position::START, "pack", name, &packs::names()).in_file(&source, None);
        self.load(&source, packs::text(name).ok_or_else(unknown)?)
    }

    /// Compiles a set from the platform, which cannot be mended on the spot: unknown keys are
    /// ignored, and a policy that does not load is listed as rejected.
    pub(crate) fn load_fetched(&self, source: &str, policies: &[serde_json::Value]) -> Policies {
        manifest::load_leniently(self, source, policies)
    }

    fn documents(&self, name: &str, bytes: &[u8]) -> Result<Vec<document::Node>, Problem> {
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
