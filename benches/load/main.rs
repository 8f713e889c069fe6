//! Puts a running service under load, on loopback. Each command prints one JSON value.

mod callers;
mod measure;
mod null_server;
mod soak;
#[path = "../workload.rs"]
#[allow(dead_code, reason = "the service is given the policies by whoever starts it")]
mod workload;

#[allow(clippy::all, clippy::restriction, missing_docs, dead_code)]
mod pb {
    include!(concat!(env!("OUT_DIR"), "/stock/pathwarden.v1.rs"));
}

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Fallible<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Parser)]
enum Command {
    /// Serve DecisionService with a stock tonic server that decodes each request and does nothing
    NullServer { port: u16 },
    /// Call as fast as the service answers, or at a fixed rate
    Measure(measure::Args),
    /// Record tasks and leave them live
    Fill { port: u16, tasks: usize, steps: usize },
    /// Run a service under mixed load and check every answer
    Soak(soak::Args),
}

fn main() -> Fallible<()> {
    // The generator keeps to one thread, so that it leaves the service the other cores.
    let generator = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    let report = match Command::parse() {
        Command::NullServer { port } => {
            return tokio::runtime::Runtime::new()?.block_on(null_server::serve(port));
        }
        Command::Measure(args) => generator()?.block_on(measure::run(args))?,
        Command::Fill { port, tasks, steps } => generator()?.block_on(measure::fill(port, tasks, steps))?,
        Command::Soak(args) => generator()?.block_on(soak::run(args))?,
    };
    println!("{report}");
    Ok(())
}
