//! Reads and edits JSON as text, so that whatever is not edited keeps its bytes.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

/// The members of one object, each as the text that it was written in.
#[derive(Default)]
pub(crate) struct Members<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Members<'a> {
    /// `None` unless `text` is one JSON object. Values may nest to any depth.
    pub fn of(text: &'a str) -> Option<Self> {
        serde_json::from_str(text).ok().map(Self)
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

/// Whether `text` is a list, and its items; anything else is its own only item.
pub(crate) fn items(text: &str) -> serde_json::Result<(bool, Vec<&str>)> {
    if text.trim_start().starts_with('[') {
        let items: Vec<&RawValue> = serde_json::from_str(text)?;
        return Ok((true, items.into_iter().map(RawValue::get).collect()));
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

/// How many members the objects in valid JSON `text` have in all, as written.
pub(crate) fn count_members(text: &str) -> usize {
    let (mut count, mut quoted, mut escaped) = (0, false, false);
    for byte in text.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            b':' if !quoted => count += 1,
            _ => {}
        }
    }
    count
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
    fn colons_in_strings_are_not_members() {
        assert_eq!(count_members(r#"{"a:\":":"\\","b":[{"c":":"}]}"#), 3);
    }
}
