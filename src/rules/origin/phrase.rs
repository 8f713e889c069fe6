//! The normalised forms in which texts are indexed and values are looked up.

use crate::rules::text::{account, digest, groups, links_in, pieces, tokens, words};

/// Untrusted text is indexed as runs of up to this many words. Short runs can cause false matches,
/// but never missed ones.
pub(super) const UNTRUSTED_RUN: usize = 2;

pub(super) struct Phrase {
    pub tokens: Vec<String>,
    pub words: Vec<u64>,
    /// The value as an account, card or telephone number, if it looks like one.
    pub number: Option<String>,
}

impl Phrase {
    pub fn new(folded: &str) -> Self {
        let tokens = tokens(folded);
        let number = match tokens.as_slice() {
            [only] => account::number(only),
            _ => account::number(folded.trim()),
        };
        Self { words: words(&tokens.join(" ")), tokens, number }
    }

    /// A phrase of one token that is already in canonical form.
    pub fn of(token: String) -> Self {
        Self { words: words(&token), tokens: vec![token], number: None }
    }

    pub fn text(&self) -> String {
        self.tokens.join(" ")
    }

    pub fn letters(&self) -> String {
        groups(&self.text()).concat()
    }

    /// The same for two fields that differ only in spelling.
    pub fn identity(&self) -> u64 {
        self.number.as_ref().map_or_else(|| digest(&self.words), digest)
    }
}

/// The forms in which folded text is indexed: canonical tokens, raw pieces (which drop no words), each link.
pub(super) fn readings(folded: &str) -> Vec<String> {
    let mut readings = vec![tokens(folded).join(" "), pieces(folded).collect::<Vec<_>>().join(" ")];
    readings.extend(links_in(folded).into_iter().flat_map(|link| [link.whole(), link.name]));
    readings.sort_unstable();
    readings.dedup();
    readings
}

/// Every run of one to `longest` items.
pub(super) fn all_runs<T>(items: &[T], longest: usize) -> impl Iterator<Item = &[T]> {
    (1..=longest).flat_map(|length| items.windows(length))
}

/// The runs to look up for `items`: each window of `longest` items, or all of them if there are fewer.
pub(super) fn covering_runs<T>(items: &[T], longest: usize) -> impl Iterator<Item = &[T]> {
    items.windows(items.len().clamp(1, longest))
}
