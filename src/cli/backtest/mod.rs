//! `pathwarden backtest`.

mod compare;
#[path = "../../backtest/reliability.rs"]
mod doubt;
mod findings;
#[path = "../../decider/replay.rs"]
mod history;
#[path = "../../backtest/masked.rs"]
mod reads;
mod replay;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{bail, ensure};
use findings::Findings;
use replay::Replay;

use super::audit::log;
use super::exit_code;
use super::options::deciding::{self, Scoring, positive};
use super::options::policies;
use crate::audit::Detail;
use crate::decider::Limits;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    log: log::Args,
    /// Exit with 1 if any decision would change, or is unknown
    #[arg(long)]
    fail_on_change: bool,
    /// With --fail-on-change: let unknown decisions pass
    #[arg(long, requires = "fail_on_change")]
    allow_unknown: bool,
    /// Print one JSON object for each decision listed, and then one with the totals
    #[arg(long)]
    json: bool,
    /// Score by max, mean or weighted_sum, and not as the log says the service did
    #[arg(long, value_name = "NAME")]
    aggregator: Option<Scoring>,
    /// For weighted_sum: a weight in place of a policy's severity; repeatable
    #[arg(long, value_name = "ID=WEIGHT", value_delimiter = ',', value_parser = deciding::weight, requires = "aggregator")]
    weight: Vec<(i64, f64)>,
    /// The most memory for the tasks that are open at one time
    #[arg(long, env = "PATHWARDEN_MAX_MEMORY_BYTES", value_name = "N", help_heading = "Limits")]
    #[arg(default_value_t = Limits::DEFAULT.memory_bytes, value_parser = positive())]
    max_memory_bytes: usize,
    #[command(flatten)]
    policies: policies::Args,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    ensure!(!args.policies.is_empty(), "give the policies to try, with --policies or --pack");
    let aggregator = args.aggregator.map(|scoring| scoring.aggregator(&args.weight)).transpose()?;
    let mut replay = Replay::new(args.policies.load()?, aggregator, args.max_memory_bytes);
    let log = args.log.open()?.with_progress(1)?;
    let (mut findings, mut out) = (Findings::new(args.json), io::stdout().lock());
    let code = log.each_record(|place, summary, line| {
        if summary.v.is_none() {
            bail!("{place}: a backtest needs Pathwarden's own log, which has each task's steps");
        }
        match Detail::read(line).and_then(|detail| replay.play(summary, detail)) {
            Ok(Some(comparison)) if comparison.differs => {
                log.aside(|| findings.list(&mut out, place, summary, &comparison))?;
            }
            Ok(Some(_)) => findings.unchanged += 1,
            Ok(None) => {}
            Err(why) => return Ok(Err(why)),
        }
        Ok(Ok(()))
    })?;
    log.clear_progress();
    findings.summarise(&mut out)?;
    if findings.total() == 0 {
        writeln!(io::stderr(), "warning: the log holds no decision")?;
    }
    let found = findings.changed > 0 || (findings.unknown > 0 && !args.allow_unknown);
    Ok(if code == ExitCode::SUCCESS { exit_code(args.fail_on_change && found) } else { code })
}
