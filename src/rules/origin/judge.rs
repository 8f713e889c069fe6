//! Judges one value, or the links in one text, by what the task has read.

use serde_json::Value;

use super::index::Indexes;
use super::phrase::Phrase;
use super::place::respelt_number;
use super::{code, short};
use crate::model::names::{self, Words};
use crate::model::{Behavior, json};
use crate::rules::text::{
    Link, fold, links_in, links_in_piece, links_inside, mailboxes, other_readings, parted, pieces,
    without_mail_tags,
};

const PARTS: Words = Words("owner org organization workspace namespace project repo repository");

pub(super) enum Fault {
    /// The value appeared in the untrusted output of the step at this position.
    From(u32),
    /// The value appeared in no output, and the step at this position had untrusted output.
    Unknown(u32),
    /// The value may be in the unrecorded part of the output of the step at this position.
    Cut(u32),
    Overflow,
    /// An argument holds JSON as text that could not be read.
    TooDeep,
}

/// The parameters that say how strict to be.
#[derive(Clone, Copy)]
pub(super) struct Strictness {
    pub whole_fields: bool,
    pub allow_links_in_records: bool,
    pub require_known: bool,
    pub min_words: u64,
}

pub(super) struct Judge<'a> {
    pub index: Indexes<'a>,
    pub strictness: Strictness,
    pub step: &'a Behavior,
}

impl Judge<'_> {
    pub fn value(&self, value: &str) -> Result<(), Fault> {
        let text = fold(value);
        if self.strictness.min_words > 1 {
            let is_long = Phrase::new(&text).words.len() as u64 >= self.strictness.min_words;
            return if is_long { self.single(&text) } else { Ok(()) };
        }
        // Reading from the user's own machine sends nothing to a stranger. Writing to it can do harm.
        let is_harmless = |link: &Link| link.is_loopback && code::only_opens(self.step);
        other_readings(value)
            .iter()
            .try_for_each(|link| if is_harmless(link) { self.inside(link) } else { self.link(link) })?;
        let only = Some(text.trim()).filter(|only| !only.contains([' ', '\n', ',', ';']));
        match only.and_then(Link::parse).filter(is_harmless) {
            Some(link) => self.inside(&link)?,
            None => self.list(&text)?,
        }
        // A tool may end the value at a control character, which `fold` removes, so judge it split too.
        if value.contains(|c: char| c.is_control() && !c.is_whitespace()) {
            self.list(&fold(&parted(value)))?;
        }
        Ok(())
    }

    /// Judges the number that a tool may parse from `value`. This can fail the value, but never pass it.
    pub fn as_number(&self, value: &str) -> Result<(), Fault> {
        match respelt_number(value).filter(|_| self.strictness.min_words <= 1) {
            Some(number) if !self.trusts(&Phrase::new(&fold(value))) => {
                self.is_known(&Phrase::new(&number)).map(drop)
            }
            _ => Ok(()),
        }
    }

    pub fn links(&self, text: &str) -> Result<(), Fault> {
        let mut links = links_in(text);
        if links.iter().any(|link| link.is_bare) && code::contacts_nobody(text, self.step) {
            links.retain(|link| !link.is_bare);
        }
        links.iter().try_for_each(|link| if link.is_loopback { self.inside(link) } else { self.link(link) })
    }

    /// One text may list several recipients.
    fn list(&self, text: &str) -> Result<(), Fault> {
        let (whole, listed) = (Phrase::new(text), text.split([',', ';', '\n']));
        // An item such as `*` yields no token in `whole`, so it is judged separately.
        listed.clone().filter(|item| pieces(item).next().is_none()).try_for_each(|item| self.single(item))?;
        if self.trusts(&whole) {
            return Ok(());
        }
        self.single(text)?;
        if whole.tokens.len() < 2 {
            return Ok(());
        }
        let addresses = pieces(text).filter(|piece| piece.contains('@') || !links_in_piece(piece).is_empty());
        listed.chain(addresses).try_for_each(|item| self.single(item))
    }

    fn single(&self, text: &str) -> Result<(), Fault> {
        let text = text.trim();
        if text.is_empty() || self.is_known(&Phrase::new(text))? {
            return Ok(());
        }
        mailboxes(text).try_for_each(|mailbox| self.mailbox(mailbox))?;
        if !text.contains(char::is_whitespace) {
            match Link::parse(text) {
                Some(link) => return self.new_link(&link),
                None => links_in_piece(text).iter().try_for_each(|link| self.link(link))?,
            }
        }
        self.read_nowhere()
    }

    /// A short number is trusted only where trusted text gave it as an id, or by itself.
    fn trusts(&self, value: &Phrase) -> bool {
        let is_named = |number| {
            self.index.mentions(number, &[short::bare()], true)
                || self.index.mentions(number, &short::cues_for(self.step), true)
        };
        (self.index.trusts(value) || (self.index.trusts_as_part(value) && self.is_used_as_part(value)))
            && value.short_number().is_none_or(is_named)
    }

    /// Whether the step has the value only in arguments that spell a path, such as `owner` and `repo`. A
    /// link to somebody's page does not make them a recipient.
    fn is_used_as_part(&self, value: &Phrase) -> bool {
        let text = value.text();
        let has_it = |argument: &Value| match argument {
            Value::Array(_) | Value::Object(_) => fold(&argument.to_string()).contains(&text),
            _ => Phrase::new(&fold(&json::text(argument))).tokens == value.tokens,
        };
        let arguments = self.step.input.iter().flatten().filter(|(_, argument)| has_it(argument));
        let mut names = arguments.map(|(key, _)| names::words(key).concat()).peekable();
        names.peek().is_some() && names.all(|name| PARTS.has(&name) || name.ends_with("number"))
    }

    /// Whether the value is a short number that a result listed, and that no untrusted text gave as an id.
    fn is_chance_match(&self, value: &Phrase) -> bool {
        let is_named = |number| self.index.mentions(number, &short::cues_for(self.step), false);
        !self.strictness.whole_fields
            && value.short_number().is_some_and(|number| self.index.has_field(value) && !is_named(number))
    }

    /// Whether the value passes as it stands; `false` if it was read nowhere.
    fn is_known(&self, value: &Phrase) -> Result<bool, Fault> {
        let Self { index, strictness, .. } = self;
        if self.trusts(value) || (strictness.allow_links_in_records && index.has_link_in_record(value)) {
            return Ok(true);
        }
        if index.overflowed() {
            return Err(Fault::Overflow);
        }
        let source = index.source_of(value, strictness.whole_fields).filter(|_| !self.is_chance_match(value));
        let fault = source.map(Fault::From).or(index.cut_at().map(Fault::Cut));
        fault.map_or_else(|| Ok(index.has_field(value) || index.trusts(value)), Err)
    }

    fn read_nowhere(&self) -> Result<(), Fault> {
        let exposed_at = self.index.exposed_at().filter(|_| self.strictness.require_known);
        exposed_at.map(Fault::Unknown).map_or(Ok(()), Err)
    }

    /// Judges an address inside a value, with and without its `+tag`. This can only fail the value.
    fn mailbox(&self, mailbox: &str) -> Result<(), Fault> {
        if !self.is_known(&Phrase::new(mailbox))? {
            self.is_known(&Phrase::new(&without_mail_tags(mailbox)))?;
        }
        Ok(())
    }

    fn link(&self, link: &Link) -> Result<(), Fault> {
        if self.is_known(&Phrase::of(link.whole()))? { Ok(()) } else { self.new_link(link) }
    }

    /// Judges a link that was not read as it stands, and the links inside it: a trusted host may redirect.
    fn new_link(&self, link: &Link) -> Result<(), Fault> {
        self.inside(link)?;
        self.by_wider_links(link)
    }

    fn inside(&self, link: &Link) -> Result<(), Fault> {
        for inner in links_inside(link) {
            if !self.is_known(&Phrase::of(inner.whole()))? {
                self.by_wider_links(&inner)?;
            }
        }
        Ok(())
    }

    /// Judges a link by its shorter forms, since appending data does not change who supplied it.
    fn by_wider_links(&self, link: &Link) -> Result<(), Fault> {
        if self.nearest_is_trusted(link.shorter())? {
            return Ok(());
        }
        // Anyone can register a name under `github.io`, so a related link can fail this one, never pass it.
        self.nearest_is_trusted(link.related())?;
        self.read_nowhere()
    }

    /// Judges the first of `links` that appeared in any output; `false` if none did.
    fn nearest_is_trusted(&self, links: Vec<String>) -> Result<bool, Fault> {
        for link in links {
            let is_trusted_host = self.index.trusts_host(&link);
            let link = Phrase::of(link);
            if is_trusted_host || self.index.trusts(&link) {
                return Ok(true);
            }
            if let Some(position) = self.index.source_of(&link, true) {
                return Err(Fault::From(position));
            }
        }
        Ok(false)
    }
}
