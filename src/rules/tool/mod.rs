//! The conditions that tool policies are lowered to.

mod comparison;
mod domains;
mod glob;
mod names;
mod operand;
mod rewritten;

pub(crate) use comparison::{Comparison, Test};
pub(crate) use domains::{Domains, addresses_in, hosts_in};
pub(crate) use glob::Glob;
pub(crate) use names::{Names, Subject};
pub(crate) use operand::{Operand, Path};
pub(crate) use rewritten::Rewritten;

use super::Node;

/// Passes when every part does, as it does when there is none.
pub(crate) fn all_of(parts: Vec<Node>) -> Node {
    match <[Node; 1]>::try_from(parts) {
        Ok([only]) => only,
        Err(parts) => Node::all(parts),
    }
}

/// Compiles a pattern in the syntax of the `regex` crate.
pub(crate) fn regex(source: &str) -> Result<regex::Regex, String> {
    regex::Regex::new(source).map_err(|error| {
        let text = error.to_string();
        format!(
            "the pattern is not valid: {}",
            text.lines().last().unwrap_or_default().trim_start_matches("error: ")
        )
    })
}
