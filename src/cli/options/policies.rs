//! Which local policies to load.

use std::path::{Path, PathBuf};

use clap::builder::{BoolishValueParser, PossibleValuesParser, RangedU64ValueParser};

use super::deciding::positive;
use crate::actors::policy_files::{Selection, read_bounded};
use crate::document::Diagnostic;
use crate::policy::openagentpolicy::{Config, Provider};
use crate::policy::{FileLimits, Loader, Policies, packs};

/// How policy files are read.
#[derive(Clone, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Limits")]
pub(crate) struct LoaderArgs {
    /// The largest policy file, also with its YAML aliases expanded
    #[arg(long, env = "PATHWARDEN_MAX_POLICY_FILE_BYTES", value_name = "N")]
    #[arg(default_value_t = FileLimits::DEFAULT.bytes, value_parser = positive())]
    max_policy_file_bytes: usize,
    /// The most policies in one file
    #[arg(long, env = "PATHWARDEN_MAX_POLICIES", value_name = "N")]
    #[arg(default_value_t = FileLimits::DEFAULT.policies, value_parser = positive())]
    max_policies: usize,
    /// How deep compounds may nest; at most 60
    #[arg(long, env = "PATHWARDEN_MAX_COMPOUND_DEPTH", value_name = "N")]
    #[arg(default_value_t = FileLimits::DEFAULT.compound_depth, value_parser = RangedU64ValueParser::<usize>::from(1..=60))]
    max_compound_depth: usize,
}

impl LoaderArgs {
    pub fn loader(&self) -> Loader {
        let limits = FileLimits {
            bytes: self.max_policy_file_bytes,
            policies: self.max_policies,
            compound_depth: self.max_compound_depth,
        };
        Loader { limits, ..Loader::new() }
    }
}

/// Kyvvu's setting for policy files.
#[derive(Clone, Default, clap::Args)]
#[group(skip)]
pub(crate) struct ManifestArgs {
    /// More policy files, with commas between them; repeatable
    #[arg(long, env = "KV_POLICY_FILE", value_name = "PATH", value_delimiter = ',', hide_env_values = true)]
    policy_file: Vec<String>,
}

impl ManifestArgs {
    pub fn paths(&self) -> impl Iterator<Item = PathBuf> {
        self.policy_file.iter().map(|path| path.trim()).filter(|path| !path.is_empty()).map(PathBuf::from)
    }
}

#[derive(Clone, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Policies")]
pub(crate) struct Args {
    /// A policy file, a directory of them, or a URL; repeatable
    #[arg(
        long,
        visible_alias = "policy",
        env = "PATHWARDEN_POLICIES",
        value_name = "PATH",
        value_delimiter = ',',
        hide_env_values = true
    )]
    pub policies: Vec<PathBuf>,
    #[command(flatten)]
    pub manifests: ManifestArgs,
    /// A built-in set of policies; repeatable
    #[arg(long, env = "PATHWARDEN_PACKS", value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(packs::names_with_templates()))]
    pub pack: Vec<String>,
    /// A file, a directory, a URL or pack:NAME to evaluate and log, and never enforce; repeatable
    #[arg(
        long,
        env = "PATHWARDEN_SHADOW",
        value_name = "PATH",
        value_delimiter = ',',
        hide_env_values = true
    )]
    pub shadow: Vec<PathBuf>,
    /// The inventory of tools: a file, a directory or a URL
    #[arg(long, env = "PATHWARDEN_INVENTORY", value_name = "PATH", hide_env_values = true)]
    pub inventory: Option<PathBuf>,
    /// Guess the labels of a tool call that has none [default: true if only Pathwarden's own packs are loaded]
    #[arg(long, env = "PATHWARDEN_INFER_LABELS", value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub infer_labels: Option<bool>,
    /// Where labels are inferred, take those of well-known MCP servers from the built-in inventories [default: true]
    #[arg(long, env = "PATHWARDEN_BUILTIN_INVENTORIES", value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub builtin_inventories: Option<bool>,
    /// An openagentpolicy.yaml
    #[arg(long, env = "PATHWARDEN_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub loader: LoaderArgs,
}

impl Args {
    /// Whether no source is named, so that the default pack stands in.
    pub fn is_empty(&self) -> bool {
        self.policies.is_empty()
            && self.manifests.paths().next().is_none()
            && self.pack.is_empty()
            && self.read_config().is_ok_and(|config| config.policies.is_none())
    }

    /// With `or_default`, the default pack stands in if no source is named.
    pub fn selection(&self, or_default: bool) -> anyhow::Result<Selection> {
        let config = self.read_config()?;
        let packs =
            if or_default && self.is_empty() { vec![packs::DEFAULT.into()] } else { self.pack.clone() };
        let locate = |provider| match provider {
            Provider::Path(path) => self.beside_config(&path),
            Provider::Url(url) => url.into(),
        };
        let configured = self.config.as_ref().map(|path| {
            let name = format!("config:{}", path.display());
            let defaults = Policies { warnings: config.warnings, ..config.settings.defaults(&name) };
            (name, defaults)
        });
        let paths: Vec<_> = self
            .policies
            .iter()
            .cloned()
            .chain(self.manifests.paths())
            .chain(config.policies.map(locate))
            .collect();
        // Users' own policies were written for the labels that their steps have, and guesses would change those.
        let has_only_our_packs =
            or_default && paths.is_empty() && packs.iter().any(|name| packs::text(name).is_some());
        Ok(Selection {
            infers_labels: self.infer_labels.unwrap_or(has_only_our_packs),
            has_builtin_inventories: self.builtin_inventories.unwrap_or(true),
            loader: Loader { tool_settings: config.settings, ..self.loader.loader() },
            paths,
            packs,
            shadows: self.shadow.clone(),
            inventory: self.inventory.clone().or(config.inventory.map(locate)),
            configured: configured.filter(|(_, own)| !own.is_empty() || !own.warnings.is_empty()),
        })
    }

    /// Loads every source once, or the default pack if none is named.
    pub fn load(&self) -> anyhow::Result<Policies> {
        Ok(self.selection(true)?.load_all()?)
    }

    /// What `--config` says beyond which policies to load.
    pub fn configured(&self) -> anyhow::Result<Configured> {
        let config = self.read_config()?;
        Ok(Configured {
            privacy: self.config.as_ref().map(|path| path.display().to_string()).zip(config.privacy),
            // Not openagentpolicy's `events.jsonl`, whose lines have another format.
            audit_log: config.traces.map(|directory| self.beside_config(&directory).join("audit.jsonl")),
            default_agent_id: config.default_agent_id,
        })
    }

    /// The defaults, if there is no `--config`.
    pub fn read_config(&self) -> Result<Config, Diagnostic> {
        let Some(path) = &self.config else { return Ok(Config::default()) };
        let (name, loader) = (path.to_string_lossy(), self.loader.loader());
        Config::load(&loader, &name, &read_bounded(path, loader.limits.bytes)?)
    }

    fn beside_config(&self, path: &str) -> PathBuf {
        let directory = self.config.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        directory.join(path).components().collect()
    }
}

/// What policies are read against, for the commands that take the policies as arguments.
#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct SettingArgs {
    /// The inventory of tools: a file, a directory or a URL
    #[arg(long, env = "PATHWARDEN_INVENTORY", value_name = "PATH", hide_env_values = true)]
    inventory: Option<PathBuf>,
    /// An openagentpolicy.yaml
    #[arg(long, env = "PATHWARDEN_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    loader: LoaderArgs,
}

impl SettingArgs {
    /// These settings, with no source but the configuration's.
    pub fn sources(&self) -> Args {
        let (inventory, config, loader) = (self.inventory.clone(), self.config.clone(), self.loader.clone());
        Args {
            policies: Vec::new(),
            manifests: ManifestArgs::default(),
            pack: Vec::new(),
            shadow: Vec::new(),
            inventory,
            infer_labels: None,
            builtin_inventories: None,
            config,
            loader,
        }
    }
}

/// The parts of an openagentpolicy configuration that other settings fall back on.
#[derive(Default)]
pub(crate) struct Configured {
    /// The file's name and its `privacy` section.
    pub privacy: Option<(String, crate::document::Node)>,
    /// The audit log, from `traces`.
    pub audit_log: Option<PathBuf>,
    pub default_agent_id: Option<String>,
}
