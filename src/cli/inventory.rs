//! `pathwarden inventory`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use serde_json::Value;
use url::Url;

use super::exit_code;
use super::options::policies::LoaderArgs;
use crate::actors::policy_files::{Location, diagnostics, load_inventory};
use crate::authoring::inventory::Draft;
use crate::authoring::listed::{self, Listed};
use crate::decider::Limits;
use crate::files::input::JsonLines;
use crate::files::output;
use crate::front::mcp::child::Program;
use crate::front::mcp::definition::Definition;
use crate::front::mcp::survey;
use crate::model::json::printable;
use crate::policy::guards::near_misses;
use crate::policy::infer::builtin;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Draft an inventory from the tool calls in traces, or from the tools that an MCP server lists
    Generate(GenerateArgs),
    /// List the built-in inventories, or print one
    Builtin {
        /// Print this one, as a file that you can edit
        name: Option<String>,
    },
    /// Check an inventory; exits with 1 if it does not load
    Validate {
        /// A file, a directory or a URL
        #[arg(value_name = "PATH")]
        path: PathBuf,
        #[command(flatten)]
        loader: LoaderArgs,
    },
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("server").conflicts_with_all(["paths", "traces"]))]
struct GenerateArgs {
    /// Traces, step logs or audit logs, ours, openagentpolicy's or Kvlar's; `-` is standard input
    #[arg(value_name = "TRACE", required_unless_present_any = ["traces", "upstream", "program"])]
    paths: Vec<PathBuf>,
    /// The same as a TRACE
    #[arg(long, alias = "trace", value_name = "TRACE")]
    traces: Vec<PathBuf>,
    /// Write the inventory here
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace that file if it exists
    #[arg(long, requires = "output")]
    force: bool,
    /// Ask the MCP server at this Streamable HTTP URL
    #[arg(long, value_name = "URL", group = "server")]
    upstream: Option<String>,
    /// A file that holds the bearer token for that server
    #[arg(long, value_name = "FILE", requires = "upstream")]
    upstream_token_file: Option<PathBuf>,
    /// Start an MCP server and ask it; all the words that follow are its command
    #[arg(long = "stdio", value_name = "COMMAND", num_args = 1.., allow_hyphen_values = true, group = "server")]
    program: Vec<OsString>,
    /// Pin each tool's definition, so that the proxy blocks a tool that has changed
    #[arg(long, requires = "server", conflicts_with_all = ["paths", "traces"])]
    pin: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let (path, loader) = match &args.command {
        Command::Generate(args) => return generate(args),
        Command::Builtin { name } => return print_builtin(name.as_deref()),
        Command::Validate { path, loader } => (path, loader.loader()),
    };
    let (name, mut out) = (printable(&Location::of(path).name()).into_owned(), io::stdout().lock());
    let loaded = load_inventory(&loader, path, &mut Vec::new()).map(Arc::new);
    match &loaded {
        Ok(inventory) => {
            let alone = Arc::clone(inventory).policies();
            let warnings = [alone.warnings(), &near_misses(&alone, &alone)].concat();
            write!(out, "{}", diagnostics::render("warning: ", &warnings))?;
            let classified = inventory.tools.values().filter(|tool| tool.kind.is_some()).count();
            let (agents, tools) = (inventory.agents.len(), inventory.tools.len());
            writeln!(out, "{name}: ok; agents: {agents}, tools: {tools}, with a step type: {classified}")?;
        }
        Err(failure) => {
            write!(out, "{}", diagnostics::render("error: ", &failure.errors))?;
            writeln!(out, "{name}: does not load")?;
        }
    }
    Ok(exit_code(loaded.is_err()))
}

fn print_builtin(wanted: Option<&str>) -> anyhow::Result<ExitCode> {
    let mut out = io::stdout().lock();
    if let Some(wanted) = wanted {
        let unknown =
            || format!("there is no inventory {wanted:?}; `pathwarden inventory builtin` lists them");
        let (_, text) = builtin::FILES.iter().find(|(name, _)| *name == wanted).with_context(unknown)?;
        out.write_all(text.as_bytes())?;
    } else {
        for (name, text) in builtin::FILES {
            let server = text.lines().find_map(|line| line.strip_prefix("description: ")).unwrap_or_default();
            writeln!(out, "{name:<11} {}", server.trim_matches('"'))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// `None` if no server is named.
async fn ask_server(args: &GenerateArgs) -> anyhow::Result<Option<Vec<Definition>>> {
    // As for the proxy, `--` may stand before the command.
    let command = args.program.strip_prefix(&[OsString::from("--")]).unwrap_or(&args.program);
    if !args.program.is_empty() {
        let (name, arguments) = command.split_first().context("--stdio needs a command")?;
        let hidden_variables = super::proxy::own_variables();
        let program = Program { name: name.clone(), arguments: arguments.into(), hidden_variables };
        return survey::of_program(&program).await.map(Some);
    }
    let Some(url) = &args.upstream else { return Ok(None) };
    let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.context("--upstream is not an http:// or https:// URL")?;
    let read = |path: &PathBuf| {
        std::fs::read_to_string(path).with_context(|| format!("{} cannot be read", path.display()))
    };
    let token = args.upstream_token_file.as_ref().map(read).transpose()?;
    survey::of_url(url, token.as_deref().map(str::trim)).await.map(Some)
}

fn draft_from_server(tools: Vec<Definition>, pins: bool) -> anyhow::Result<Value> {
    let listed = |Definition { name, digest, arguments, writes }| Listed {
        name,
        arguments: arguments.unwrap_or_default(),
        writes,
        pin: pins.then_some(digest),
    };
    listed::draft(&Vec::from_iter(tools.into_iter().map(listed)))
}

fn draft_from_traces(args: &GenerateArgs) -> anyhow::Result<Value> {
    let mut draft = Draft::default();
    for path in args.paths.iter().chain(&args.traces) {
        let mut trace = JsonLines::open(path, Limits::DEFAULT)?;
        while let Some(line) = trace.next(|members| Ok(members.0))? {
            draft.add(&line).map_err(|error| trace.error_at_line(error))?;
        }
    }
    draft.finish()
}

fn generate(args: &GenerateArgs) -> anyhow::Result<ExitCode> {
    let draft = match super::block_on(ask_server(args))? {
        Some(tools) => draft_from_server(tools, args.pin)?,
        None => draft_from_traces(args)?,
    };
    let text = output::text_for(args.output.as_deref(), &draft);
    match &args.output {
        Some(path) => output::save(path, &text, args.force)?,
        None => write!(io::stdout(), "{text}")?,
    }
    Ok(ExitCode::SUCCESS)
}
