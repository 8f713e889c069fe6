//! Short numbers, which turn up in any text by chance. One counts only where the word before it makes it an id.

use crate::model::Behavior;
use crate::model::names;
use crate::rules::text::{each_word, word_digest};

const MAX_DIGITS: usize = 4;
/// Words that may stand between a cue and its numbers, as in "files 3 and 4".
const FILLERS: [&str; 10] = ["and", "or", "the", "is", "are", "of", "yes", "ok", "okay", "please"];
/// The cues for any step. The words of its own name and of its arguments' names are cues too.
#[rustfmt::skip]
const CUES: [&str; 21] = [
    "id", "identifier", "number", "no", "nr", "item", "entry", "record", "issue", "ticket",
    "delete", "remove", "erase", "cancel", "close", "update", "change", "share", "purge", "resolve", "archive",
];

pub(super) fn is_short_number(word: &str) -> bool {
    (1..=MAX_DIGITS).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_digit())
}

/// The digest of the cue that stands for none, in a text that has nothing but numbers.
pub(super) fn bare() -> u64 {
    word_digest("")
}

/// The digests of each short number in folded text, and of the word before it.
pub(super) fn mentions(folded: &str) -> Vec<(u64, u64)> {
    let (mut found, mut cue, mut leading) = (Vec::new(), String::new(), Vec::new());
    if folded.bytes().fold(false, |found, byte| found | byte.is_ascii_digit()) {
        each_word(folded, |word| match is_short_number(word) {
            true if cue.is_empty() => leading.push((bare(), word_digest(word))),
            true => found.push((word_digest(&cue), word_digest(word))),
            false if FILLERS.contains(&word) => {}
            false => word.clone_into(&mut cue),
        });
    }
    if cue.is_empty() { leading } else { found }
}

/// The digests of the words that make a number an id for this step.
pub(super) fn cues_for(step: &Behavior) -> Vec<u64> {
    let names = step.input.iter().flat_map(|input| input.keys()).chain([&step.step_name]);
    let words = names.flat_map(|name| names::words(name)).chain(CUES.map(String::from));
    words
        .flat_map(|word| {
            [word_digest(word.trim_end_matches('s')), word_digest(&format!("{word}s")), word_digest(&word)]
        })
        .collect()
}
