//! `pathwarden rules` and `pathwarden schema`.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::anyhow;
use serde_json::{Value, json};

use crate::document::closest;
use crate::model::{Dialect, Named, PolicyScope};
use crate::policy::{Format, inventory, kvlar, openagentpolicy, schema};
use crate::rules::{RuleSpec, Rules};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A rule to describe in full
    name: Option<String>,
    /// Only the rules that serve step_execution or agent_registration
    #[arg(long)]
    scope: Option<PolicyScope>,
    /// earlier, for policies with `scope`, or current, for those with `enforcement_point`
    #[arg(long, default_value = "earlier")]
    dialect: Dialect,
    /// Print JSON, with each rule's parameter schema
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let (built_in, mut out) = (Rules::default(), io::stdout().lock());
    let rules = built_in.in_dialect(args.dialect);
    let chosen: Vec<_> = match &args.name {
        Some(name) => vec![rules.get(name).ok_or_else(|| unknown(rules, name))?],
        None => {
            rules.iter().filter(|rule| args.scope.is_none_or(|scope| rule.scopes.contains(&scope))).collect()
        }
    };
    if args.json {
        writeln!(out, "{:#}", chosen.into_iter().map(as_json).collect::<Value>())?;
    } else if args.name.is_some() {
        chosen.into_iter().try_for_each(|rule| describe(rule, &mut out))?;
    } else {
        chosen.into_iter().try_for_each(|rule| writeln!(out, "{:<37} {}", rule.name, rule.description))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn unknown(rules: &Rules, name: &str) -> anyhow::Error {
    if Rules::default().get(name).is_some() {
        return anyhow!("only the earlier dialect has the rule {name:?}; a policy with `scope` can use it");
    }
    match closest(name, &rules.iter().map(|rule| rule.name.as_str()).collect::<Vec<_>>()) {
        Some(near) => anyhow!("there is no rule {name:?}; did you mean `{near}`?"),
        None => anyhow!("there is no rule {name:?}; `pathwarden rules` lists them"),
    }
}

fn as_json(rule: &RuleSpec) -> Value {
    json!({
        "name": rule.name,
        "description": rule.description,
        "scopes": rule.scopes,
        "params_schema": rule.standalone_schema(),
        "example_params": rule.example,
    })
}

fn describe(rule: &RuleSpec, out: &mut impl Write) -> io::Result<()> {
    let scopes = rule.scopes.iter().map(|scope| scope.name()).collect::<Vec<_>>().join(", ");
    writeln!(out, "{}\n\nPasses when: {}\nScopes: {scopes}\n\nParameters:", rule.name, rule.description)?;
    for param in &rule.params {
        let need = if param.required { "required" } else { "optional" };
        writeln!(out, "  {:<34} {need}  {}", param.name, param.description)?;
    }
    writeln!(out, "\nExample:\n  rule_type: {}\n  params: {}", rule.name, rule.example)
}

#[derive(clap::Args)]
pub(super) struct SchemaArgs {
    /// path, kvlar, openagentpolicy, inventory or config
    #[arg(long, default_value = "path")]
    format: Format,
}

pub(super) fn print_schema(args: &SchemaArgs) -> anyhow::Result<ExitCode> {
    let schema = match args.format {
        Format::Paths => schema::of_path_policies(&Rules::default()),
        Format::Kvlar => kvlar::schema(),
        Format::OpenAgentPolicy => openagentpolicy::schema(),
        Format::Inventory => inventory::schema(),
        Format::Config => openagentpolicy::config_schema(),
    };
    writeln!(io::stdout(), "{schema:#}")?;
    Ok(ExitCode::SUCCESS)
}
