//! Account, card and telephone numbers, which are the same however their characters are grouped.

use super::{digest, pieces};

/// A text does not show where a number starts or ends. So the index keeps this many characters from
/// the start of each group, and this many up to its end: four digests for each group.
const END_LENGTHS: [usize; 2] = [8, 16];
/// A start or end with fewer digits than this is taken for ordinary text.
const END_DIGITS: usize = 4;
/// The length of the longest IBAN.
const MAX_LENGTH: usize = 34;

/// What may stand between two groups.
fn is_mark(c: char) -> bool {
    c.is_whitespace()
        || matches!(c, '-' | '.' | '(' | ')' | '+' | '/' | '_' | '·' | '−' | '\u{2010}'..='\u{2015}')
}

fn digits(characters: &[u8]) -> usize {
    // A sum of bytes is taken many at a time.
    let in_chunk = |chunk: &[u8]| chunk.iter().map(|byte| u8::from(byte.is_ascii_digit())).sum::<u8>();
    characters.chunks(128).map(in_chunk).map(usize::from).sum()
}

/// The digests of the `length` characters that start at `start`, and of those that end at `end`.
fn ends_at(joined: &[u8], start: usize, end: usize, length: usize) -> [Option<u64>; 2] {
    let of = |side: &str, from: Option<usize>| {
        let characters = joined.get(from?..from? + length)?;
        (digits(characters) >= END_DIGITS).then(|| digest((side, characters)))
    };
    [of("start", Some(start)), of("end", end.checked_sub(length))]
}

/// Visits the digest of each possible end of a number in folded text.
pub(in crate::rules) fn each_end(folded: &str, mut visit: impl FnMut(u64)) {
    if digits(folded.as_bytes()) < END_DIGITS {
        return;
    }
    let stretches = folded.split(|c: char| !c.is_ascii_alphanumeric() && !is_mark(c));
    for stretch in stretches.filter(|stretch| digits(stretch.as_bytes()) >= END_DIGITS) {
        let joined = stretch.replace(is_mark, "");
        let mut start = 0;
        for group in stretch.split(is_mark).filter(|group| !group.is_empty()) {
            let end = start + group.len();
            let ends = END_LENGTHS.map(|length| ends_at(joined.as_bytes(), start, end, length));
            ends.into_iter().flatten().flatten().for_each(&mut visit);
            start = end;
        }
    }
}

/// The digests of the value's start and end, as [`each_end`] gives them; `None` if it cannot be a number.
pub(in crate::rules) fn ends(folded: &str) -> Option<[u64; 2]> {
    let joined = folded.replace(is_mark, "");
    if joined.len() > MAX_LENGTH || !joined.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return None;
    }
    END_LENGTHS.into_iter().rev().find_map(|length| {
        let [start, end] = ends_at(joined.as_bytes(), 0, joined.len(), length);
        Some([start?, end?])
    })
}

/// The value without spaces, hyphens and brackets, if it is mostly digits. `None` if it has a dot or
/// a leading minus sign, since those carry meaning: `10.1.11.1` is not `10.11.1.1`.
pub(in crate::rules) fn number(folded: &str) -> Option<String> {
    if folded.len() > 3 * MAX_LENGTH || folded.starts_with('-') {
        return None;
    }
    let joined = folded.trim_start_matches('+').replace([' ', '-', '(', ')'], "");
    let is_number = (8..=MAX_LENGTH).contains(&joined.len())
        && joined.bytes().all(|byte| byte.is_ascii_alphanumeric())
        && 2 * digits(joined.as_bytes()) >= joined.len();
    is_number.then_some(joined)
}

/// The unambiguous numbers in folded text: each full run of adjacent groups that contain a digit,
/// and each run of groups that forms a valid IBAN.
pub(in crate::rules) fn numbers_in(folded: &str) -> Vec<String> {
    let has_digit = |text: &str| text.contains(|c: char| c.is_ascii_digit());
    let mut numbers = Vec::new();
    for clause in folded.split([',', ';', '\n']).filter(|clause| has_digit(clause)) {
        let groups: Vec<_> = pieces(clause).collect();
        let together = groups.chunk_by(|a, b| has_digit(a) && has_digit(b));
        numbers.extend(together.filter_map(|run| number(&run.join(" "))));
        for (at, _) in groups.iter().enumerate().filter(|(_, group)| starts_an_iban(group)) {
            let mut joined = String::new();
            for group in groups.iter().skip(at).take(MAX_LENGTH.div_ceil(4)) {
                joined.push_str(group);
                numbers.extend(is_iban(&joined).then(|| joined.clone()));
            }
        }
    }
    numbers
}

fn starts_an_iban(group: &str) -> bool {
    matches!(group.as_bytes(), [b'a'..=b'z', b'a'..=b'z', b'0'..=b'9', b'0'..=b'9'])
}

/// With its first four characters last and letters as 10 to 35, an IBAN is 1 modulo 97.
fn is_iban(joined: &str) -> bool {
    let append = |rest: u32, c: char| {
        let value = c.to_digit(36)?;
        Some((rest * if value < 10 { 10 } else { 100 } + value) % 97)
    };
    (15..=MAX_LENGTH).contains(&joined.len())
        && joined.chars().skip(4).chain(joined.chars().take(4)).try_fold(0, append) == Some(1)
}
