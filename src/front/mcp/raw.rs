//! Reads and edits JSON as text, so that whatever is not edited keeps its bytes.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::model::wire;

/// The most members or items that are listed, since a list takes several times the room of its text.
const MAX_WIDTH: usize = 100_000;
/// As deep as serde_json parses.
const MAX_DEPTH: usize = 127;

/// The members of one object, each as the text that it was written in.
#[derive(Default)]
pub(crate) struct Members<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Members<'a> {
    /// `None` unless `text` is one JSON object, within [`MAX_WIDTH`]. Values may nest to any depth.
    pub fn of(text: &'a str) -> Option<Self> {
        let mut reader = serde_json::Deserializer::from_str(text);
        reader.deserialize_map(ListMembers).ok().filter(|_| reader.end().is_ok())
    }

    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }

    /// Whether it is there and not null.
    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some_and(|value| value != "null")
    }

    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.0.get(key).map(|value| value.get())
    }

    pub fn text(&self, key: &str) -> Option<String> {
        serde_json::from_str(self.get(key)?).ok()
    }

    pub fn object(&self, key: &str) -> Option<Self> {
        Self::of(self.get(key)?)
    }
}

struct ListMembers;

impl<'a> Visitor<'a> for ListMembers {
    type Value = Members<'a>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = BTreeMap::new();
        while let Some((key, value)) = map.next_entry()? {
            members.insert(key, value);
            check_width::<A::Error>(members.len())?;
        }
        Ok(Members(members))
    }
}

struct ListItems;

impl<'a> Visitor<'a> for ListItems {
    type Value = Vec<&'a str>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element::<&RawValue>()? {
            items.push(item.get());
            check_width::<A::Error>(items.len())?;
        }
        Ok(items)
    }
}

fn check_width<E: de::Error>(width: usize) -> Result<(), E> {
    if width > MAX_WIDTH { Err(E::custom(format!("more than {MAX_WIDTH} items"))) } else { Ok(()) }
}

/// Whether `text` is a list, and its items; anything else is its own only item.
pub(crate) fn items(text: &str) -> serde_json::Result<(bool, Vec<&str>)> {
    if text.trim_start().starts_with('[') {
        let mut reader = serde_json::Deserializer::from_str(text);
        let items = reader.deserialize_seq(ListItems)?;
        return reader.end().map(|()| (true, items));
    }
    Ok((false, vec![serde_json::from_str::<&RawValue>(text)?.get()]))
}

/// `whole` with `new` in the place of `part`, which must be a slice of it.
pub(crate) fn splice(whole: &str, part: &str, new: &str) -> Option<String> {
    let start = part.as_ptr().addr().checked_sub(whole.as_ptr().addr())?;
    Some([whole.get(..start)?, new, whole.get(start + part.len()..)?].concat())
}

/// The object `text` with `key` set to the JSON text `value`.
pub(crate) fn with_member(text: &str, key: &str, value: &str) -> Option<String> {
    let members = Members::of(text)?;
    if let Some(old) = members.get(key) {
        return splice(text, old, value);
    }
    let comma = if members.0.is_empty() { "" } else { "," };
    Some(format!("{}{comma}{}:{value}}}", text.trim_end().strip_suffix('}')?, serde_json::Value::from(key)))
}

/// The object `text` without `key`, which must be written without escapes.
pub(crate) fn without_member(text: &str, key: &str) -> Option<String> {
    let Some(value) = Members::of(text)?.get(key) else { return Some(text.into()) };
    let (before, rest) = text.split_at_checked(value.as_ptr().addr() - text.as_ptr().addr())?;
    let before = before.trim_end().strip_suffix(':')?.trim_end().strip_suffix(&format!("\"{key}\""))?;
    let after = rest.get(value.len()..)?;
    Some(match before.trim_end().strip_suffix(',') {
        Some(before) => [before, after].concat(),
        None => [before, after.trim_start().trim_start_matches(',').trim_start()].concat(),
    })
}

/// Follows JSON text byte by byte, into its strings and out of them.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Quoting {
    quoted: bool,
    escaped: bool,
}

impl Quoting {
    /// Consumes `byte`, and returns whether it is outside every string.
    pub fn is_syntax(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.escaped => self.escaped = false,
            b'\\' if self.quoted => self.escaped = true,
            b'"' => self.quoted = !self.quoted,
            _ => return !self.quoted,
        }
        false
    }
}

/// The bytes outside strings, each with its place.
fn syntax(text: &str) -> impl Iterator<Item = (usize, u8)> {
    let mut quoting = Quoting::default();
    text.bytes().enumerate().filter(move |&(_, byte)| quoting.is_syntax(byte))
}

/// How many values valid JSON `text` has. An empty list or object counts as two.
pub(super) fn count_values(text: &str) -> usize {
    1 + syntax(text).filter(|(_, byte)| matches!(byte, b',' | b'{' | b'[')).count()
}

/// Says why parsers could disagree on valid JSON `text`. It builds no value, and so needs little memory.
pub(super) fn check_structure(text: &str) -> Result<(), &'static str> {
    // The hashes of the keys of the open objects, and where those of each begin.
    let (hasher, mut keys, mut starts) = (RandomState::new(), Vec::<u64>::new(), Vec::new());
    let mut member_start = 0;
    for (at, byte) in syntax(text) {
        match byte {
            b'{' | b'[' if starts.len() >= MAX_DEPTH => return Err("it nests too deeply"),
            b'{' | b'[' => {
                starts.push(keys.len());
                member_start = at + 1;
            }
            b',' => member_start = at + 1,
            b':' => {
                let written = text.get(member_start..at).unwrap_or_default().trim();
                let decoded = written.contains(['\\', '$']).then(|| wire::parse(written.as_bytes()).ok());
                keys.push(match decoded.flatten() {
                    Some(serde_json::Value::String(key)) => hasher.hash_one(wire::plain_key(key).as_str()),
                    _ => hasher.hash_one(written.trim_matches('"')),
                });
            }
            b'}' | b']' => {
                let start = starts.pop().unwrap_or_default();
                let own = keys.get_mut(start..).unwrap_or_default();
                own.sort_unstable();
                if !own.is_sorted_by(|one, next| one < next) {
                    return Err("an object in it has the same key twice");
                }
                keys.truncate(start);
            }
            _ => {}
        }
    }
    Ok(())
}

/// `text` with quotes around the numbers that Python writes and JSON lacks.
pub(super) fn with_quoted_nan(text: &str) -> String {
    let (mut mended, mut copied) = (String::new(), 0);
    for (at, _) in syntax(text).filter(|(_, byte)| matches!(byte, b'N' | b'I' | b'-')) {
        let is_here = |word: &&str| text.get(at..).is_some_and(|rest| rest.starts_with(word));
        let word = ["NaN", "Infinity", "-Infinity"].into_iter().find(is_here);
        if let Some((before, word)) = text.get(copied..at).zip(word) {
            mended.extend([before, "\"", word, "\""]);
            copied = at + word.len();
        }
    }
    mended + text.get(copied..).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_leaves_the_rest_as_it_was_written() {
        let text = r#"{ "n": 123456789012345678901234567890, "a" : "\u00e9" }"#;
        assert_eq!(
            with_member(text, "a", "1").unwrap(),
            r#"{ "n": 123456789012345678901234567890, "a" : 1 }"#
        );
        assert_eq!(with_member(r#"{"n":1.0}"#, "a", "[]").unwrap(), r#"{"n":1.0,"a":[]}"#);
        assert_eq!(with_member("{ }", "a", "1").unwrap(), r#"{ "a":1}"#);
        assert_eq!(without_member(r#"{"n": 1, "a" : [] }"#, "a").unwrap(), r#"{"n": 1 }"#);
        assert_eq!(without_member(r#"{ "a":[], "n": 1}"#, "a").unwrap(), r#"{ "n": 1}"#);
        assert_eq!(with_member("null", "a", "1"), None);
    }

    #[test]
    fn what_is_in_strings_is_not_syntax() {
        let text = r#"{"a:\":":"\\","b":[{"b":":,"},{"b":"NaN"}]}"#;
        assert_eq!((count_values(text), check_structure(text)), (7, Ok(())));
        assert_eq!(with_quoted_nan(text), text);
        assert_eq!(with_quoted_nan("[NaN,-1,-Infinity,Infinity]"), r#"["NaN",-1,"-Infinity","Infinity"]"#);
    }

    #[test]
    fn keys_are_compared_as_a_parser_reads_them() {
        for (one, other) in [
            ("a", r"\u0061"),
            (r"\ud800", r"\ud801"),
            ("$serde_json::private::a", "_$serde_json::private::a"),
        ] {
            assert!(
                check_structure(&format!(r#"[{{"{one}":{{"x":1}}, "{other}" :2}}]"#)).is_err(),
                "{other}"
            );
        }
    }

    #[test]
    fn no_list_is_made_without_a_bound() {
        let list = |length| format!("[{}]", vec!["0"; length].join(","));
        assert_eq!(items(&list(MAX_WIDTH)).unwrap().1.len(), MAX_WIDTH);
        assert!(items(&list(MAX_WIDTH + 1)).is_err());
        let members = Vec::from_iter((0..=MAX_WIDTH).map(|key| format!("\"{key}\":0")));
        assert!(Members::of(&format!("{{{}}}", members.join(","))).is_none());
    }
}
