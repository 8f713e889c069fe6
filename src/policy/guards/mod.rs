//! Finds the policies that load and cannot see what they are meant to guard. That takes the whole set, since
//! one file gives the labels and another reads them.

mod blind_spots;
mod near_misses;
mod spelling;

pub(crate) use blind_spots::{Callers, blind_spots};
pub(crate) use near_misses::near_misses;

use super::inventory::Given;
use super::{Policies, Policy};
use crate::model::PolicyScope;

/// The properties that `--infer-labels` can give.
const GUESSED: &[&str] = &[
    "target.ids",
    "target.host",
    "target.path",
    "target.trust",
    "exec.command",
    "data.classification",
    "result.kind",
];
/// The other properties that a built-in rule reads.
const NEVER_GUESSED: &[&str] = &["target.domain", "target.url", "guard.result", "guard.check_type"];

fn step_policies(policies: &Policies) -> impl Iterator<Item = &Policy> {
    policies
        .paths
        .iter()
        .filter(|policy| policy.listing.enabled && policy.scope == PolicyScope::StepExecution)
}

fn given(policies: &Policies) -> &[Given] {
    policies.inventory.as_ref().map_or(&[], |inventory| &inventory.given)
}

fn property(path: &str) -> Option<&str> {
    path.strip_prefix("properties.")
}
