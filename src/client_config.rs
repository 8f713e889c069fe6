//! An MCP client's list of servers. It is edited as text, so all that is not changed keeps its bytes.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde_json::Value;

use crate::actors::policy_files::read_bounded;
use crate::document;
use crate::front::mcp::raw::{self, Members};

const SERVERS: &str = "mcpServers";
const MAX_BACKUPS: usize = 1_000;

/// How the client starts a server.
#[derive(Clone, PartialEq)]
pub(crate) struct Launch {
    pub command: String,
    pub arguments: Vec<String>,
}

impl Launch {
    /// The server behind the proxy, if this starts the proxy.
    pub fn unwrapped(&self) -> Option<Self> {
        let name = self.command.rsplit(['/', '\\']).next()?;
        let is_ours =
            name.starts_with("pathwarden") || std::env::current_exe().is_ok_and(|own| own == self.command);
        self.arguments.first().filter(|first| is_ours && *first == "proxy")?;
        let mut server = self.arguments.iter().skip_while(|argument| *argument != "--").skip(1).cloned();
        Some(Self { command: server.next()?, arguments: server.collect() })
    }

    /// `None` for a server that is not started by a command.
    fn read(entry: &Value) -> anyhow::Result<Option<Self>> {
        let Some(command) = entry.get("command").filter(|command| !command.is_null()) else {
            return Ok(None);
        };
        let arguments: Option<Vec<String>> =
            serde_json::from_value(entry.get("args").cloned().unwrap_or_default())
                .context("`args` must be a list of text")?;
        let command = command.as_str().context("`command` must be text")?.into();
        Ok(Some(Self { command, arguments: arguments.unwrap_or_default() }))
    }
}

/// What a command makes of one server.
pub(crate) enum Edit {
    /// With a word for what is done, such as `wrap`.
    Change(&'static str, Launch),
    /// With the reason.
    Leave(&'static str),
}

/// Puts each server that `only` and `skip` choose through `edit`, which gets `None` for one that has
/// no command. Returns the lines that say what was done.
pub(crate) fn edit(
    path: &Path,
    only: &[String],
    skip: &[String],
    dry_run: bool,
    edit: impl Fn(Option<&Launch>) -> Edit,
) -> anyhow::Result<Vec<String>> {
    let (name, original) = (path.display().to_string(), read_bounded(path, document::DEFAULT_MAX_BYTES)?);
    // The suffix asks for strict JSON, whatever the file is called.
    let parsed =
        document::parse(".json", &original).and_then(|node| Ok((node, document::decode(&original)?)));
    let (node, mut text) = parsed.map_err(|problem| problem.in_file(&name, None))?;
    let servers = node.get(SERVERS).map(document::Node::to_json).filter(|_| Members::of(&text).is_some());
    let Some(Value::Object(servers)) = servers else {
        bail!("{name} is not JSON with an `{SERVERS}` object")
    };
    if let Some(unknown) = only.iter().chain(skip).find(|name| !servers.contains_key(*name)) {
        bail!("{name} has no server {unknown:?}; it has {:?}", Vec::from_iter(servers.keys()));
    }

    let (mut report, mut changes) = (Vec::new(), 0);
    for (server, entry) in &servers {
        if skip.contains(server) || !(only.is_empty() || only.contains(server)) {
            continue;
        }
        let old = Launch::read(entry).with_context(|| format!("{name}: the server {server:?}"))?;
        report.push(match edit(old.as_ref()) {
            Edit::Leave(reason) => format!("leave {server}: {reason}"),
            Edit::Change(verb, new) => {
                let omits_args = new.arguments.is_empty() && had_no_args(path, server);
                text = with_launch(&text, server, &new, omits_args)
                    .with_context(|| format!("{name} cannot be edited"))?;
                changes += 1;
                // The server's own arguments may hold a secret.
                let flags =
                    new.arguments.iter().take_while(|word| *word != "--" && new.unwrapped().is_some());
                format!(
                    "{verb} {server}: {}",
                    flags.fold(new.command.clone(), |line, word| line + " " + word)
                )
            }
        });
    }
    report.push(match changes {
        0 => format!("{name} needs no change"),
        _ if dry_run => format!("dry run: {name} is not changed"),
        _ => {
            let backup =
                replace(path, &original, &text).with_context(|| format!("{name} cannot be written"))?;
            format!("changed {name}, and kept the old one as {}. Restart the client.", backup.display())
        }
    });
    Ok(report)
}

fn entry_in<'a>(text: &'a str, server: &str) -> Option<&'a str> {
    Members::of(text)?.object(SERVERS)?.get(server)
}

fn with_launch(text: &str, server: &str, launch: &Launch, omits_args: bool) -> Option<String> {
    let entry = entry_in(text, server)?;
    let quoted = |word: &String| Value::from(word.as_str()).to_string();
    let arguments = format!("[{}]", launch.arguments.iter().map(quoted).collect::<Vec<_>>().join(", "));
    let new = raw::with_member(entry, "command", &quoted(&launch.command))?;
    let new = if omits_args {
        raw::without_member(&new, "args")?
    } else {
        raw::with_member(&new, "args", &arguments)?
    };
    raw::splice(text, entry, &new)
}

fn backups(path: &Path) -> impl Iterator<Item = PathBuf> {
    (0..MAX_BACKUPS).map(|number| {
        path.with_added_extension(if number == 0 { "bak".into() } else { format!("{number}.bak") })
    })
}

/// Only a backup can tell a server that had no `args` from one whose list was empty.
fn had_no_args(path: &Path, server: &str) -> bool {
    let texts = backups(path).map_while(|backup| document::decode(&fs::read(backup).ok()?).ok());
    texts.into_iter().any(|text| {
        entry_in(&text, server).and_then(Members::of).is_some_and(|old| old.get("args").is_none())
    })
}

/// Returns the backup. No earlier backup is overwritten, and a link stays a link.
fn replace(path: &Path, original: &[u8], text: &str) -> anyhow::Result<PathBuf> {
    let real = fs::canonicalize(path)?;
    let metadata = fs::metadata(&real)?;
    let stage = |beside: &Path, content: &[u8]| {
        let mut file =
            tempfile::NamedTempFile::new_in(std::path::absolute(beside)?.parent().unwrap_or(beside))?;
        file.write_all(content)?;
        // The file often holds the servers' secrets, so neither copy may be easier to read.
        file.as_file().set_permissions(metadata.permissions())?;
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, fchown};
            // Only root can, and only root needs to.
            let _ = fchown(file.as_file(), Some(metadata.uid()), Some(metadata.gid()));
        }
        file.as_file().sync_all().map(|()| file)
    };
    let is_usable =
        |backup: &PathBuf| !backup.exists() || fs::read(backup).is_ok_and(|kept| kept == original);
    let backup = backups(path).find(is_usable).context("it has too many backups")?;
    if !backup.exists() {
        stage(&backup, original)?.persist_noclobber(&backup)?;
    }
    let staged = stage(&real, text.as_bytes())?;
    if fs::read(&real)? != original {
        bail!("another program changed it meanwhile; run this again");
    }
    staged.persist(&real)?;
    Ok(backup)
}
