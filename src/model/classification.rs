//! Risk classifications, in which letter case means nothing.

use std::cmp::Ordering;

/// Orders two classifications without allocating.
pub(crate) fn compare(one: &str, other: &str) -> Ordering {
    if one.is_ascii() && other.is_ascii() {
        let upper = |byte: u8| byte.to_ascii_uppercase();
        return one.bytes().map(upper).cmp(other.bytes().map(upper));
    }
    folded(one).cmp(folded(other))
}

pub(crate) fn same(one: &str, other: &str) -> bool {
    compare(one, other).is_eq()
}

/// The classes of the current dialect, from the lowest. A policy cannot name the first.
pub(crate) const RANKED: [&str; 5] = ["unclassified", "minimal", "limited", "high", "unacceptable"];

/// The class's place in [`RANKED`].
pub(crate) fn rank(class: &str) -> Option<usize> {
    RANKED.iter().position(|ranked| same(ranked, class))
}

/// Either mapping alone leaves some pairs apart, such as `ẞ` and `SS`.
fn folded(text: &str) -> impl Iterator<Item = char> {
    text.chars().flat_map(char::to_lowercase).flat_map(char::to_uppercase)
}
