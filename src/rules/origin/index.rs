//! What a task has read, as digests that a value can be looked up in without a scan.

use std::collections::HashSet;

use imbl::OrdMap;
use serde_json::Value;

use crate::model::{Behavior, Object, json};
use crate::rules::monitor::State;
use crate::rules::text::{Link, digest, fold, pieces, tokens, words};

/// Untrusted text is kept as runs of up to this many words. Erring here finds too much, never too
/// little.
const UNTRUSTED_RUN: usize = 2;
/// Trusted text is kept as runs of up to this many tokens.
const TRUSTED_RUN: usize = 3;

/// Where a text stands in a result.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Place {
    /// It is all that there is, however it is wrapped.
    Alone,
    /// A key, an item of a list, or one of several members.
    Field,
    /// Inside one of a list of objects, such as a message in an inbox.
    Record,
}

/// Visits each text and number, and with `keys` each key too.
pub(super) fn each_text(value: &Value, place: Place, visit: &mut impl FnMut(&str, Place), keys: bool) {
    let at_least_field = if place == Place::Alone { Place::Field } else { place };
    match value {
        Value::Object(members) => each_member(members, place, visit, keys),
        Value::Array(items) => {
            for item in items {
                let place = match item {
                    Value::Object(members) if members.len() > 1 => Place::Record,
                    _ => at_least_field,
                };
                each_text(item, place, visit, keys);
            }
        }
        Value::String(_) | Value::Number(_) => visit(&json::text(value), place),
        Value::Null | Value::Bool(_) => {}
    }
}

pub(super) fn each_member(members: &Object, place: Place, visit: &mut impl FnMut(&str, Place), keys: bool) {
    let field = if place == Place::Alone { Place::Field } else { place };
    for (key, value) in members {
        if keys {
            visit(key, field);
        }
        each_text(value, if members.len() > 1 { field } else { place }, visit, keys);
    }
}

/// A text in both of the forms in which it is looked up.
pub(super) struct Phrase {
    pub tokens: Vec<String>,
    pub words: Vec<u64>,
}

impl Phrase {
    pub fn new(folded: &str) -> Self {
        Self::of(tokens(folded))
    }

    pub fn of(tokens: Vec<String>) -> Self {
        Self { words: words(tokens.iter().map(String::as_str)), tokens }
    }
}

/// Every run of one to `longest` items.
fn all_runs<T>(items: &[T], longest: usize) -> impl Iterator<Item = &[T]> {
    (1..=longest).flat_map(|length| items.windows(length))
}

/// The fewest of [`all_runs`] that vouch for all of `items`.
fn covering_runs<T>(items: &[T], longest: usize) -> impl Iterator<Item = &[T]> {
    items.windows(items.len().clamp(1, longest))
}

/// What a digest in [`Index::marks`] stands for.
#[derive(Hash)]
enum Mark<'a> {
    Trusted(&'a [String]),
    TrustedHost(&'a str),
    LinkInRecord(&'a [String]),
    WholeField(&'a [u64]),
}

/// Where a run of untrusted words was read.
#[derive(Clone, Copy)]
struct Sighting {
    first: u32,
    /// The digest of the field that it was first read in; `None` if that was no field.
    field: Option<std::num::NonZeroU64>,
    /// The first step that had it anywhere else, or zero.
    elsewhere: u32,
}

#[derive(Clone, Default)]
pub(super) struct Index {
    untrusted: OrdMap<u64, Sighting>,
    marks: OrdMap<u64, ()>,
    /// The first step with untrusted output.
    pub exposed_at: Option<u32>,
    /// Something did not fit.
    pub overflowed: bool,
}

impl State for Index {
    /// A tree's nodes may be half empty.
    fn heap_bytes(&self) -> usize {
        2048 + self.untrusted.len() * 2 * size_of::<(u64, Sighting)>() + self.marks.len() * 24
    }
}

impl Index {
    fn has_room(&mut self, most: usize) -> bool {
        self.overflowed |= self.untrusted.len() + self.marks.len() >= most;
        !self.overflowed
    }

    fn mark(&mut self, mark: Mark<'_>, most: usize) {
        let key = digest(mark);
        if !self.marks.contains_key(&key) && self.has_room(most) {
            self.marks.insert(key, ());
        }
    }

    fn is_marked(&self, mark: Mark<'_>) -> bool {
        self.marks.contains_key(&digest(mark))
    }

    pub fn read(&mut self, step: &Behavior, output: &Object, position: u32, trusted: bool, most: usize) {
        let echoes = Echoes::of(step);
        let mut visit = |text: &str, place| {
            if self.overflowed {
                return;
            }
            let folded = fold(text);
            if trusted {
                self.read_trusted(&folded, &echoes, most);
            } else {
                self.read_untrusted(&folded, place, position, &echoes, most);
            }
        };
        each_member(output, Place::Alone, &mut visit, true);
    }

    fn read_trusted(&mut self, folded: &str, echoes: &Echoes, most: usize) {
        let tokens = tokens(folded);
        let spelt: Vec<_> = tokens.iter().map(|token| words([token.as_str()])).collect();
        for (run, spelling) in all_runs(&tokens, TRUSTED_RUN).zip(all_runs(&spelt, TRUSTED_RUN)) {
            if !echoes.has(&spelling.concat()) {
                self.mark(Mark::Trusted(run), most);
            }
        }
        for link in pieces(folded).filter_map(Link::parse) {
            if !echoes.has(&words([link.host.as_str()])) {
                self.mark(Mark::TrustedHost(&link.host), most);
            }
        }
    }

    fn read_untrusted(&mut self, folded: &str, place: Place, position: u32, echoes: &Echoes, most: usize) {
        self.exposed_at.get_or_insert(position);
        let phrase = Phrase::new(folded);
        let field = std::num::NonZeroU64::new(digest(&phrase.words)).filter(|_| place != Place::Alone);
        if field.is_some() && !echoes.has(&phrase.words) {
            self.mark(Mark::WholeField(&phrase.words), most);
        }
        // The one form can drop words, and in serialised text an escape runs into the next word.
        let mut readings = vec![phrase.words, words(pieces(folded))];
        if folded.contains('\\') {
            let unescaped = ["\\n", "\\r", "\\t"]
                .iter()
                .fold(folded.into(), |text: String, escape| text.replace(escape, " "));
            readings.push(Phrase::new(&unescaped).words);
        }
        readings.dedup();
        for run in readings.iter().flat_map(|words| all_runs(words, UNTRUSTED_RUN)) {
            let key = digest(run);
            let sighting = match self.untrusted.get(&key).copied() {
                None if self.has_room(most) => Sighting { first: position, field, elsewhere: 0 },
                Some(known) if known.elsewhere == 0 && known.field != field => {
                    Sighting { elsewhere: position, ..known }
                }
                _ => continue,
            };
            self.untrusted.insert(key, sighting);
        }
        if place == Place::Record {
            for link in pieces(folded).filter_map(Link::within).map(|link| Phrase::of(vec![link.whole()])) {
                if !echoes.has(&link.words) {
                    self.mark(Mark::LinkInRecord(&link.tokens), most);
                }
            }
        }
    }

    pub fn trusts(&self, value: &Phrase) -> bool {
        !value.tokens.is_empty()
            && covering_runs(&value.tokens, TRUSTED_RUN).all(|run| self.is_marked(Mark::Trusted(run)))
    }

    pub fn trusts_host(&self, host: &str) -> bool {
        self.is_marked(Mark::TrustedHost(host))
    }

    pub fn has_link_in_record(&self, value: &Phrase) -> bool {
        self.is_marked(Mark::LinkInRecord(&value.tokens))
    }

    pub fn has_field(&self, value: &Phrase) -> bool {
        self.is_marked(Mark::WholeField(&value.words))
    }

    /// The step by which untrusted output had shown all of the value. Without `whole_fields`, a
    /// field that is the value and nothing more does not count.
    pub fn source_of(&self, value: &Phrase, whole_fields: bool) -> Option<u32> {
        let itself = std::num::NonZeroU64::new(digest(&value.words));
        let mut newest = None;
        for run in covering_runs(&value.words, UNTRUSTED_RUN) {
            let seen = self.untrusted.get(&digest(run))?;
            let position = if whole_fields || seen.field != itself { seen.first } else { seen.elsewhere };
            newest = newest.max(Some((position > 0).then_some(position)?));
        }
        newest
    }
}

/// The words of a step's own input.
struct Echoes(HashSet<u64>);

impl Echoes {
    fn of(step: &Behavior) -> Self {
        let mut runs = HashSet::new();
        let mut visit = |text: &str, _| {
            let folded = fold(text);
            for words in [Phrase::new(&folded).words, words(pieces(&folded))] {
                runs.extend(all_runs(&words, UNTRUSTED_RUN).map(digest));
            }
        };
        step.input.iter().for_each(|input| each_member(input, Place::Alone, &mut visit, true));
        Self(runs)
    }

    fn has(&self, words: &[u64]) -> bool {
        !words.is_empty() && covering_runs(words, UNTRUSTED_RUN).all(|run| self.0.contains(&digest(run)))
    }
}
