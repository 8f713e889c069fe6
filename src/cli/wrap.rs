//! `pathwarden wrap` and `pathwarden unwrap`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;

use super::proxy::{self, home};
use crate::client_config::{self, Edit, Launch};
use crate::front::mcp::tasks::STANDING;
use crate::model::json::printable;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: ConfigArgs,
    /// A policy file or directory; repeatable [default: ~/.kvlar/policy.yaml]
    #[arg(long, aliases = ["policies", "policy-file"], value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// A built-in set of policies; repeatable
    #[arg(long, value_name = "NAME")]
    pack: Vec<String>,
    /// The inventory, which tells path policies what each tool does
    #[arg(long, value_name = "PATH")]
    inventory: Option<PathBuf>,
    /// Guess the labels of a tool call that has none [default: true if only Pathwarden's own packs are loaded]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, conflicts_with = "server")]
    #[arg(default_missing_value = "true", value_parser = clap::builder::BoolishValueParser::new())]
    infer_labels: Option<bool>,
    /// Block a tool call that nothing has labelled
    #[arg(long, alias = "block-unlabeled", conflicts_with = "server")]
    block_unlabelled: bool,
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

#[derive(Clone, Copy, clap::ValueEnum)]
enum Client {
    #[value(alias = "claude")]
    ClaudeDesktop,
    Cursor,
}

impl Client {
    fn config(self) -> anyhow::Result<PathBuf> {
        let variable = |name| std::env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
        let settings = match self {
            Self::Cursor => return Ok(home()?.join(".cursor").join("mcp.json")),
            _ if cfg!(target_os = "macos") => home()?.join("Library/Application Support"),
            _ if cfg!(windows) => variable("APPDATA").context("APPDATA is not set")?,
            _ => variable("XDG_CONFIG_HOME").unwrap_or(home()?.join(".config")),
        };
        Ok(settings.join("Claude").join("claude_desktop_config.json"))
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct ConfigArgs {
    /// Whose configuration to change [default: the first that is found]
    #[arg(long, value_enum)]
    client: Option<Client>,
    /// The configuration file, in place of the client's usual one
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Change only these servers
    #[arg(long, value_name = "NAME", value_delimiter = ',', num_args = 1..)]
    only: Vec<String>,
    /// Leave these servers alone
    #[arg(long, value_name = "NAME", value_delimiter = ',', num_args = 1..)]
    skip: Vec<String>,
    /// Say what would change, and write nothing
    #[arg(long)]
    dry_run: bool,
}

impl ConfigArgs {
    fn edit(&self, edit: impl Fn(Option<&Launch>) -> Edit) -> anyhow::Result<()> {
        let report = client_config::edit(&self.path()?, &self.only, &self.skip, self.dry_run, edit)?;
        Ok(report.iter().try_for_each(|line| writeln!(io::stdout(), "{}", printable(line)))?)
    }

    fn path(&self) -> anyhow::Result<PathBuf> {
        if let Some(path) = &self.config {
            return Ok(path.clone());
        }
        let clients = self.client.map_or(vec![Client::ClaudeDesktop, Client::Cursor], |client| vec![client]);
        let paths = clients.into_iter().map(Client::config).collect::<anyhow::Result<Vec<_>>>()?;
        let found = paths.iter().find(|path| path.exists()).cloned();
        found.with_context(|| format!("no client configuration is at {paths:?}; name it with --config"))
    }
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let (program, flags) = (own_path()?, args.proxy_flags()?);
    let unguarded = proxy::check(&flags).context("the proxy could not start like this")?;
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
    unguarded.iter().try_for_each(|finding| writeln!(io::stderr(), "warning: {finding}"))?;
    Ok(ExitCode::SUCCESS)
}

pub(crate) fn undo(config: &ConfigArgs) -> anyhow::Result<ExitCode> {
    config.edit(|old| match old.and_then(Launch::unwrapped) {
        Some(server) => Edit::Change("unwrap", server),
        None => Edit::Leave("not wrapped"),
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
        flags.extend(self.infer_labels.map(|infers| format!("--infer-labels={infers}")));
        flags.extend(self.block_unlabelled.then(|| "--block-unlabelled".into()));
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
