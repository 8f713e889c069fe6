//! Whether one name is a slip for another. Any name is legal here, so this is far stricter than
//! [`crate::document::closest`], which suggests a word for one that is known to be wrong.

use strsim::{damerau_levenshtein, levenshtein};

/// The one word in which two names differ, from each.
fn differing_words<'a>(one: &'a str, other: &'a str) -> Option<(&'a str, &'a str)> {
    let [one, other] = [one, other].map(|name| name.split(['.', '_']).collect::<Vec<_>>());
    let is_aligned = one.len() == other.len();
    let mut differing = one.into_iter().zip(other).filter(|(one, other)| one != other);
    // Numbered names, such as `line1` and `line2`, differ on purpose.
    let is_word = |word: &str| word.len() <= 64 && !word.contains(|c: char| c.is_ascii_digit());
    let first = differing.next().filter(|(one, other)| is_word(one) && is_word(other));
    first.filter(|_| is_aligned && differing.next().is_none())
}

fn is_plural(one: &str, other: &str) -> bool {
    one.strip_suffix('s') == Some(other) || other.strip_suffix('s') == Some(one)
}

/// A letter is added or dropped, or two are swapped.
fn is_mistyped(one: &str, other: &str) -> bool {
    damerau_levenshtein(one, other) == 1 && (one.len() != other.len() || levenshtein(one, other) == 2)
}

/// For two names that may well both exist, as `path`, `paths` and `patch` do.
pub(super) fn is_typo(name: &str, known: &str) -> bool {
    differing_words(name, known).is_some_and(|(word, known)| {
        word.len().min(known.len()) >= 5 && !is_plural(word, known) && is_mistyped(word, known)
    })
}

/// For a name that was expected to be `known`. In a short word, another letter makes another word: `cost`, `host`.
pub(super) fn is_near(name: &str, known: &str) -> bool {
    let is_slip = |(word, known): (&str, &str)| match known.len() {
        _ if is_plural(word, known) => true,
        ..3 => false,
        3 => word.len() == 3 && is_mistyped(word, known),
        4 => is_mistyped(word, known),
        5..10 => damerau_levenshtein(word, known) == 1,
        _ => damerau_levenshtein(word, known) <= 2,
    };
    name != known && (name.eq_ignore_ascii_case(known) || differing_words(name, known).is_some_and(is_slip))
}

/// As [`is_near`], or the same letters in another style, as `dryRun` is for `dry_run`.
pub(super) fn is_near_or_restyled(name: &str, known: &str) -> bool {
    let letters = |name: &str| name.replace(['.', '_', '-'], "").to_lowercase();
    is_near(name, known) || (name != known && letters(name) == letters(known))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_is_near_and_another_word_is_not() {
        let slips =
            [("target.id", "target.ids"), ("traget.host", "target.host"), ("Target.Path", "target.path")];
        for (name, known) in slips {
            assert!(is_near(name, known), "{name}");
        }
        let others =
            [("target.port", "target.host"), ("target.ips", "target.ids"), ("bcc", "cc"), ("line1", "line2")];
        for (name, known) in others {
            assert!(!is_near(name, known), "{name}");
        }
    }

    #[test]
    fn two_real_arguments_are_no_typo() {
        assert!(is_typo("comand", "command") && is_typo("qeury", "query"));
        for (name, known) in [("context", "content"), ("patch", "path"), ("commands", "command")] {
            assert!(!is_typo(name, known), "{name}");
        }
    }
}
