//! A value in the forms in which it is looked up, and a text in those in which it is kept.

use crate::rules::text::{account, digest, groups, links_in, pieces, tokens, words};

/// Untrusted text is kept as runs of up to this many words. Erring here finds too much, never too
/// little.
pub(super) const UNTRUSTED_RUN: usize = 2;

pub(super) struct Phrase {
    pub tokens: Vec<String>,
    pub words: Vec<u64>,
    /// It as an account, card or telephone number, if it is one.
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

    /// Of a token that is in its one form already.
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

/// Folded text as its tokens, as it was written, since their one form can drop words, and link by link.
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

/// The fewest of [`all_runs`] that vouch for all of `items`.
pub(super) fn covering_runs<T>(items: &[T], longest: usize) -> impl Iterator<Item = &[T]> {
    items.windows(items.len().clamp(1, longest))
}
