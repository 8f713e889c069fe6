//! Which local policies to load.

use std::path::PathBuf;
use std::sync::LazyLock;

use clap::builder::{PossibleValuesParser, RangedU64ValueParser};

use super::deciding::positive;
use crate::actors::policy_files::Selection;
use crate::policy::kvlar::templates;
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

#[derive(Clone, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Policies")]
pub(crate) struct Args {
    /// A policy file, or a directory of them; repeatable
    #[arg(
        long,
        visible_alias = "policy",
        env = "PATHWARDEN_POLICIES",
        value_name = "PATH",
        value_delimiter = ','
    )]
    pub policies: Vec<PathBuf>,
    /// A built-in set of policies; repeatable
    #[arg(long, env = "PATHWARDEN_PACKS", value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(pack_names()))]
    pub pack: Vec<String>,
    /// A file, a directory or pack:NAME to evaluate and log, and never enforce; repeatable
    #[arg(long, env = "PATHWARDEN_SHADOW", value_name = "PATH", value_delimiter = ',')]
    pub shadow: Vec<PathBuf>,
    /// The inventory of tools: a file, a directory or a URL
    #[arg(long, env = "PATHWARDEN_INVENTORY", value_name = "PATH", hide_env_values = true)]
    pub inventory: Option<PathBuf>,
    /// An openagentpolicy.yaml
    #[arg(long, env = "PATHWARDEN_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub loader: LoaderArgs,
}

fn pack_names() -> Vec<&'static str> {
    static TEMPLATES: LazyLock<Vec<String>> = LazyLock::new(|| {
        templates::names().iter().map(|name| format!("{}{name}", templates::PACK_PREFIX)).collect()
    });
    packs::names().into_iter().chain(TEMPLATES.iter().map(String::as_str)).collect()
}

impl Args {
    /// Whether no source is named, so that the default pack stands in.
    pub fn is_empty(&self) -> bool {
        self.policies.is_empty() && self.pack.is_empty()
    }

    /// With `or_default`, the default pack stands in if no source is named.
    pub fn selection(&self, or_default: bool) -> anyhow::Result<Selection> {
        let packs =
            if or_default && self.is_empty() { vec![packs::DEFAULT.into()] } else { self.pack.clone() };
        Ok(Selection {
            loader: self.loader.loader(),
            paths: self.policies.clone(),
            packs,
            shadows: self.shadow.clone(),
            inventory: self.inventory.clone(),
        })
    }

    /// Loads every source once, or the default pack if none is named.
    pub fn load(&self) -> anyhow::Result<Policies> {
        let sources = self.selection(true)?.load();
        sources.into_iter().try_fold(Policies::default(), |all, source| Ok(all.and(source.outcome?)))
    }

    /// What `--config` says beyond which policies to load.
    pub fn configured(&self) -> anyhow::Result<Configured> {
        Ok(Configured::default())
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
