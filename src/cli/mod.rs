//! The command line: settings, wiring, and a file for each command.

mod approvals;
mod audit;
mod backtest;
mod compile;
mod evaluate;
mod gate;
mod init;
mod inspect;
mod inventory;
mod offline;
mod options;
mod packs;
mod proxy;
mod remote;
mod replay;
mod rules;
mod serve;
mod service;
mod status;
mod test;
mod validate;
mod wrap;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::actors::policy_files::diagnostics;

/// Decides whether an AI agent's next step may run, from the whole path of its task.
#[derive(Parser)]
#[command(version, propagate_version = true, max_term_width = 110)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "one is made, once")]
enum Command {
    /// Run the decision service, over gRPC and HTTP
    Serve(serve::Args),
    /// Check policy files; exits with 1 if any does not load
    Validate(validate::Args),
    /// Judge one step or tool call and explain the decision; exits with 1 if it is restricted
    Evaluate(evaluate::Args),
    /// Judge each step of a trace, and record those that are not blocked
    Replay(replay::Args),
    /// List the rules that policies can use, or describe one
    Rules(rules::Args),
    /// Print a JSON Schema of policy files, for editors
    Schema(rules::SchemaArgs),
    /// Ask a running service how it is; exits with 1 unless it is ready
    Status(status::Args),
    /// Run test suites against policies; exits with 1 on a failure
    Test(test::Args),
    /// Write a tool policy from a template
    Init(init::Args),
    /// Summarise policy files
    Inspect(inspect::Args),
    /// Turn English policies into structured ones
    Compile(compile::Args),
    /// Draft or check an inventory of tools
    Inventory(inventory::Args),
    /// List the built-in packs, or print one
    Packs(packs::Args),
    /// List, watch, approve or deny approvals
    Approvals(approvals::Args),
    /// Record a step.gate for a task, as its approver
    Gate(gate::Args),
    /// Enforce policies in front of an MCP server
    Proxy(proxy::Args),
    /// Put the proxy in front of an MCP client's servers
    Wrap(wrap::Args),
    /// Undo `wrap`
    Unwrap(wrap::ConfigArgs),
    /// Verify, export, summarise or report on an audit log
    Audit(audit::Args),
    /// List the logged decisions that other policies would change
    Backtest(backtest::Args),
}

/// The exit code of a command that could not do its work. 1 is for a finding, such as a block.
const TROUBLE: u8 = 2;

/// Runs the `pathwarden` command. This is not part of the library's API.
pub fn main() -> ExitCode {
    // ring has no post-quantum key exchange, but builds in seconds where aws-lc takes minutes.
    // Installing fails only if a provider is installed already.
    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    match options::environment::parse::<CommandLine>().and_then(|line| run(line.command)) {
        Ok(code) => code,
        // The reader has gone, as `head` does. That is not worth a message, and not a success either.
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::from(141)
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {}", diagnostics::describe(&error));
            ExitCode::from(TROUBLE)
        }
    }
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Serve(args) => serve::run(args),
        Command::Validate(args) => validate::run(&args),
        Command::Evaluate(args) => evaluate::run(&args),
        Command::Replay(args) => replay::run(&args),
        Command::Rules(args) => rules::run(&args),
        Command::Schema(args) => rules::print_schema(&args),
        Command::Status(args) => status::run(&args),
        Command::Test(args) => test::run(&args).map_err(diagnostics::with_snippet),
        Command::Init(args) => init::run(&args),
        Command::Inspect(args) => inspect::run(&args),
        Command::Compile(args) => compile::run(&args).map_err(diagnostics::with_snippet),
        Command::Inventory(args) => inventory::run(&args),
        Command::Packs(args) => packs::run(&args),
        Command::Approvals(args) => approvals::run(&args),
        Command::Gate(args) => gate::run(&args),
        Command::Proxy(args) => proxy::run(args),
        Command::Wrap(args) => wrap::run(&args),
        Command::Unwrap(args) => wrap::undo(&args),
        Command::Audit(args) => audit::run(&args),
        Command::Backtest(args) => backtest::run(&args),
    }
}

/// Runs a command that waits for the network, on this thread.
fn block_on<T>(command: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}

fn exit_code(found_something: bool) -> ExitCode {
    if found_something { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// The runtime of a command that serves many callers at once.
fn service_runtime() -> std::io::Result<tokio::runtime::Runtime> {
    use tokio::runtime::{Handle, RuntimeFlavor};
    crate::model::heavy::install(|work| match Handle::try_current().map(|handle| handle.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    });
    tokio::runtime::Runtime::new()
}
