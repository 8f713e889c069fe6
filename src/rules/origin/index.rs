//! An index of the output that a task has read, kept as digests so that a lookup needs no scan.

use std::cell::LazyCell;
use std::num::NonZeroU64;

use ahash::{AHashMap, AHashSet};
use imbl::Vector;

use super::echoes::Echoes;
use super::phrase::{Phrase, UNTRUSTED_RUN, add_run_keys, all_runs, covering_runs, readings, run_key};
use super::place::{Place, Repeats, Walk, header_parts, id_in_address};
use super::table::Table;
use super::{records, short};
use crate::model::{Behavior, Object, heavy, json};
use crate::rules::monitor::State;
use crate::rules::text::{account, digest, fold, groups, links_in, spellings, tokens, word_digest};

/// Trusted text is kept as runs of up to this many tokens.
const TRUSTED_RUN: usize = 3;
/// A field is short if it has at most this many groups of letters and digits. All its runs are indexed.
const SHORT_FIELD: usize = 8;
/// The low bits of an entry in [`Index::untrusted`], which number its text. The other 40 are of the digest. Two
/// digests that share those are taken for one, which can only count against a value.
const TEXT_BITS: u64 = (1 << 24) - 1;

/// How a step's output is read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Trusted,
    Untrusted,
    /// Its free text is read as the JSON or YAML that it is.
    UntrustedRecords,
}

/// What a digest in [`Index::marks`] stands for.
#[derive(Hash)]
enum Mark<'a> {
    Trusted(&'a [String]),
    TrustedHost(&'a str),
    /// A segment of a trusted path.
    TrustedPart(&'a str),
    LinkInRecord(&'a [String]),
    WholeField(u64),
    /// The letters and digits of a part of a short field.
    InShortField(&'a str),
    /// A short number and the word before it, in trusted text or not.
    Mention((u64, u64), bool),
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
    /// The digests in untrusted output, each with the number of a text that has it.
    untrusted: Table,
    /// By that number: what it means to have appeared in the text.
    texts: Vector<Sighting>,
    marks: Table,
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
    fn heap_bytes(&self) -> usize {
        2048 + (self.untrusted.len() + self.marks.len()) * size_of::<u64>()
            + self.texts.len() * size_of::<Sighting>()
    }
}

impl Index {
    /// `most` is how many digests it may keep.
    pub fn read(&mut self, step: &Behavior, output: &Object, position: u32, source: Standing, most: usize) {
        if self.overflowed {
            return;
        }
        heavy::run(json::weigh(output), || {
            let mut reader = Reader { index: self, position, untrusted: Vec::new(), marks: Vec::new() };
            reader.read(step, output, source);
            let Reader { untrusted, marks, .. } = reader;
            let texts = &self.texts;
            self.untrusted.add(untrusted, |batch| thin(batch, texts));
            self.marks.add(marks, Vec::dedup);
        });
        self.overflowed =
            self.untrusted.len() + self.marks.len() > most || self.texts.len() as u64 > TEXT_BITS;
    }

    fn sighting(&self, key: u64) -> Option<Sighting> {
        let entries = self.untrusted.range(key & !TEXT_BITS, key | TEXT_BITS);
        entries
            .filter_map(|entry| self.texts.get((entry & TEXT_BITS) as usize).copied())
            .reduce(Sighting::followed_by)
    }
}

/// Drops each entry that adds nothing to the earlier sightings of its digest. That leaves at most three.
fn thin(batch: &mut Vec<u64>, texts: &Vector<Sighting>) {
    let text_of = |entry: u64| texts.get((entry & TEXT_BITS) as usize).copied();
    // The last entry, and what the entries of its digest add up to if there have been several.
    let (mut last, mut so_far): (Option<u64>, Option<Sighting>) = (None, None);
    batch.retain(|&entry| match last.replace(entry) {
        Some(last) if last == entry => false,
        Some(last) if last ^ entry <= TEXT_BITS => {
            let known = so_far.or_else(|| text_of(last));
            so_far = known.zip(text_of(entry)).map(|(known, new)| known.followed_by(new));
            so_far != known
        }
        _ => {
            so_far = None;
            true
        }
    });
}

/// Collects what one output adds to an index.
struct Reader<'a> {
    index: &'a mut Index,
    position: u32,
    untrusted: Vec<u64>,
    marks: Vec<u64>,
}

impl Reader<'_> {
    fn mark(&mut self, mark: Mark<'_>) {
        self.marks.push(digest(mark));
    }

    fn read(&mut self, step: &Behavior, output: &Object, source: Standing) {
        let (echoes, repeats) = (LazyCell::new(|| Echoes::of(step)), Repeats::of(output));
        let is_echo = |text: &str| echoes.has(text);
        // A server may give the text of a block again as a field, so the records go by the text and not its place.
        let mut parsed = AHashMap::new();
        if source == Standing::UntrustedRecords {
            let visit = |text: &str, place| {
                parsed.extend(
                    (place == Place::Alone).then(|| Some((digest(text), records::parse(text)?))).flatten(),
                );
            };
            Walk { keys: |_| false, visit }.object(output);
        }
        let mut seen = AHashSet::new();
        let mut read = |text: &str, place| match source == Standing::Trusted {
            // The keys and many of the values of a list's items are the same.
            _ if place != Place::Alone && !seen.insert(digest((text, place))) => {}
            true => self.read_trusted(text, &is_echo),
            false if place == Place::Header && text.contains('@') => {
                header_parts(text).for_each(|(part, place)| self.read_untrusted(part, place, &is_echo));
            }
            false => self.read_untrusted(text, place, &is_echo),
        };
        let visit =
            |text: &str, place| match (!parsed.is_empty()).then(|| parsed.get(&digest(text))).flatten() {
                Some(records) => Walk { keys: |_| true, visit: &mut read }.records(records),
                None if place == Place::Alone && repeats.has(text) => {}
                None => read(text, place),
            };
        Walk { keys: |_| true, visit }.object(output);
    }

    fn read_trusted(&mut self, text: &str, is_echo: &dyn Fn(&str) -> bool) {
        let (folded, links) = (fold(text), links_in(text));
        let tokens = tokens(&folded);
        let mut wholes = account::numbers_in(&folded);
        wholes.extend(links.iter().map(|link| link.whole()));
        // Tools take `acme/shop`, or a link to an issue, as several arguments.
        let parts = tokens.iter().filter(|token| token.contains('/')).flat_map(|token| token.split('/'));
        let is_name = |part: &&str| {
            !part.is_empty() && part.chars().all(|c| c.is_alphanumeric() || c == '-' || c == '_')
        };
        for part in parts.filter(is_name).filter(|part| !is_echo(part)) {
            self.mark(Mark::TrustedPart(part));
        }
        for run in all_runs(&tokens, TRUSTED_RUN).chain(wholes.chunks(1)) {
            if !is_echo(&run.join(" ")) {
                self.mark(Mark::Trusted(run));
            }
        }
        for link in links.iter().filter(|link| !is_echo(&link.name)) {
            self.mark(Mark::TrustedHost(&link.host));
        }
        short::mentions(&folded).into_iter().for_each(|mention| self.mark(Mark::Mention(mention, true)));
    }

    fn read_untrusted(&mut self, text: &str, place: Place, is_echo: &dyn Fn(&str) -> bool) {
        self.index.exposed_at.get_or_insert(self.position);
        let field = (place != Place::Alone).then(|| Phrase::new(&fold(text)));
        if let Some(field) = field.as_ref().filter(|field| !field.words.is_empty() && !is_echo(&field.text()))
        {
            self.mark(Mark::WholeField(field.identity()));
        }
        // A record's address repeats its id. The id is read as a field of its own, or the two would clash.
        let (id, mut keys_of_id) = (id_in_address(text).filter(|_| field.is_some()), Vec::new());
        if let Some(id) = id {
            self.read_untrusted(id, Place::Field, is_echo);
            account::each_end(&fold(id), |end| keys_of_id.push(end));
            add_run_keys(&fold(id), &mut keys_of_id);
        }
        for spelling in spellings(text) {
            let only_in_short_fields =
                field.as_ref().is_some_and(|field| self.read_if_short(&spelling, field));
            let field = field.as_ref().and_then(|field| NonZeroU64::new(field.identity()));
            let (start, number) = (self.untrusted.len(), self.index.texts.len() as u64 & TEXT_BITS);
            self.index.texts.push_back(Sighting {
                first: self.position,
                field,
                elsewhere: 0,
                only_in_short_fields,
            });
            account::each_end(&spelling, |end| self.untrusted.push(end));
            add_run_keys(&spelling, &mut self.untrusted);
            if id.is_some() {
                let own = self.untrusted.split_off(start);
                self.untrusted.extend(own.into_iter().filter(|key| !keys_of_id.contains(key)));
            }
            self.untrusted.iter_mut().skip(start).for_each(|key| *key = *key & !TEXT_BITS | number);
            short::mentions(&spelling)
                .into_iter()
                .filter(|(_, number)| !keys_of_id.contains(number))
                .for_each(|mention| self.mark(Mark::Mention(mention, false)));
        }
        if place == Place::Record {
            for link in links_in(text).iter().map(|link| link.whole()).filter(|link| !is_echo(link)) {
                self.mark(Mark::LinkInRecord(&[link]));
            }
        }
    }

    /// If the field is short, indexes the parts that word runs alone could confuse with parts of other fields.
    fn read_if_short(&mut self, spelling: &str, field: &Phrase) -> bool {
        let readings = (field.words.len() <= SHORT_FIELD).then(|| readings(spelling));
        let readings: Option<Vec<_>> =
            readings.map(|all| all.iter().map(|reading| groups(reading)).collect());
        let Some(readings) = readings.filter(|all| all.iter().all(|groups| groups.len() <= SHORT_FIELD))
        else {
            return false;
        };
        let whole = field.letters();
        for run in readings.iter().flat_map(|groups| all_runs(groups, SHORT_FIELD)) {
            let part = run.concat();
            if part != whole && (run.len() > UNTRUSTED_RUN || account::ends(&part).is_some()) {
                self.mark(Mark::InShortField(&part));
            }
        }
        true
    }
}

/// The indexes of a task's ancestors and then its own, each with the number of steps before that task.
pub(super) struct Indexes<'a>(pub Vec<(u32, &'a Index)>);

impl Indexes<'_> {
    fn is_marked(&self, mark: Mark<'_>) -> bool {
        let key = digest(mark);
        self.0.iter().any(|(_, index)| index.marks.contains(key))
    }

    fn sighting(&self, key: u64) -> Option<Sighting> {
        let each = self.0.iter().filter_map(|(start, index)| Some(index.sighting(key)?.after(*start)));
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

    /// Whether trusted or untrusted text has the short `number` after one of `cues`.
    pub fn mentions(&self, number: &str, cues: &[u64], trusted: bool) -> bool {
        let number = word_digest(number);
        cues.iter().any(|&cue| self.is_marked(Mark::Mention((cue, number), trusted)))
    }

    pub fn trusts_as_part(&self, value: &Phrase) -> bool {
        matches!(value.tokens.as_slice(), [only] if self.is_marked(Mark::TrustedPart(only)))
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
            &mut covering_runs(&value.words, UNTRUSTED_RUN).map(run_key),
            value.words.len() <= UNTRUSTED_RUN,
        )
        .or_else(|| source(&mut account::ends(&value.text())?.into_iter(), false))
    }
}
