//! `pathwarden unwrap`.

use std::process::ExitCode;

use super::wrap::client_config::{self, Edit, Launch};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: client_config::Args,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    args.config.edit(|old| match old.and_then(Launch::unwrapped) {
        Some(server) => Edit::Change("unwrap", server),
        None => Edit::Leave("not wrapped"),
    })?;
    Ok(ExitCode::SUCCESS)
}
