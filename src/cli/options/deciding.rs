//! How decisions are scored, and the limits on calls.

use clap::builder::RangedU64ValueParser;

use crate::decider::{Limits, Settings};
use crate::engine::AggregatorName;
use crate::model::Named;

pub(crate) fn positive() -> RangedU64ValueParser<usize> {
    (1..).into()
}

pub(crate) fn weight(text: &str) -> Result<(i64, f64), &'static str> {
    let parsed = text
        .split_once('=')
        .and_then(|(id, weight)| Some((id.trim().parse().ok()?, weight.trim().parse().ok()?)));
    parsed.ok_or("write it as POLICY_ID=WEIGHT, such as 7=0.4")
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Deciding")]
pub(crate) struct Args {
    /// How violations become a score: max, mean (which can turn a critical one into a warning) or weighted_sum
    #[arg(long, env = "PATHWARDEN_AGGREGATOR", default_value = "max", value_name = "NAME")]
    aggregator: AggregatorName,
    /// For weighted_sum: a weight in place of a policy's severity; repeatable
    #[arg(long, alias = "weights", env = "PATHWARDEN_WEIGHTS", value_name = "ID=WEIGHT", value_delimiter = ',', value_parser = weight)]
    weight: Vec<(i64, f64)>,
    /// Block every step of a task whose task.start is not recorded
    #[arg(long, env = "PATHWARDEN_REQUIRE_TASK_START", value_parser = clap::builder::BoolishValueParser::new())]
    require_task_start: bool,
    /// Block a tool call that neither its caller, an inventory nor a guess has labelled
    #[arg(long, alias = "block-unlabeled", env = "PATHWARDEN_BLOCK_UNLABELLED", value_parser = clap::builder::BoolishValueParser::new())]
    block_unlabelled: bool,

    /// The largest request
    #[arg(long, env = "PATHWARDEN_MAX_REQUEST_BYTES", value_name = "N", help_heading = "Limits")]
    #[arg(default_value_t = Limits::DEFAULT.request_bytes, value_parser = positive())]
    max_request_bytes: usize,
    /// How deep a JSON part may nest; at most 120
    #[arg(long, env = "PATHWARDEN_MAX_JSON_DEPTH", value_name = "N", help_heading = "Limits")]
    #[arg(default_value_t = Limits::DEFAULT.json_depth, value_parser = RangedU64ValueParser::<usize>::from(1..=120))]
    max_json_depth: usize,
    /// The longest agent, task or action id
    #[arg(long, env = "PATHWARDEN_MAX_ID_BYTES", value_name = "N", help_heading = "Limits")]
    #[arg(default_value_t = Limits::DEFAULT.id_bytes, value_parser = positive())]
    max_id_bytes: usize,
    /// The most steps in one task
    #[arg(long, env = "PATHWARDEN_MAX_TASK_STEPS", value_name = "N", help_heading = "Limits")]
    #[arg(default_value_t = Limits::DEFAULT.task_steps, value_parser = RangedU64ValueParser::<usize>::from(1..=100_000_000))]
    max_task_steps: usize,
    /// The most steps in flight in one task
    #[arg(long, env = "PATHWARDEN_MAX_IN_FLIGHT", value_name = "N", help_heading = "Limits")]
    #[arg(default_value_t = Limits::DEFAULT.task_in_flight, value_parser = positive())]
    max_in_flight: usize,
    /// The most memory for the state of all tasks
    #[arg(long, env = "PATHWARDEN_MAX_MEMORY_BYTES", value_name = "N", help_heading = "Limits")]
    #[arg(default_value_t = Limits::DEFAULT.memory_bytes, value_parser = positive())]
    max_memory_bytes: usize,
}

impl Args {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        let limits = Limits {
            request_bytes: self.max_request_bytes,
            json_depth: self.max_json_depth,
            id_bytes: self.max_id_bytes,
            task_steps: self.max_task_steps,
            task_in_flight: self.max_in_flight,
            memory_bytes: self.max_memory_bytes,
        };
        Ok(Settings {
            limits,
            aggregator: self.aggregator.build(&self.weight).map_err(anyhow::Error::msg)?,
            scoring: (self.aggregator.name(), self.weight.clone()),
            require_task_start: self.require_task_start,
            blocks_unlabelled: self.block_unlabelled,
            ..Settings::default()
        })
    }
}
