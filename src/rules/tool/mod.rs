//! The conditions that tool policies are lowered to.

mod comparison;
mod domains;
mod glob;
mod names;
mod operand;
mod rewritten;
mod search;

pub(crate) use comparison::{Comparison, Test};
pub(crate) use domains::{Domains, addresses_in, hosts_in};
pub(crate) use glob::{Glob, Outline};
pub(crate) use names::{Names, Subject};
pub(crate) use operand::{Operand, Path, is_cut};
pub(crate) use rewritten::Rewritten;
pub(crate) use search::{Bytes, Search};

use super::Node;

/// Passes when every part does, as it does when there is none.
pub(crate) fn all_of(parts: Vec<Node>) -> Node {
    match <[Node; 1]>::try_from(parts) {
        Ok([only]) => only,
        Err(parts) => Node::all(parts),
    }
}
