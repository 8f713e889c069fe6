//! `pathwarden compile`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use serde_json::{Value, json};
use url::Url;

use super::exit_code;
use super::options::policies::SettingArgs;
use crate::authoring::english::{EnglishCompiler, Outcome, documents};
use crate::authoring::model::Model;
use crate::document::{Node, Position};
use crate::files::output;
use crate::model::json::printable;
use crate::policy::InventoryState;
use crate::policy::openagentpolicy::english::{Compilation, Status};
use crate::policy::openagentpolicy::{Ai, Compiler};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// openagentpolicy files, or directories of them; by default, those of --config
    #[arg(value_name = "PATH", conflicts_with = "english", required_unless_present_any = ["english", "config"])]
    paths: Vec<PathBuf>,
    /// One sentence, in place of files
    #[arg(long, value_name = "TEXT")]
    english: Option<String>,
    /// The id of that policy
    #[arg(long, alias = "id", value_name = "ID", default_value = "english_policy", requires = "english")]
    policy_id: String,
    /// Its action, if the sentence names none
    #[arg(long, value_name = "TYPE", requires = "english")]
    action: Option<String>,
    /// Its message; the sentence by default
    #[arg(long, value_name = "TEXT", requires = "english")]
    message: Option<String>,
    /// Its tool, if the sentence fits several
    #[arg(long, value_name = "ID", requires = "english")]
    tool: Option<String>,
    /// rule_based (the default), ai or hybrid
    #[arg(long, visible_alias = "compiler", env = "PATHWARDEN_ENGLISH_COMPILER", value_name = "MODE")]
    mode: Option<Compiler>,
    /// Write the policies here, if every one compiles
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace that file if it exists
    #[arg(long, requires = "output")]
    force: bool,
    /// Print one JSON result a line, for each policy
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    setting: SettingArgs,
    #[command(flatten)]
    model: ModelArgs,
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "The model, for ai and hybrid")]
struct ModelArgs {
    /// The root of an OpenAI-compatible API; https://api.openai.com/v1 by default
    #[arg(
        long,
        alias = "ai-base-url",
        env = "PATHWARDEN_AI_BASE_URL",
        value_name = "URL",
        hide_env_values = true
    )]
    base_url: Option<String>,
    /// gpt-4.1-mini by default
    #[arg(long, alias = "ai-model", env = "PATHWARDEN_AI_MODEL", value_name = "NAME")]
    model: Option<String>,
    /// The variable that holds the API key; OPENAI_API_KEY by default
    #[arg(long, env = "PATHWARDEN_AI_API_KEY_ENV", value_name = "NAME")]
    api_key_env: Option<String>,
    /// How long the model has for each policy
    #[arg(long, env = "PATHWARDEN_AI_TIMEOUT_SECONDS", value_name = "N")]
    #[arg(default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=3600))]
    timeout_seconds: u64,
}

impl ModelArgs {
    fn model(&self, configured: Ai) -> anyhow::Result<Model> {
        let base_url =
            self.base_url.clone().or(configured.base_url).or(std::env::var("OPENAI_BASE_URL").ok());
        let parse = |text: String| {
            let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.context("the model's base URL must be an http:// or https:// URL")
        };
        Ok(Model {
            name: self.model.clone().or(configured.model).unwrap_or_else(|| "gpt-4.1-mini".into()),
            base_url: base_url.filter(|text| !text.is_empty()).map(parse).transpose()?,
            key_variable: self
                .api_key_env
                .clone()
                .or(configured.api_key_env)
                .unwrap_or_else(|| "OPENAI_API_KEY".into()),
            timeout: Duration::from_secs(self.timeout_seconds),
        })
    }
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let sources = args.setting.sources();
    let (config, selection) = (sources.read_config()?, sources.selection(false)?);
    let (loader, _) = selection.loader_with_inventory();
    let inventory = match &loader.inventory {
        InventoryState::Loaded(inventory) => inventory,
        InventoryState::Failed(error) => return Err(error.clone().into()),
        InventoryState::None => bail!("English is read against an inventory; name one with --inventory"),
    };
    let mode = args.mode.or(config.compiler).unwrap_or(Compiler::RuleBased);
    let on_fallback =
        |why: &str| drop(writeln!(io::stderr(), "note: {}; the grammar's result stands", printable(why)));
    let model = args.model.model(config.ai)?;
    let compiler = EnglishCompiler { loader: &loader, inventory, mode, model, on_fallback };

    let documents = match &args.english {
        Some(sentence) => {
            let hints =
                json!({"tool_id": args.tool, "action": {"type": args.action, "message": args.message}});
            let policy =
                json!({"id": args.policy_id, "policy_type": "english", "english": sentence, "hints": hints});
            vec![("--english".into(), Node::from_json(&policy, Position::START))]
        }
        None => documents(&loader, if args.paths.is_empty() { &selection.paths } else { &args.paths })?,
    };
    let mut outcomes = Vec::new();
    for (file, document) in &documents {
        outcomes.extend(compiler.document(document).map_err(|problem| problem.in_file(file, None))?);
    }
    let failed = outcomes.iter().any(|outcome| outcome.compilation.status != Status::Compiled);
    let compiled: Vec<_> =
        outcomes.iter().filter_map(|outcome| outcome.compilation.compiled_policy.clone()).collect();
    let compiled = <[Value; 1]>::try_from(compiled).map_or_else(Value::from, |[only]| only);
    let text = output::text_for(args.output.as_deref(), &compiled);

    let mut out = io::stdout().lock();
    for outcome in &outcomes {
        if args.json { writeln!(out, "{}", json!(outcome))? } else { print(outcome, &mut out)? }
    }
    // A part of a set must not be taken for the whole of it.
    match &args.output {
        Some(path) if failed => writeln!(io::stderr(), "{} is not written", path.display())?,
        Some(path) => output::save(path, &text, args.force)?,
        None if failed || args.json => {}
        None => write!(out, "{text}")?,
    }
    Ok(exit_code(failed))
}

/// As YAML comments, so that the whole output loads.
fn print(outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
    let Compilation { status, errors, missing_terms, suggested_fixes, candidate_policy, .. } =
        &outcome.compilation;
    writeln!(out, "# {}: {status}", printable(&crate::model::json::text(&outcome.policy_id)))?;
    for (label, lines) in [("error", errors), ("missing term", missing_terms), ("fix", suggested_fixes)] {
        lines.iter().try_for_each(|line| writeln!(out, "#   {label}: {}", printable(line)))?;
    }
    let draft = candidate_policy.as_ref().map(output::yaml).unwrap_or_default();
    draft.lines().try_for_each(|line| writeln!(out, "#     {line}"))
}
