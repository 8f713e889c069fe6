//! Finds the numbers that are written as groups of digits: cards, Aadhaar and social security numbers.

use super::checksums::{luhn, verhoeff};
use super::{Entity, Span};

/// A card number of 19 digits in fours has the most.
const MAX_GROUPS: usize = 5;
const MAX_DIGITS: usize = 19;

/// The maximal runs of bytes that pass `test`.
pub(super) fn runs(text: &[u8], test: fn(&u8) -> bool) -> impl Iterator<Item = (usize, &[u8])> {
    let placed = text.split(move |byte| !test(byte)).scan(0, |next, run| {
        let start = std::mem::replace(next, *next + run.len() + 1);
        Some((start, run))
    });
    placed.filter(|(_, run)| !run.is_empty())
}

/// Tries each group of digits with the few that follow it, so a number is found beside other digits.
pub(super) fn find(text: &[u8], found: &mut impl FnMut(Entity, Span)) {
    let (mut digits, mut shape, mut card_end) = (Vec::new(), Vec::new(), 0);
    for (start, _) in runs(text, u8::is_ascii_digit).filter(|(_, first)| first.len() >= 3) {
        digits.clear();
        shape.clear();
        let (mut next, mut aadhaar) = (start, None);
        while shape.len() < MAX_GROUPS {
            let rest = text.get(next..).unwrap_or_default();
            let length = rest.iter().take(MAX_DIGITS + 1).take_while(|byte| byte.is_ascii_digit()).count();
            digits.extend(rest.iter().take(length));
            shape.push(length);
            if length == 0 || digits.len() > MAX_DIGITS {
                break;
            }
            let span = start..next + length;
            match classify(&digits, &shape).filter(|_| !is_part_of_something_else(text, &span)) {
                Some(Entity::Aadhaar) => aadhaar = Some(span),
                Some(entity) => {
                    card_end = if entity == Entity::Card { card_end.max(span.end) } else { card_end };
                    found(entity, span);
                }
                None => {}
            }
            if !matches!(rest.get(length), Some(b' ' | b'-' | b'.')) {
                break;
            }
            next += length + 1;
        }
        // Three groups of a card number pass Aadhaar's check one time in ten.
        if let Some(span) = aadhaar.filter(|span| span.end > card_end) {
            found(Entity::Aadhaar, span);
        }
    }
}

/// `shape` is the length of each group.
fn classify(digits: &[u8], shape: &[usize]) -> Option<Entity> {
    match (digits, shape) {
        ([b'0', b'0', b'0', ..] | [b'6', b'6', b'6', ..] | [b'9', ..], [3, 2, 4]) => None,
        ([_, _, _, b'0', b'0', ..] | [.., b'0', b'0', b'0', b'0'], [3, 2, 4]) => None,
        (_, [3, 2, 4]) => Some(Entity::Ssn),
        ([b'2'..=b'9', ..], [12] | [4, 4, 4]) => verhoeff(digits).then_some(Entity::Aadhaar),
        // No common card starts with 1, and every time in milliseconds does.
        ([b'2'..=b'6' | b'8', ..], [_] | [4, 4..=6, ..] | [8, 8]) => {
            (digits.len() >= 13 && luhn(digits)).then_some(Entity::Card)
        }
        _ => None,
    }
}

/// Whether the digits are the fraction of a decimal number, or lie in a hash or a UUID.
fn is_part_of_something_else(text: &[u8], span: &Span) -> bool {
    const REACH: usize = 24;
    const LEAST_HEX: usize = 8;
    let (before, after) =
        (text.get(..span.start).unwrap_or_default(), text.get(span.end..).unwrap_or_default());
    let in_word = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'-';
    let left = before.iter().rev().take(REACH).take_while(in_word);
    let around: Vec<_> = left.chain(after.iter().take(REACH).take_while(in_word)).collect();
    let is_hex = around.len() >= LEAST_HEX
        && around.iter().any(|byte| byte.is_ascii_alphabetic())
        && around.iter().all(|byte| byte.is_ascii_hexdigit() || **byte == b'-');
    is_hex || matches!(before, [.., b'0'..=b'9', b'.'])
}
