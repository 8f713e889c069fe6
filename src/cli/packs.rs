//! `pathwarden packs`.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::anyhow;
use serde_json::{Value, json};

use crate::policy::kvlar::templates;
use crate::policy::packs;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Print this pack, as a policy file that you can edit
    name: Option<String>,
    /// List the packs as JSON
    #[arg(long, conflicts_with = "name")]
    json: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let own = packs::PACKS.iter().map(|pack| (pack.name.to_string(), pack.summary.to_string(), pack.text));
    let kvlar = templates::names().into_iter().filter_map(|name| {
        let summary = format!("Tool rules in Kvlar's format: the `{name}` template");
        Some((format!("{}{name}", templates::PACK_PREFIX), summary, templates::text(name)?))
    });
    let (mut all, mut out) = (own.chain(kvlar), io::stdout().lock());
    if let Some(wanted) = &args.name {
        let unknown = || anyhow!("there is no pack {wanted:?}; `pathwarden packs` lists them");
        let (.., text) = all.find(|(name, ..)| name == wanted).ok_or_else(unknown)?;
        out.write_all(text.as_bytes())?;
    } else if args.json {
        let list: Value =
            all.map(|(name, summary, _)| json!({"name": name, "description": summary})).collect();
        writeln!(out, "{list:#}")?;
    } else {
        all.try_for_each(|(name, summary, _)| writeln!(out, "{name:<19} {summary}"))?;
    }
    Ok(ExitCode::SUCCESS)
}
