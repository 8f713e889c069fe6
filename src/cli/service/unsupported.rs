//! Settings that would do nothing here, so that nobody counts on them.

use anyhow::ensure;
use clap::{Arg, CommandFactory};

use crate::cli::CommandLine;
use crate::model::json::{excerpt, printable};

/// The variables of Kyvvu's SDK, besides those that start with `KV_REPORT_`.
const OF_THE_SDK: [&str; 4] =
    ["KV_DECLARED_TOOLS", "KV_REGISTRATION_TTL", "KV_TEMPLATE_LOCATION", "KV_SKIP_API_VERSION_CHECK"];

/// Flags of `kyvvu serve`. They are declared so that the refusal can name the cure.
#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    #[arg(long, hide = true, num_args = 0..=1)]
    baseline: Option<Option<String>>,
    #[arg(long, hide = true)]
    allow_ungoverned: bool,
}

impl Args {
    pub fn refuse(&self) -> anyhow::Result<()> {
        ensure!(
            self.baseline.is_none(),
            "--baseline is not supported: give Kyvvu's manifests `owasp-agentic-default` and \
             `eu-ai-act-minimal` with --policies"
        );
        ensure!(
            !self.allow_ungoverned,
            "--allow-ungoverned is not supported: give policies with --policies, or allow the steps that \
             have none with --fail-mode open (KV_POLICY_FAIL_MODE)"
        );
        Ok(())
    }
}

/// A misspelt variable would leave a guard off without a word. Its value may be a secret, and is not read.
pub(in crate::cli) fn warn_of_unknown_variables() {
    let commands = CommandLine::command();
    let arguments = commands.get_subcommands().flat_map(clap::Command::get_arguments);
    let known: Vec<_> = arguments
        .filter_map(Arg::get_env)
        .filter_map(|name| name.to_str().filter(|name| name.starts_with("KV_")))
        .collect();
    for (name, _) in std::env::vars_os() {
        let name = name.to_string_lossy();
        if !name.starts_with("KV_") || known.contains(&&*name) {
            continue;
        }
        let name = excerpt(&name);
        let shown = printable(&name);
        if OF_THE_SDK.contains(&&*name) || name.starts_with("KV_REPORT_") {
            tracing::info!("{shown} concerns only Kyvvu's own SDK and engine");
        } else if let Some(nearest) =
            known.iter().min_by_key(|known| strsim::damerau_levenshtein(known, &name))
        {
            tracing::warn!("{shown} is not a setting, and is ignored; the nearest is {nearest}");
        }
    }
}
