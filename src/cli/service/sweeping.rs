//! When a task counts as abandoned.

use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;
use clap::builder::BoolishValueParser;

use crate::actors::{Background, sweeper};
use crate::cli::options::environment::positive_seconds;
use crate::front::Shared;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Abandoned tasks")]
pub(super) struct Args {
    /// A task with no activity for this long is swept, and its later steps are blocked
    #[arg(long, env = "KV_TASK_MAX_AGE_SECONDS", value_name = "N", default_value = "3600", value_parser = positive_seconds)]
    task_max_age_seconds: Duration,
    /// Whether to sweep at all
    #[arg(
        long,
        env = "KV_SWEEP_ENABLED",
        value_name = "BOOL",
        default_value_t = true,
        hide_possible_values = true
    )]
    #[arg(action = clap::ArgAction::Set, value_parser = BoolishValueParser::new())]
    sweep_enabled: bool,
    /// How often to sweep
    #[arg(long, env = "KV_SWEEP_INTERVAL_SECONDS", value_name = "N", default_value = "300", value_parser = positive_seconds)]
    sweep_interval_seconds: Duration,
}

impl Args {
    pub fn task_max_age(&self) -> TimeDelta {
        TimeDelta::from_std(self.task_max_age_seconds).unwrap_or(TimeDelta::MAX)
    }

    pub fn start(&self, shared: &Shared, background: &Background) {
        if !self.sweep_enabled {
            return;
        }
        let draining = shared.draining.child_token();
        let (decider, interval) = (Arc::clone(&shared.decider), self.sweep_interval_seconds);
        let sweeper = sweeper::run(decider, interval, self.task_max_age(), draining.clone());
        // A start that fails stops the actors without draining.
        background.spawn(|stop| async move {
            let stopped = async {
                stop.cancelled().await;
                draining.cancel();
            };
            tokio::join!(sweeper, stopped);
        });
    }
}
