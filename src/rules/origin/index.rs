//! An index of the output that a task has read, kept as digests so that a lookup needs no scan.

use std::num::NonZeroU64;

use imbl::OrdMap;

use super::echoes::Echoes;
use super::phrase::{Phrase, UNTRUSTED_RUN, all_runs, covering_runs, readings};
use super::place::{Place, Repeats, Walk};
use crate::model::{Behavior, Object};
use crate::rules::monitor::State;
use crate::rules::text::{account, digest, fold, groups, links_in, spellings, tokens, words};

/// Trusted text is kept as runs of up to this many tokens.
const TRUSTED_RUN: usize = 3;
/// A field is short if it has at most this many groups of letters and digits. All its runs are indexed.
const SHORT_FIELD: usize = 8;

/// What a digest in [`Index::marks`] stands for.
#[derive(Hash)]
enum Mark<'a> {
    Trusted(&'a [String]),
    TrustedHost(&'a str),
    LinkInRecord(&'a [String]),
    WholeField(u64),
    /// The letters and digits of a part of a short field.
    InShortField(&'a str),
}

/// Where a run of words, or the start or end of an account number, appeared in untrusted output.
#[derive(Clone, Copy, PartialEq)]
struct Sighting {
    first: u32,
    /// The [`Phrase::identity`] of the field in which it first appeared; `None` if it was in free text.
    field: Option<NonZeroU64>,
    /// The first step in which it appeared outside `field`, or zero if there is none.
    elsewhere: u32,
    only_in_short_fields: bool,
}

impl Sighting {
    fn followed_by(self, later: Self) -> Self {
        let elsewhere = match self.elsewhere {
            0 if self.field != later.field => later.first,
            0 => later.elsewhere,
            known => known,
        };
        Self {
            elsewhere,
            only_in_short_fields: self.only_in_short_fields && later.only_in_short_fields,
            ..self
        }
    }

    /// Shifts the step positions by `start`.
    fn after(self, start: u32) -> Self {
        let elsewhere = if self.elsewhere == 0 { 0 } else { start + self.elsewhere };
        Self { first: start + self.first, elsewhere, ..self }
    }
}

#[derive(Clone, Default)]
pub(super) struct Index {
    untrusted: OrdMap<u64, Sighting>,
    marks: OrdMap<u64, ()>,
    /// The first step with untrusted output.
    exposed_at: Option<u32>,
    /// The first untrusted step whose output is not fully known: it is truncated, or the step is held.
    pub cut_at: Option<u32>,
    /// The first such step that is trusted.
    pub trust_cut_at: Option<u32>,
    /// The index reached `max_entries`, so some output is missing from it.
    overflowed: bool,
}

impl State for Index {
    /// Doubles the size of each entry, because the nodes of an `OrdMap` may be half empty.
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

    fn sight(&mut self, key: u64, new: Sighting, most: usize) {
        let Some(known) = self.untrusted.get(&key).copied() else {
            if self.has_room(most) {
                self.untrusted.insert(key, new);
            }
            return;
        };
        let both = known.followed_by(new);
        if both != known {
            self.untrusted.insert(key, both);
        }
    }

    pub fn read(&mut self, step: &Behavior, output: &Object, position: u32, trusted: bool, most: usize) {
        let (echoes, repeats) = (Echoes::of(step), Repeats::of(output));
        let visit = |text: &str, place| {
            if self.overflowed || (place == Place::Alone && repeats.has(text)) {
                return;
            }
            if trusted {
                self.read_trusted(text, &echoes, most);
            } else {
                self.read_untrusted(text, place, position, &echoes, most);
            }
        };
        Walk { keys: |_| true, visit }.object(output);
    }

    fn read_trusted(&mut self, text: &str, echoes: &Echoes, most: usize) {
        let (folded, links) = (fold(text), links_in(text));
        let tokens = tokens(&folded);
        let mut wholes = account::numbers_in(&folded);
        wholes.extend(links.iter().map(|link| link.whole()));
        for run in all_runs(&tokens, TRUSTED_RUN).chain(wholes.chunks(1)) {
            if !echoes.has(&run.join(" ")) {
                self.mark(Mark::Trusted(run), most);
            }
        }
        for link in links.iter().filter(|link| !echoes.has(&link.name)) {
            self.mark(Mark::TrustedHost(&link.host), most);
        }
    }

    fn read_untrusted(&mut self, text: &str, place: Place, position: u32, echoes: &Echoes, most: usize) {
        self.exposed_at.get_or_insert(position);
        let field = (place != Place::Alone).then(|| Phrase::new(&fold(text)));
        let identity = field.as_ref().map(Phrase::identity);
        if let Some(field) =
            field.as_ref().filter(|field| !field.words.is_empty() && !echoes.has(&field.text()))
        {
            self.mark(Mark::WholeField(field.identity()), most);
        }
        for spelling in spellings(text) {
            let readings = readings(&spelling);
            let short_field = field
                .as_ref()
                .filter(|_| readings.iter().all(|reading| groups(reading).len() <= SHORT_FIELD));
            let sighting = Sighting {
                first: position,
                field: identity.and_then(NonZeroU64::new),
                elsewhere: 0,
                only_in_short_fields: short_field.is_some(),
            };
            account::each_end(&spelling, |end| self.sight(end, sighting, most));
            for reading in &readings {
                all_runs(&words(reading), UNTRUSTED_RUN)
                    .for_each(|run| self.sight(digest(run), sighting, most));
                if let Some(field) = short_field {
                    self.read_parts(reading, field, most);
                }
            }
        }
        if place == Place::Record {
            for link in links_in(text).iter().map(|link| link.whole()).filter(|link| !echoes.has(link)) {
                self.mark(Mark::LinkInRecord(&[link]), most);
            }
        }
    }

    /// Indexes the parts of a short field that word runs alone could confuse with parts of other fields.
    fn read_parts(&mut self, reading: &str, field: &Phrase, most: usize) {
        let whole = field.letters();
        for run in all_runs(&groups(reading), SHORT_FIELD) {
            let part = run.concat();
            if part != whole && (run.len() > UNTRUSTED_RUN || account::ends(&part).is_some()) {
                self.mark(Mark::InShortField(&part), most);
            }
        }
    }
}

/// The indexes of a task's ancestors and then its own, each with the number of steps before that task.
pub(super) struct Indexes<'a>(pub Vec<(u32, &'a Index)>);

impl Indexes<'_> {
    fn is_marked(&self, mark: Mark<'_>) -> bool {
        let key = digest(mark);
        self.0.iter().any(|(_, index)| index.marks.contains_key(&key))
    }

    fn sighting(&self, key: u64) -> Option<Sighting> {
        let each = self.0.iter().filter_map(|(start, index)| Some(index.untrusted.get(&key)?.after(*start)));
        each.reduce(Sighting::followed_by)
    }

    pub fn exposed_at(&self) -> Option<u32> {
        self.0.iter().find_map(|(start, index)| Some(start + index.exposed_at?))
    }

    pub fn cut_at(&self) -> Option<u32> {
        self.0.iter().find_map(|(start, index)| Some(start + index.cut_at?))
    }

    pub fn trust_cut_at(&self) -> Option<u32> {
        self.0.iter().find_map(|(start, index)| Some(start + index.trust_cut_at?))
    }

    pub fn overflowed(&self) -> bool {
        self.0.iter().any(|(_, index)| index.overflowed)
    }

    pub fn trusts(&self, value: &Phrase) -> bool {
        let is_trusted = |run| self.is_marked(Mark::Trusted(run));
        (!value.tokens.is_empty() && covering_runs(&value.tokens, TRUSTED_RUN).all(is_trusted))
            || (value.number.is_some() && is_trusted(value.number.as_slice()))
    }

    pub fn trusts_host(&self, host: &str) -> bool {
        self.is_marked(Mark::TrustedHost(host))
    }

    pub fn has_link_in_record(&self, value: &Phrase) -> bool {
        self.is_marked(Mark::LinkInRecord(&value.tokens))
    }

    pub fn has_field(&self, value: &Phrase) -> bool {
        self.is_marked(Mark::WholeField(value.identity()))
    }

    /// The position of the step by which every part of `value` had appeared in untrusted output.
    /// Unless `whole_fields` is set, a field that consists of exactly this value is ignored.
    pub fn source_of(&self, value: &Phrase, whole_fields: bool) -> Option<u32> {
        let itself = NonZeroU64::new(value.identity());
        let source = |keys: &mut dyn Iterator<Item = u64>, is_one_run: bool| {
            let (mut newest, mut needs_short_fields) = (None, false);
            for key in keys {
                let seen = self.sighting(key)?;
                let position = if whole_fields || seen.field != itself { seen.first } else { seen.elsewhere };
                newest = newest.max(Some((position > 0).then_some(position)?));
                needs_short_fields |= seen.only_in_short_fields;
            }
            // In a list of similar fields, each part of one may also occur in the others. Ignore that match.
            let is_only_a_field = needs_short_fields
                && !(whole_fields || is_one_run)
                && self.has_field(value)
                && !self.is_marked(Mark::InShortField(&value.letters()));
            newest.filter(|_| !is_only_a_field)
        };
        source(
            &mut covering_runs(&value.words, UNTRUSTED_RUN).map(digest),
            value.words.len() <= UNTRUSTED_RUN,
        )
        .or_else(|| source(&mut account::ends(&value.text())?.into_iter(), false))
    }
}
