//! `pathwarden backtest`.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{bail, ensure};

use super::audit::LogArgs;
use super::options::deciding::{self, positive};
use super::options::policies;
use super::{TROUBLE, exit_code};
use crate::audit::Detail;
use crate::backtest::{Replay, Report};
use crate::decider::Limits;
use crate::engine::AggregatorName;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    log: LogArgs,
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
    aggregator: Option<AggregatorName>,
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
    let aggregator =
        args.aggregator.map(|name| name.build(&args.weight)).transpose().map_err(anyhow::Error::msg)?;
    let mut replay = Replay::new(args.policies.load()?, aggregator, args.max_memory_bytes);
    let log = args.log.open()?.with_progress(1)?;
    let (mut report, mut out) = (Report::new(args.json), io::stdout().lock());
    let unreadable = log.each_record(|place, summary, line| {
        if summary.v.is_none() {
            bail!("{place}: a backtest needs Pathwarden's own log, which has each task's steps");
        }
        match Detail::read(line).and_then(|detail| replay.play(summary, detail)) {
            Ok(Some(comparison)) if comparison.differs => {
                log.without_progress(|| report.list(&mut out, place, summary, &comparison))?;
            }
            Ok(Some(_)) => report.unchanged += 1,
            Ok(None) => {}
            Err(why) => return Ok(Err(why)),
        }
        Ok(Ok(()))
    })?;
    log.clear_progress();
    report.summarise(&mut out)?;
    if report.total() == 0 {
        writeln!(io::stderr(), "warning: the log holds no decision")?;
    }
    let found = report.changed > 0 || (report.unknown > 0 && !args.allow_unknown);
    Ok(if unreadable > 0 { TROUBLE.into() } else { exit_code(args.fail_on_change && found) })
}
