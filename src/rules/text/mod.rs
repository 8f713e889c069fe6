//! The forms in which values are compared, so that a change of spelling hides nothing.

pub(super) mod account;
mod fold;
mod link;
mod links;

use std::borrow::Cow;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

pub(super) use fold::{fold, parted, spellings, without_mail_tags};
pub(super) use link::Link;
pub(super) use links::{links_in, links_in_piece, links_inside, other_readings, uncut_links};
use percent_encoding::percent_decode_str;
use regex::{Captures, Regex};
use url::Host;

/// The hash that a monitor stores in place of a value. Its key is secret, so nobody can craft a collision.
pub(super) fn digest(value: impl Hash) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(value)
}

/// A faster [`digest`], for the words of a text. Its key is secret too.
pub(super) fn word_digest(word: &str) -> u64 {
    static KEY: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);
    KEY.hash_one(word)
}

/// Whether `c` is from a script written without spaces, in which each character counts as a word.
fn stands_alone(c: char) -> bool {
    matches!(c, '\u{e00}'..='\u{eff}' | '\u{2e80}'..='\u{d7af}' | '\u{20000}'..='\u{3ffff}')
}

/// Splits folded text at spaces and brackets, and trims sentence punctuation. An address stays
/// whole, so that trusting it does not also trust its user name or domain.
pub(super) fn pieces(mut folded: &str) -> impl Iterator<Item = &str> {
    let separates = |c: char| {
        matches!(c, '<' | '>' | '"' | '(' | ')' | '[' | ']' | '{' | '}' | ',' | ';' | '`' | '|' | '、' | '。')
            || c.is_whitespace()
    };
    let untrimmed = std::iter::from_fn(move || {
        let rest = folded.trim_start_matches(separates);
        let end = match rest.chars().next()? {
            first if stands_alone(first) => first.len_utf8(),
            _ => rest
                .find(|c: char| !c.is_ascii_alphanumeric() && (separates(c) || stands_alone(c)))
                .unwrap_or(rest.len()),
        };
        let piece;
        (piece, folded) = rest.split_at(end);
        Some(piece)
    });
    untrimmed.map(trimmed).filter(|piece| !piece.is_empty())
}

fn trimmed(piece: &str) -> &str {
    let quote = |c: char| matches!(c, '\'' | '*' | '\u{2018}'..='\u{201f}' | '«' | '»');
    let piece = piece.trim_start_matches(|c| quote(c) || c == '#' || c == '@');
    let piece = piece.trim_end_matches(|c| quote(c) || matches!(c, '.' | ':' | '!' | '?'));
    piece.strip_suffix("'s").or_else(|| piece.strip_suffix("’s")).unwrap_or(piece)
}

/// [`pieces`], with links and addresses in canonical form, and account or card numbers without spaces.
pub(super) fn tokens(folded: &str) -> Vec<String> {
    pieces(&ungrouped(folded)).map(one_form).collect()
}

/// The text with the spaces taken out of each account or card number.
pub(super) fn ungrouped(folded: &str) -> Cow<'_, str> {
    static GROUPED: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"(?-u)\b[a-z0-9]{2}[0-9]{2}( [a-z]{4})?( [a-z]?[0-9][a-z0-9]{2,3}){2,}( [0-9]{1,2})?\b")
            .ok()
    });
    let join = |found: &Captures<'_>| found.get(0).map_or("", |all| all.as_str()).replace(' ', "");
    GROUPED.as_ref().map_or(folded.into(), |grouped| grouped.replace_all(folded, join))
}

/// The canonical form of a folded piece, if the piece is a link or an address.
pub(super) fn one_form(piece: &str) -> String {
    if let Some(link) = Link::parse(piece) {
        return link.whole();
    }
    let address = ["mailto:", "tel:", "sms:"].iter().find_map(|scheme| piece.strip_prefix(scheme));
    let address = address.unwrap_or(piece);
    let in_ascii = |(user, domain): (&str, &str)| Some(format!("{user}@{}", Host::parse(domain).ok()?));
    let international = address.rsplit_once('@').filter(|(_, domain)| !domain.is_ascii());
    international.and_then(in_ascii).unwrap_or_else(|| address.into())
}

/// The mail addresses in folded text, whatever stands around them.
pub(super) fn mailboxes(folded: &str) -> impl Iterator<Item = &str> {
    static MAILBOX: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"\w[\w.'%-]*(?:\+[\w.+=-]*)?@[\w-]+(?:\.[\w-]+)+").ok());
    let mailbox = folded.contains('@').then(|| MAILBOX.as_ref()).flatten();
    mailbox.into_iter().flat_map(|mailbox| mailbox.find_iter(folded)).map(|found| found.as_str())
}

/// The runs of letters and digits.
pub(super) fn groups(folded: &str) -> Vec<String> {
    let decoded = percent_decode_str(folded).decode_utf8_lossy();
    let groups = decoded.split(|c: char| !c.is_alphanumeric()).filter(|group| !group.is_empty());
    groups.map(str::to_ascii_lowercase).collect()
}

/// The digests of the text's [words](each_word).
pub(super) fn words(folded: &str) -> Vec<u64> {
    let mut words = Vec::new();
    each_word(folded, |word| words.push(word_digest(word)));
    words
}

/// Visits the runs of letters and digits, so that no punctuation around a value hides it.
/// A date, a time or a decimal is one word, so that the id `13` does not match `13:45`.
pub(super) fn each_word(folded: &str, mut visit: impl FnMut(&str)) {
    let mut decoded = Cow::Borrowed(folded);
    if folded.contains('%') {
        decoded = percent_decode_str(folded).decode_utf8_lossy().to_ascii_lowercase().into();
    }
    let is_digit =
        |at: Option<usize>| at.and_then(|at| decoded.as_bytes().get(at)).is_some_and(u8::is_ascii_digit);
    let mut start = 0;
    for (at, c) in decoded.char_indices().chain([(decoded.len(), ' ')]) {
        let joins = || matches!(c, '-' | ':' | '.') && is_digit(at.checked_sub(1)) && is_digit(Some(at + 1));
        if !c.is_alphanumeric() && !joins() {
            decoded.get(start..at).filter(|word| !word.is_empty()).into_iter().for_each(&mut visit);
            start = at + c.len_utf8();
        }
    }
}
