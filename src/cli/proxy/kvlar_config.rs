//! Kvlar's proxy configuration. Flags and variables come before it, and its paths are relative to
//! the working directory, as Kvlar's are.

use std::path::PathBuf;

use super::Args;
use crate::document::{Node, Problem, Table};
use crate::files::input;
use crate::model::named;

const KEYS: &[&str] = &[
    "listen_addr",
    "upstream_addr",
    "policy_paths",
    "audit_enabled",
    "audit_file",
    "fail_open",
    "hot_reload",
    "transport",
    "upstream_command",
    "upstream_args",
    "health_addr",
];

named! {
    enum Mode as "transport" {
        Tcp = "tcp",
        Stdio = "stdio",
    }
}

/// Takes `--config` if it is such a file. Any other is openagentpolicy's, and stays.
pub(super) fn apply(args: &mut Args) -> anyhow::Result<()> {
    let Some(path) = args.service.policies.config.clone() else { return Ok(()) };
    let document = input::document(&path)?;
    if KEYS.iter().all(|key| document.get(key).is_none()) {
        return Ok(());
    }
    args.service.policies.config = None;
    let applied = document.table("the file").and_then(|table| read(table, args));
    Ok(applied.map_err(|problem| problem.in_file(&path.to_string_lossy(), None))?)
}

fn read(table: Table<'_>, args: &mut Args) -> Result<(), Problem> {
    table.only("setting", KEYS)?;
    let text = |key| Ok(table.optional(key, Node::text)?.filter(|text| !text.is_empty()).map(String::from));
    let flag = |key| table.optional(key, Node::flag);

    let transport = &mut args.transport;
    transport.stdio |= table.optional("transport", Node::word)? == Some(Mode::Stdio);
    transport.health = transport.health.take().or(text("health_addr")?);
    let names_a_server = transport.upstream.is_some() || !transport.command.is_empty();
    if !transport.is_stdio() {
        transport.listen = transport.listen.take().or(text("listen_addr")?);
        if !names_a_server {
            transport.upstream = text("upstream_addr")?;
        }
    }
    if !names_a_server
        && transport.upstream.is_none()
        && let Some(command) = text("upstream_command")?
    {
        let arguments = table.each("upstream_args", Node::label)?.unwrap_or_default();
        transport.command = [command].into_iter().chain(arguments).map(Into::into).collect();
    }

    args.watch |= flag("hot_reload")? == Some(true);
    let policies = &mut args.service.policies.policies;
    if policies.is_empty() {
        policies.extend(table.each("policy_paths", Node::text)?.into_iter().flatten().map(PathBuf::from));
    }
    if flag("audit_enabled")? != Some(false) {
        let log = &mut args.service.audit.audit_log;
        *log = log.take().or(text("audit_file")?.map(PathBuf::from));
    }
    if flag("fail_open")? == Some(true) {
        tracing::warn!("`fail_open` is ignored: a call that cannot be judged is blocked");
    }
    Ok(())
}
