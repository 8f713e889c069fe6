//! The forms in which values are compared, so that a change of spelling hides nothing.

pub(super) mod account;
mod fold;
mod link;
mod links;

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

pub(super) use fold::{fold, parted, spellings, without_mail_tags};
pub(super) use link::Link;
pub(super) use links::{links_in, links_in_piece, links_inside, other_readings};
use percent_encoding::percent_decode_str;
use regex::{Captures, Regex};
use url::Host;

/// The hash that a monitor stores in place of a value. Its key is secret, so nobody can craft a collision.
pub(super) fn digest(value: impl Hash) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(value)
}

/// Whether `c` is from a script written without spaces, in which each character counts as a word.
fn stands_alone(c: char) -> bool {
    matches!(c, '\u{e00}'..='\u{eff}' | '\u{2e80}'..='\u{d7af}' | '\u{20000}'..='\u{3ffff}')
}

/// Splits folded text at spaces and brackets, and trims sentence punctuation. An address stays
/// whole, so that trusting it does not also trust its user name or domain.
pub(super) fn pieces(folded: &str) -> impl Iterator<Item = &str> {
    let quote = |c: char| matches!(c, '\'' | '*' | '\u{2018}'..='\u{201f}' | '«' | '»');
    folded
        .split(|c: char| c.is_whitespace() || "<>\"()[]{},;`|、。".contains(c))
        .flat_map(|piece| piece.split_inclusive(stands_alone))
        .flat_map(|piece| match piece.char_indices().next_back() {
            Some((at, last)) if stands_alone(last) => <[&str; 2]>::from(piece.split_at(at)),
            _ => [piece, ""],
        })
        .map(move |piece| {
            let piece = piece.trim_start_matches(|c| quote(c) || c == '#' || c == '@');
            let piece = piece.trim_end_matches(|c| quote(c) || ".:!?".contains(c));
            piece.strip_suffix("'s").or_else(|| piece.strip_suffix("’s")).unwrap_or(piece)
        })
        .filter(|piece| !piece.is_empty())
}

/// [`pieces`], with links and addresses in canonical form, and account or card numbers without spaces.
pub(super) fn tokens(folded: &str) -> Vec<String> {
    static GROUPED: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"(?-u)\b[a-z0-9]{2}[0-9]{2}( [a-z]{4})?( [a-z]?[0-9][a-z0-9]{2,3}){2,}( [0-9]{1,2})?\b")
            .ok()
    });
    let join = |found: &Captures<'_>| found.get(0).map_or("", |all| all.as_str()).replace(' ', "");
    let joined = GROUPED.as_ref().map_or(folded.into(), |grouped| grouped.replace_all(folded, join));
    pieces(&joined).map(one_form).collect()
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

/// The digests of the runs of letters and digits, so that no punctuation around a value hides it.
/// A date, a time or a decimal is one word, so that the id `13` does not match `13:45`.
pub(super) fn words(folded: &str) -> Vec<u64> {
    let (mut words, mut word) = (Vec::new(), String::new());
    let decoded = percent_decode_str(folded).decode_utf8_lossy();
    let mut chars = decoded.chars().chain([' ']).peekable();
    while let Some(c) = chars.next() {
        let joins = matches!(c, '-' | ':' | '.')
            && word.ends_with(|c: char| c.is_ascii_digit())
            && chars.peek().is_some_and(char::is_ascii_digit);
        if c.is_alphanumeric() || joins {
            word.push(c.to_ascii_lowercase());
        } else if !word.is_empty() {
            words.push(digest(&word));
            word.clear();
        }
    }
    words
}
