//! `pathwarden inspect`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::{Value, json};

use super::options::policies;
use crate::actors::policy_files::diagnostics;
use crate::model::json::{excerpt, printable, text};
use crate::policy::{Effect, FailMode, Listing, PolicySet, ToolRule, Trigger};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Policy files, directories or URLs
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    sources: policies::Args,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let mut sources = args.sources.clone();
    sources.policies.extend(args.paths.iter().cloned());
    anyhow::ensure!(
        !sources.is_empty() || !sources.shadow.is_empty(),
        "name a policy file, --pack or --config"
    );
    let policies = sources.selection(false)?.load_all()?;
    write!(io::stderr(), "{}", diagnostics::render("warning: ", policies.warnings()))?;
    let set = PolicySet::new(policies, FailMode::Open);

    let mut counts = BTreeMap::<&str, usize>::new();
    set.policies
        .listings()
        .filter(|own| own.enabled)
        .for_each(|own| *counts.entry(&own.rule_type).or_default() += 1);
    let is_default = |rule: &&ToolRule| rule.implied && rule.rank > 0 && rule.effect != Effect::Exempt;
    let defaults = set
        .tool_lists(Trigger::BeforeCall)
        .filter_map(|list| list.rules.iter().find(is_default))
        .map(|rule| &rule.listing);

    let mut out = io::stdout().lock();
    if args.json {
        let summary = json!({
            "policy_set_version": set.version,
            "policy_count": set.policies.len(),
            "counts": counts,
            "policies": set.policies.listings().map(as_json).collect::<Value>(),
            "defaults": defaults.map(as_json).collect::<Value>(),
        });
        writeln!(out, "{summary:#}")?;
        return Ok(ExitCode::SUCCESS);
    }
    let listings: Vec<_> = set.policies.listings().collect();
    for of_source in listings.chunk_by(|a, b| a.source == b.source) {
        of_source.iter().take(1).try_for_each(|first| writeln!(out, "{}", printable(&first.source)))?;
        let width = of_source.iter().map(|own| own.name.chars().count()).max().unwrap_or(0).min(48);
        for listing in of_source {
            let shadow = if listing.shadow { " (shadow)" } else { "" };
            let state = if listing.enabled { shadow } else { " (disabled)" };
            let (name, kind, when) = (printable(&listing.name), &listing.rule_type, when_asked(listing));
            writeln!(out, "  {name:width$}  {kind:16}  {}{state}", printable(&when))?;
        }
    }
    for Listing { name, rule_type, shadow, .. } in defaults {
        writeln!(out, "When no rule matches: {rule_type} ({name}{})", if *shadow { ", shadow" } else { "" })?;
    }
    let counts: String = counts.iter().map(|(kind, count)| format!(", {count} {kind}")).collect();
    writeln!(out, "{} enabled{counts}; version {}", set.policies.len(), set.version)?;
    Ok(ExitCode::SUCCESS)
}

fn as_json(listing: &Listing) -> Value {
    let mut whole = json!(listing);
    whole.as_object_mut().into_iter().for_each(|whole| {
        whole.extend([
            ("description".into(), json!(listing.description)),
            ("source".into(), json!(listing.source)),
        ])
    });
    whole
}

/// When a policy is asked, in a few words.
fn when_asked(listing: &Listing) -> String {
    if listing.scope.parse::<Trigger>().is_err() {
        let dialect = if listing.dialect.is_earlier() { "" } else { ", current dialect" };
        return format!("{}, {}{dialect}", listing.scope, listing.severity);
    }
    let params = &listing.params;
    let tools = params.get("resources").or_else(|| params.get("trigger")?.get("tool_id"));
    let tools = tools.map(|tools| format!(" {}", excerpt(&text(tools)).replace('"', "")));
    let is_narrowed = listing.agent_id.is_some()
        || ["parameters", "conditions", "agent_ids", "action_types"]
            .iter()
            .any(|key| params.contains_key(*key));
    let conditions = if is_narrowed { ", with conditions" } else { "" };
    format!("{}{}{conditions}", listing.scope, tools.unwrap_or_default())
}
