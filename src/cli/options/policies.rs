//! Which local policies to load.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, RangedU64ValueParser};

use super::deciding::positive;
use crate::actors::policy_files;
use crate::policy::{FileLimits, LoadError, Loader, Policies, packs};

/// How policy files are read.
#[derive(clap::Args)]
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

#[derive(clap::Args)]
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
    #[arg(value_parser = PossibleValuesParser::new(packs::names()))]
    pub pack: Vec<String>,
    #[command(flatten)]
    pub loader: LoaderArgs,
}

impl Args {
    /// Whether no source is named, so that the default pack stands in.
    pub fn is_empty(&self) -> bool {
        self.policies.is_empty() && self.pack.is_empty()
    }

    /// Loads every source once.
    pub fn load(&self) -> Result<Policies, LoadError> {
        let loader = self.loader.loader();
        if self.is_empty() {
            return loader.pack(packs::DEFAULT);
        }
        let files = self.policies.iter().map(|path| policy_files::load(&loader, path, &mut Vec::new()));
        let packs = self.pack.iter().map(|name| loader.pack(name));
        files.chain(packs).try_fold(Policies::default(), |all, more| Ok(all.and(more?)))
    }
}
