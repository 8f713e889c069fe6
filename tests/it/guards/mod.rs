//! A policy that cannot see what it guards says so, and a label says where it came from.

mod blind_spots;
mod near_misses;
#[cfg(unix)]
mod origins;
#[cfg(unix)]
mod unlabelled;
#[cfg(unix)]
mod wrap;

use serde_json::{Value, json};

use crate::support::{Ran, Scratch, policy, step};

fn run(scratch: &Scratch, line: &str) -> Ran {
    scratch.run(&Vec::from_iter(line.split(' ')))
}

fn call(tool: &str, input: Value) -> Value {
    step("step.unknown", json!({"step_name": tool, "input": input}))
}

/// Blocks a step whose `field` starts with `shred`.
fn no_shredding(field: &str) -> Value {
    let matches = json!({"rule_type": "field_matches_regex", "params": {"field": field, "pattern": "shred"}});
    policy("not", json!({"condition": matches}))
}
