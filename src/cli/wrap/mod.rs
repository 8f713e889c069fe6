//! `pathwarden wrap`.

#[path = "../../client_config.rs"]
pub(super) mod client_config;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;

use self::client_config::{Edit, Launch};
use super::proxy;
use crate::front::mcp::tasks::STANDING;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: client_config::Args,
    /// A policy file or directory; repeatable [default: ~/.kvlar/policy.yaml]
    #[arg(long, alias = "policies", value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// A built-in set of policies; repeatable
    #[arg(long, value_name = "NAME")]
    pack: Vec<String>,
    /// The inventory, which tells path policies what each tool does
    #[arg(long, value_name = "PATH")]
    inventory: Option<PathBuf>,
    /// The operator's context for each agent
    #[arg(long, value_name = "FILE")]
    agents: Option<PathBuf>,
    /// Decide through this service, with one history for all the servers of a launch of the client
    #[arg(long, value_name = "URL", conflicts_with_all = ["policy", "pack", "inventory", "agents"])]
    server: Option<String>,
    /// A file that holds the service's bearer token
    #[arg(long, value_name = "FILE", requires = "server")]
    token_file: Option<PathBuf>,
    /// The agent whose calls these are [default: mcp-client]
    #[arg(long, value_name = "ID")]
    agent_id: Option<String>,
    /// More flags for `pathwarden proxy`, with any paths in full
    #[arg(last = true, value_name = "PROXY_FLAGS")]
    more: Vec<String>,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let (program, flags) = (own_path()?, args.proxy_flags()?);
    proxy::check(&flags).context("the proxy could not start like this")?;
    args.config.edit(|old| {
        let Some(old) = old else {
            return Edit::Leave(
                "NOT GUARDED, as it has no command; for a URL, run `pathwarden proxy --upstream URL`",
            );
        };
        let inner = old.unwrapped();
        let server = inner.as_ref().unwrap_or(old);
        let arguments =
            [&["proxy".into()], &flags[..], &["--".into(), server.command.clone()], &server.arguments]
                .concat();
        match (Launch { command: program.clone(), arguments }) {
            new if new == *old => Edit::Leave("already wrapped"),
            new => Edit::Change(if inner.is_some() { "rewrap" } else { "wrap" }, new),
        }
    })?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn proxy_flags(&self) -> anyhow::Result<Vec<String>> {
        let mut policies = self.policy.clone();
        if policies.is_empty() && self.pack.is_empty() && self.server.is_none() {
            let advice = "there is no ~/.kvlar/policy.yaml; run `pathwarden init`, or give --policy, --pack or --server";
            policies.push(proxy::default_policy().context(advice)?);
        }
        let mut flags = vec!["--stdio".to_string(), "--no-dotenv".into()];
        let paths = [
            ("--policy", &policies[..]),
            ("--inventory", self.inventory.as_slice()),
            ("--agents", self.agents.as_slice()),
            ("--token-file", self.token_file.as_slice()),
        ];
        for (flag, paths) in paths {
            for path in paths {
                flags.extend([flag.into(), in_full(path)?]);
            }
        }
        let words = [
            ("--pack", &self.pack[..]),
            ("--server", self.server.as_slice()),
            ("--agent-id", self.agent_id.as_slice()),
        ];
        for (flag, words) in words {
            flags.extend(words.iter().flat_map(|word| [flag.into(), word.clone()]));
        }
        if self.server.is_some() {
            let shared: &[&str] = if cfg!(unix) { &["--task-per-launch"] } else { &["--task-id", STANDING] };
            flags.extend(shared.iter().map(|word| word.to_string()));
        }
        flags.extend(self.more.iter().cloned());
        Ok(flags)
    }
}

/// The client starts its servers in a directory of its own choice, and with a PATH of its own.
fn in_full(path: &Path) -> anyhow::Result<String> {
    let full = if path.to_string_lossy().contains("://") { path.into() } else { std::path::absolute(path)? };
    full.to_str()
        .map(String::from)
        .with_context(|| format!("{} is not UTF-8, so JSON cannot hold it", full.display()))
}

fn own_path() -> anyhow::Result<String> {
    in_full(&std::env::current_exe().context("the path of this program is not known")?)
}
