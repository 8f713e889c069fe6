//! Drives the real decider through seeded runs of holds, subtasks, sweeps, policy swaps and faults,
//! in both dialects, and holds every verdict to an oracle that knows only what really ran.
//!
//! `PATHWARDEN_SIMULATION_SECONDS` makes each test go on for that long, and
//! `PATHWARDEN_SIMULATION_SEED` sets the first seed. A failure prints its seed and what happened.

mod faults;
mod generate;
mod harness;
mod ledger;
mod oracle;
mod service;

use std::time::Instant;

use harness::{Coverage, Harness};
use service::{Backend, Redis};

use crate::model::{Dialect, Named};
use crate::rules::Rules;

async fn simulate(backend: Backend, runs: u64) -> Coverage {
    let setting = |name| std::env::var(name).map_or(0, |number| number.parse().unwrap());
    let (first, seconds) = (setting("PATHWARDEN_SIMULATION_SEED"), setting("PATHWARDEN_SIMULATION_SECONDS"));
    let (started, mut coverage, mut done) = (Instant::now(), Coverage::new(), 0);
    while done < runs || started.elapsed().as_secs() < seconds {
        Harness::run(&backend, first + done, &mut coverage).await;
        done += 1;
    }
    println!("{done} runs from seed {first}");
    coverage
}

#[tokio::test]
async fn on_the_memory_store() {
    let coverage = simulate(Backend::Memory, 240).await;
    // Agreement means little for a rule that never came out both ways.
    for &dialect in Dialect::ALL {
        for rule in Rules::default().in_dialect(dialect).iter() {
            for violated in [false, true] {
                let outcome = (dialect, rule.name.clone(), violated);
                assert!(coverage.contains(&outcome), "never seen: {outcome:?}");
            }
        }
    }
}

#[tokio::test]
async fn on_the_file_store() {
    simulate(Backend::File, 20).await;
}

#[tokio::test]
#[ignore = "needs redis-server; .ci/run runs it"]
async fn on_redis() {
    simulate(Backend::Redis(Redis::start()), 60).await;
}
