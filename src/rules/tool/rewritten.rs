//! Tells a call that a policy wrote from one that the agent did.

use crate::rules::{Check, Condition, Finding, Undecided};

/// Passes for a call that a policy has put in place of the agent's.
pub(crate) struct Rewritten;

impl Condition for Rewritten {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(check.rewritten)
    }

    fn reads(&self) -> Vec<String> {
        Vec::new()
    }

    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        Finding::new(if passed { "a policy wrote this call" } else { "the agent wrote this call" })
    }
}
