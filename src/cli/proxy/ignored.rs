//! The settings that have no effect with `--server`, because they belong to the service.

use std::ffi::OsString;

use anyhow::bail;
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Args as _, Command};

use super::{Args, kvlar_config};
use crate::cli::service;

/// The flags of a service that the proxy reads wherever the decisions are made.
const ALWAYS_READ: &[&str] = &[
    "config",
    "log-level",
    "log-format",
    "max-request-bytes",
    "max-json-depth",
    "max-id-bytes",
    "task-max-age-seconds",
    "shutdown-delay-seconds",
    "shutdown-timeout-seconds",
];

fn command() -> Command {
    Args::augment_args(Command::new("proxy"))
}

fn ignored() -> Vec<Arg> {
    let service = service::Args::augment_args(Command::new("service"));
    let is_ignored = |arg: &&Arg| {
        let is_the_services = service.get_arguments().any(|own| own.get_id() == arg.get_id());
        arg.get_long()
            .is_some_and(|long| long == "watch" || (is_the_services && !ALWAYS_READ.contains(&long)))
    };
    command().get_arguments().filter(is_ignored).cloned().collect()
}

/// What the command line itself says, without the environment.
pub(super) struct Given(ArgMatches);

impl Given {
    pub fn by(flags: impl IntoIterator<Item = OsString>) -> anyhow::Result<Self> {
        // A flag may require another that only a variable gives.
        let command = command().no_binary_name(true).ignore_errors(true).mut_args(|arg| arg.env(None));
        Ok(Self(command.try_get_matches_from(flags)?))
    }

    fn has(&self, id: &str) -> bool {
        self.0.value_source(id) == Some(ValueSource::CommandLine)
    }
}

/// A variable may be meant for a `serve` that is started from the same shell.
pub(super) fn warn_of_variables() {
    for variable in ignored().iter().filter_map(Arg::get_env) {
        if std::env::var_os(variable).is_some_and(|value| !value.is_empty()) {
            tracing::warn!("{} is ignored: with --server the service decides", variable.display());
        }
    }
}

impl Args {
    /// Applies Kvlar's config file, and refuses what it or a flag would set in vain.
    pub(super) fn leave_to_the_service(&mut self, given: &Given) -> anyhow::Result<()> {
        let flags = ignored().into_iter().filter(|arg| given.has(arg.get_id().as_str()));
        let mut refused: Vec<_> = flags.filter_map(|arg| Some(format!("--{}", arg.get_long()?))).collect();

        // Whatever these hold afterwards comes from the file.
        (self.service.policies.policies, self.service.audit.audit_log, self.watch) =
            (Vec::new(), None, false);
        kvlar_config::apply(self)?;
        let is_not_kvlars = self.service.policies.config.take().is_some();
        if is_not_kvlars && !given.has("config") {
            tracing::warn!("PATHWARDEN_CONFIG is ignored: with --server the service decides");
        }
        let configured = [
            ("--config", is_not_kvlars && given.has("config")),
            ("`policy_paths`", !self.service.policies.policies.is_empty()),
            ("`audit_file`", self.service.audit.audit_log.is_some()),
            ("`hot_reload`", self.watch),
        ];
        refused
            .extend(configured.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.to_string()));
        if !refused.is_empty() {
            bail!(
                "with --server the service decides, and the proxy would ignore {}; configure the service instead",
                refused.join(", ")
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_that_is_always_read_exists() {
        for long in ALWAYS_READ {
            assert!(command().get_arguments().any(|arg| arg.get_long() == Some(long)), "{long}");
        }
    }
}
