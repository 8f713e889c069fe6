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
use super::text::{Link, account, fold, mailboxes};

/// Whether the whole text is one link.
pub(crate) fn is_link(text: &str) -> bool {
    let text = text.trim();
    !text.contains(char::is_whitespace) && Link::parse(&fold(text)).is_some()
}

/// Whether the whole text is a link, a mail address, or an account or telephone number.
pub(crate) fn is_target(text: &str) -> bool {
    let folded = fold(text.trim());
    // A date has eight digits, and no account or international number has so few.
    let is_number = account::number(&folded).is_some_and(|number| number.len() > 9);
    is_number
        || is_link(text)
        || (!folded.contains(char::is_whitespace) && mailboxes(&folded).next().is_some())
}

/// Passes when every part does, as it does when there is none.
pub(crate) fn all_of(parts: Vec<Node>) -> Node {
    match <[Node; 1]>::try_from(parts) {
        Ok([only]) => only,
        Err(parts) => Node::all(parts),
    }
}
