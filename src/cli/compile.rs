//! `pathwarden compile`.

mod model;
pub(super) mod output;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail};
use serde::Serialize;
use serde_json::{Value, json};

use self::model::Model;
use super::exit_code;
use super::options::policies::SettingArgs;
use crate::actors::policy_files::{self, Location};
use crate::document::{Node, Position, Problem, Table};
use crate::model::json::printable;
use crate::policy::openagentpolicy::english::{self, Compilation, Status};
use crate::policy::openagentpolicy::{self, Compiler};
use crate::policy::{Format, Inventory, Loader, Stock};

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
    model: model::Args,
}

#[derive(Serialize)]
struct Outcome {
    policy_id: Value,
    #[serde(flatten)]
    compilation: Compilation,
}

struct Authoring<'a> {
    loader: &'a Loader,
    inventory: &'a Inventory,
    mode: Compiler,
    model: Model,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let sources = args.setting.sources();
    let (config, selection) = (sources.read_config()?, sources.selection(false)?);
    let (loader, _) = selection.stocked();
    let inventory = match &loader.inventory {
        Stock::Loaded(inventory) => inventory,
        Stock::Failed(error) => return Err(error.clone().into()),
        Stock::None => bail!("English is read against an inventory; name one with --inventory"),
    };
    let mode = args.mode.or(config.compiler).unwrap_or(Compiler::RuleBased);
    let authoring = Authoring { loader: &loader, inventory, mode, model: args.model.model(config.ai)? };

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
        outcomes.extend(authoring.document(document).map_err(|problem| problem.in_file(file, None))?);
    }
    let failed = outcomes.iter().any(|outcome| outcome.compilation.status != Status::Compiled);
    let compiled: Vec<_> =
        outcomes.iter().filter_map(|outcome| outcome.compilation.compiled_policy.clone()).collect();
    let compiled = <[Value; 1]>::try_from(compiled).map_or_else(Value::from, |[only]| only);
    let text = output::text_for(args.output.as_deref(), &compiled);

    let mut out = io::stdout().lock();
    for outcome in &outcomes {
        if args.json { writeln!(out, "{}", json!(outcome))? } else { outcome.print(&mut out)? }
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

/// The openagentpolicy documents in `paths`. A directory may hold other files as well.
fn documents(loader: &Loader, paths: &[PathBuf]) -> anyhow::Result<Vec<(String, Node)>> {
    let mut found = Vec::new();
    for path in paths {
        for file in policy_files::list(path)? {
            for (name, mut document) in Location::of(&file).documents(loader)? {
                if Format::of(&document) == Format::OpenAgentPolicy {
                    document.reread_as_yaml_1_1();
                    found.push((name, document));
                } else if file == *path {
                    bail!("{name} holds no openagentpolicy policy");
                }
            }
        }
    }
    Some(found).filter(|found| !found.is_empty()).context("no openagentpolicy policy is found")
}

impl Authoring<'_> {
    fn document(&self, document: &Node) -> Result<Vec<Outcome>, Problem> {
        let (policies, shadow) = openagentpolicy::contents(document)?;
        let outcome = |node: &Node| {
            let table = node.table("a policy")?;
            let mut compilation = match openagentpolicy::is_english(table)? {
                true => self.english(table)?,
                false => Compilation::of(node.to_json()),
            };
            if let Some(Value::Object(policy)) = compilation.compiled_policy.as_mut().filter(|_| shadow) {
                policy.insert("mode".into(), "shadow".into());
            }
            Ok(Outcome {
                policy_id: node.get("id").map(Node::to_json).into(),
                compilation: self.if_it_loads(compilation),
            })
        };
        policies.iter().map(outcome).collect()
    }

    fn english(&self, policy: Table<'_>) -> Result<Compilation, Problem> {
        let by_grammar = english::compile(policy, self.inventory)?;
        if self.mode == Compiler::RuleBased {
            return Ok(by_grammar);
        }
        let by_model = match self.model.draft(&policy.to_json().into(), self.inventory) {
            Ok(draft) => english::judge_draft(self.loader, policy, &draft, &by_grammar),
            Err(error) => Compilation::failed(
                Status::NeedsReview,
                vec![format!("the model gave no draft: {error:#}")],
                "",
            ),
        };
        let offers_more = by_grammar.status != Status::Compiled && by_model.candidate_policy.is_some();
        if self.mode == Compiler::Ai || offers_more {
            return Ok(by_model);
        }
        if let Some(error) = by_model.errors.first() {
            let _ = writeln!(io::stderr(), "note: {}; the grammar's result stands", printable(error));
        }
        Ok(by_grammar)
    }

    /// Hints and structured policies can be wrong in ways that only the loader sees.
    fn if_it_loads(&self, compilation: Compilation) -> Compilation {
        let load =
            |policy| openagentpolicy::load(self.loader, "", Node::from_json(policy, Position::START)).err();
        let Some(failure) = compilation.compiled_policy.as_ref().and_then(load) else { return compilation };
        let fix = failure.errors.iter().find_map(|error| error.help.clone()).unwrap_or_default();
        Compilation::failed(
            Status::NotEnforceable,
            failure.errors.into_iter().map(|error| error.message).collect(),
            &fix,
        )
    }
}

impl Outcome {
    /// As YAML comments, so that the whole output loads.
    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let Compilation { status, errors, missing_terms, suggested_fixes, candidate_policy, .. } =
            &self.compilation;
        writeln!(out, "# {}: {status}", printable(&crate::model::json::text(&self.policy_id)))?;
        for (label, lines) in [("error", errors), ("missing term", missing_terms), ("fix", suggested_fixes)] {
            lines.iter().try_for_each(|line| writeln!(out, "#   {label}: {}", printable(line)))?;
        }
        let draft = candidate_policy.as_ref().map(output::yaml).unwrap_or_default();
        draft.lines().try_for_each(|line| writeln!(out, "#     {line}"))
    }
}
