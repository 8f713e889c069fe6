//! Detects output that only repeats the step's own name, arguments, properties or meta.

use ahash::AHashSet;

use super::phrase::{UNTRUSTED_RUN, all_runs, covering_runs, readings};
use super::place::{Place, Walk, names_a_target, respelt_number};
use crate::model::Behavior;
use crate::model::Object;
use crate::model::coercion::{self, Scalars};
use crate::rules::text::{digest, groups, spellings, words};

/// Letters and digits are also indexed in runs of this length, since a tool may regroup its input.
const LETTER_RUN: usize = 6;

#[derive(Default)]
pub(super) struct Echoes {
    words: AHashSet<u64>,
    letters: AHashSet<u64>,
    /// The tokens that have no word, such as `/`.
    signs: AHashSet<u64>,
}

fn letters(text: &str) -> Vec<char> {
    groups(text).concat().chars().collect()
}

impl Echoes {
    pub fn of(step: &Behavior) -> Self {
        let mut echoes = Self::default();
        let mut visit = |text: &str, _| {
            for reading in spellings(text).iter().flat_map(|spelling| readings(spelling)) {
                echoes.words.extend(all_runs(&words(&reading), UNTRUSTED_RUN).map(digest));
                echoes.letters.extend(letters(&reading).windows(LETTER_RUN).map(digest));
                let signs = reading.split(' ').filter(|token| !token.contains(char::is_alphanumeric));
                echoes.signs.extend(signs.map(digest));
            }
        };
        visit(&step.step_name, Place::Alone);
        let visit_argument = |text: &str, place| {
            visit(text, place);
            respelt_number(text).iter().for_each(|number| visit(number, place));
        };
        let mut arguments = Walk { keys: |_| true, visit: visit_argument };
        step.input.iter().for_each(|input| arguments.object(input));
        for value in step.input.iter().flat_map(Object::values) {
            // Where the whole is too deep to parse, the outermost JSON is what a tool would repeat.
            let parsed = coercion::converted(value, Scalars::Kept).or_else(|_| coercion::parsed(value));
            parsed.iter().flatten().for_each(|parsed| arguments.value(parsed));
        }
        for labels in step.properties.iter().chain(&step.meta) {
            Walk { keys: names_a_target, visit: &mut visit }.object(labels);
        }
        echoes
    }

    /// Whether `text`, a list of tokens separated by spaces, only repeats what the step was given.
    pub fn has(&self, text: &str) -> bool {
        let words = words(text);
        if words.is_empty() {
            return text.split(' ').all(|token| self.signs.contains(&digest(token)));
        }
        covering_runs(&words, UNTRUSTED_RUN).all(|run| self.words.contains(&digest(run))) || {
            let letters = letters(text);
            letters.len() >= LETTER_RUN
                && letters.windows(LETTER_RUN).all(|run| self.letters.contains(&digest(run)))
        }
    }
}
