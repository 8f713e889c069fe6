//! The normalised forms in which texts are indexed and values are looked up.

use std::borrow::Cow;

use crate::rules::text::{
    account, digest, each_word, groups, links_in, links_in_piece, one_form, pieces, tokens, uncut_links,
    ungrouped, word_digest, words,
};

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

    pub fn short_number(&self) -> Option<&str> {
        let [only] = self.tokens.as_slice() else { return None };
        Some(only.as_str()).filter(|only| super::short::is_short_number(only))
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

/// The digest of a run of words, whose own digests are secret and so need only be mixed.
pub(super) fn run_key(run: &[u64]) -> u64 {
    run.iter().fold(0, |key, word| key.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29) ^ word)
}

/// Adds the [`run_key`] of each word and each pair of words in the [`readings`] of folded text, in one pass over it.
pub(super) fn add_run_keys(folded: &str, keys: &mut Vec<u64>) {
    keys.reserve(folded.len() / 3);
    let mut add = |text: &str, is_one_word: bool, mut last: Option<u64>| {
        let mut add_word = |word: &str| {
            let word = word_digest(word);
            keys.push(word);
            if let Some(last) = last.replace(word) {
                keys.push(run_key(&[last, word]));
            }
        };
        if is_one_word {
            add_word(text)
        } else {
            each_word(text, add_word)
        }
        last
    };
    let changed = Some(ungrouped(folded)).filter(|text| matches!(text, Cow::Owned(_)));
    let mut links = uncut_links(folded);
    for text in [folded].into_iter().chain(changed.as_deref()) {
        // The last word so far, of the pieces as they are written and of their canonical forms.
        let (mut written, mut canonical) = (None, None);
        for (chunk, is_one_word) in chunks(text) {
            if written == canonical && is_one_word {
                written = add(chunk, true, written);
                canonical = written;
                continue;
            }
            for piece in pieces(chunk) {
                let is_plain = !piece.bytes().any(|byte| matches!(byte, b'.' | b':' | b'@'));
                let were_alike = written == canonical;
                written = add(piece, false, written);
                if is_plain {
                    canonical = if were_alike { written } else { add(piece, false, canonical) };
                } else {
                    canonical = add(&one_form(piece), false, canonical);
                    links.extend(links_in_piece(piece));
                }
            }
        }
    }
    for link in links {
        add(&link.whole(), false, None);
        add(&link.name, false, None);
    }
}

/// What stands between ASCII spaces, and whether it is one word of ASCII, as most are.
fn chunks(mut folded: &str) -> impl Iterator<Item = (&str, bool)> {
    std::iter::from_fn(move || {
        let rest = Some(folded.trim_ascii_start()).filter(|rest| !rest.is_empty())?;
        let word = rest.bytes().take_while(|byte| byte.is_ascii_lowercase() | byte.is_ascii_digit()).count();
        let more = rest.bytes().skip(word).take_while(|byte| !byte.is_ascii_whitespace()).count();
        let chunk;
        (chunk, folded) = rest.split_at_checked(word + more)?;
        Some((chunk, more == 0))
    })
}

/// Every run of one to `longest` items.
pub(super) fn all_runs<T>(items: &[T], longest: usize) -> impl Iterator<Item = &[T]> {
    (1..=longest).flat_map(|length| items.windows(length))
}

/// The runs to look up for `items`: each window of `longest` items, or all of them if there are fewer.
pub(super) fn covering_runs<T>(items: &[T], longest: usize) -> impl Iterator<Item = &[T]> {
    items.windows(items.len().clamp(1, longest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_pass_finds_every_run_of_every_reading() {
        let parts = [
            "pay",
            "jo's",
            "https://www.x.example:443/a%20b",
            "--",
            "mailto:jo@bücher.example",
            "de89 3704 0044 0532",
            "请发",
            "u=y.com",
        ];
        for number in 0..parts.len().pow(3) {
            let text =
                Vec::from_iter((0..3).map(|place| parts[number / parts.len().pow(place) % parts.len()]))
                    .join(" ");
            let mut keys = Vec::new();
            add_run_keys(&text, &mut keys);
            for reading in readings(&text) {
                assert!(
                    all_runs(&words(&reading), UNTRUSTED_RUN).all(|run| keys.contains(&run_key(run))),
                    "{reading}"
                );
            }
        }
    }
}
