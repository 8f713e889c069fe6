//! Walks the texts in a JSON value, and tells free text from the fields of a structured result.

use std::collections::HashSet;

use serde_json::Value;

use crate::model::{Behavior, Object, Verb, coercion, json, names};
use crate::rules::text::{account, digest, fold, links_in, mailboxes};

/// The keys under which an MCP result holds content blocks, which have a `text` member.
const BLOCK_HOLDERS: [&str; 3] = ["content", "contents", "resource"];

const MAX_ID: usize = 64;
const HEADERS: [&str; 9] =
    ["from", "to", "cc", "bcc", "reply-to", "reply_to", "sender", "recipients", "organizer"];

/// Where a text stands in a result.
#[derive(Clone, Copy, PartialEq, Hash)]
pub(super) enum Place {
    /// Free text: the only value in the result, or the text of a content block.
    Alone,
    /// A key, an item of a list, or one of several members.
    Field,
    /// Inside one of a list of objects, such as a message in an inbox.
    Record,
    /// A field such as `from` or `cc`, in which each name and each address is a field of its own.
    Header,
}

impl Place {
    fn among_others(self) -> Self {
        if self == Self::Alone { Self::Field } else { self }
    }
}

/// Whether a key is itself a target, as in a map from recipients to their shares.
pub(super) fn names_a_target(key: &str) -> bool {
    let folded = fold(key);
    mailboxes(&folded).next().is_some() || account::number(&folded).is_some() || !links_in(key).is_empty()
}

/// The texts that an edit has only in arguments such as `old_string`, which it must copy from the file.
pub(super) fn only_replaced(step: &Behavior) -> HashSet<&str> {
    let input = step.input.iter().filter(|_| step.verb == Some(Verb::Patch)).flatten();
    let mut pending: Vec<_> = input.collect();
    let (mut replaced, mut written) = (HashSet::new(), HashSet::new());
    while let Some((key, value)) = pending.pop() {
        match value {
            Value::Object(members) => pending.extend(members),
            Value::Array(items) => pending.extend(items.iter().map(|item| (key, item))),
            Value::String(text) => {
                let is_old = names::words(key).first().is_some_and(|word| word == "old");
                if is_old { &mut replaced } else { &mut written }.insert(text.as_str());
            }
            _ => {}
        }
    }
    &replaced - &written
}

/// The names and addresses in a [`Place::Header`]. An address inside a quoted name is free text.
pub(super) fn header_parts(header: &str) -> impl Iterator<Item = (&str, Place)> {
    header.split('"').zip([false, true].into_iter().cycle()).flat_map(|(stretch, is_quoted)| {
        let place = if is_quoted && stretch.contains('@') { Place::Alone } else { Place::Field };
        stretch.split([',', ';', '<', '>']).map(move |part| (part, place))
    })
}

/// The id at the end of a field that is a record's address, as in `https://x.example/issues/42`.
pub(super) fn id_in_address(field: &str) -> Option<&str> {
    let is_address = ["https://", "http://", "arn:"].iter().any(|start| field.starts_with(start));
    let (rest, id) = field.rsplit_once('/').filter(|_| is_address && !field.contains(char::is_whitespace))?;
    let is_id = id.len() <= MAX_ID
        && id.contains(|c: char| c.is_ascii_digit())
        && id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
    (is_id && !rest.ends_with('/')).then_some(id)
}

/// The number that a tool may parse from a text such as `0_13`; `None` if the text is already in that form.
pub(super) fn respelt_number(text: &str) -> Option<String> {
    let number = Value::from(coercion::number_in(text)?);
    Some(json::text(&number).into_owned()).filter(|usual| usual != text)
}

/// Visits each text and number, and the keys that `keys` picks.
pub(super) struct Walk<F> {
    pub keys: fn(&str) -> bool,
    pub visit: F,
}

impl<F: FnMut(&str, Place)> Walk<F> {
    pub fn value(&mut self, value: &Value) {
        self.value_at(value, Place::Alone, false);
    }

    /// Nothing in records is free text, even if there is only one field.
    pub fn records(&mut self, records: &Value) {
        self.value_at(records, Place::Field, false);
    }

    pub fn object(&mut self, members: &Object) {
        self.object_at(members, Place::Alone, false);
    }

    fn value_at(&mut self, value: &Value, place: Place, holds_blocks: bool) {
        match value {
            Value::Object(members) => self.object_at(members, place, holds_blocks),
            Value::Array(items) => {
                for item in items {
                    let place = match item {
                        Value::Object(members) if members.len() > 1 => Place::Record,
                        _ => place.among_others(),
                    };
                    self.value_at(item, place, holds_blocks);
                }
            }
            Value::String(_) | Value::Number(_) => (self.visit)(&json::text(value), place),
            Value::Null | Value::Bool(_) => {}
        }
    }

    fn object_at(&mut self, members: &Object, place: Place, is_block: bool) {
        let is_block = is_block || json::member(members, "type").is_some_and(|kind| kind == "text");
        for (key, value) in members {
            if (self.keys)(key) {
                (self.visit)(key, place.among_others());
            }
            let place = match key.as_str() {
                // Free text even if it holds JSON, because the text's author could choose the fields.
                "text" if is_block && value.is_string() => Place::Alone,
                _ if members.len() > 1 && HEADERS.iter().any(|header| header.eq_ignore_ascii_case(key)) => {
                    Place::Header
                }
                _ if place == Place::Header => Place::Field,
                _ if members.len() > 1 => place.among_others(),
                _ => place,
            };
            self.value_at(value, place, BLOCK_HOLDERS.contains(&key.as_str()));
        }
    }
}

/// The JSON that an MCP server may repeat as text: all of `structuredContent`, its only member, or an
/// item of that member. Compared as text, because parsing would drop a duplicate key.
pub(super) struct Repeats(HashSet<u64>);

impl Repeats {
    pub fn of(output: &Object) -> Self {
        let whole = json::member(output, "structuredContent");
        let only = whole.and_then(Value::as_object).filter(|members| members.len() == 1);
        let only = only.and_then(|members| members.values().next());
        let items = only.and_then(Value::as_array).into_iter().flatten();
        let structures = whole.into_iter().chain(only).chain(items).filter(|v| v.is_object() || v.is_array());
        Self(structures.map(|value| Self::digest(&value.to_string())).collect())
    }

    pub fn has(&self, text: &str) -> bool {
        !self.0.is_empty() && self.0.contains(&Self::digest(text))
    }

    fn digest(text: &str) -> u64 {
        digest(text.replace([' ', '\t', '\r', '\n'], ""))
    }
}
