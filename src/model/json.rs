//! How rules compare JSON values and read them as text or numbers.

use std::borrow::Cow;
use std::fmt::Write;

use serde_json::{Number, Value};
use sha2::{Digest, Sha256};

/// A JSON object, in the order its keys were written.
pub type Object = serde_json::Map<String, Value>;

/// Looks a key up. Most objects are small, and comparing a few keys beats hashing one.
#[inline]
pub(crate) fn member<'a>(object: &'a Object, key: &str) -> Option<&'a Value> {
    if object.len() > 12 {
        return object.get(key);
    }
    object.iter().find(|(name, _)| *name == key).map(|(_, value)| value)
}

/// Follows `path` through nested objects.
pub(crate) fn descend<'a>(mut object: &'a Object, path: &[impl AsRef<str>]) -> Option<&'a Value> {
    let (last, parents) = path.split_last()?;
    for key in parents {
        object = member(object, key.as_ref())?.as_object()?;
    }
    member(object, last.as_ref())
}

/// Adds to `object` what only `other` has, at any depth.
pub(crate) fn fill(object: &mut Object, other: &Object) {
    for (name, value) in other {
        match (object.entry(name).or_insert(Value::Null), value) {
            (Value::Object(inner), Value::Object(other)) => fill(inner, other),
            (absent @ Value::Null, _) => absent.clone_from(value),
            _ => {}
        }
    }
}

/// JSON equality, with `5` equal to `5.0` at any depth.
pub(crate) fn equal(left: &Value, right: &Value) -> bool {
    match (left, right) {
        (Value::Number(a), Value::Number(b)) => match (whole(a), whole(b)) {
            (Some(a), Some(b)) => a == b,
            (None, None) => a.as_f64() == b.as_f64(),
            _ => false,
        },
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| equal(a, b)),
        (Value::Object(a), Value::Object(b)) => objects_equal(a, b),
        _ => left == right,
    }
}

pub(crate) fn objects_equal(a: &Object, b: &Object) -> bool {
    a.len() == b.len() && a.iter().all(|(key, a)| member(b, key).is_some_and(|b| equal(a, b)))
}

/// The number as an exact integer, if it is one.
pub(crate) fn whole(number: &Number) -> Option<i128> {
    number
        .as_i128()
        .or_else(|| number.as_f64().filter(|x| x.fract() == 0.0 && x.abs() < 1e38).map(|x| x as i128))
}

/// Whether the value holds a float of 2^53 or more, to which several integers may have been rounded.
pub(crate) fn is_rounded(value: &Value) -> bool {
    match value {
        Value::Number(number) => {
            number.is_f64() && number.as_f64().is_some_and(|x| x.abs() >= 9_007_199_254_740_992.0)
        }
        Value::Array(items) => items.iter().any(is_rounded),
        Value::Object(members) => members.values().any(is_rounded),
        _ => false,
    }
}

/// A number, or text that spells one: models often quote their numbers.
pub(crate) fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Number(number) => number.as_f64(),
        Value::String(text) => text.trim().parse().ok(),
        _ => None,
    }
}

/// What a pattern sees: text as it is, null as nothing, the rest as JSON.
pub(crate) fn text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::String(text) => Cow::Borrowed(text),
        Value::Null => Cow::Borrowed(""),
        other => {
            let mut out = String::new();
            write(other, Style::Spaced, &mut out);
            Cow::Owned(out)
        }
    }
}

/// The ways of writing JSON for a comparison. All write `5.0` as `5`, so that a value reads the
/// same whether or not it travelled as a protobuf double.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Style {
    /// With `", "` and `": "` between items.
    Spaced,
    /// As `Spaced`, with strings left unescaped so that no escape hides a match.
    Unescaped,
    /// Without spaces.
    Compact,
    /// Compact with sorted keys: equal values give equal text.
    Canonical,
}

pub(crate) fn write(value: &Value, style: Style, out: &mut String) {
    match value {
        Value::String(text) => write_string(text, style, out),
        Value::Array(items) => {
            out.push('[');
            for (index, item) in items.iter().enumerate() {
                if index > 0 {
                    punctuate(',', style, out);
                }
                write(item, style, out);
            }
            out.push(']');
        }
        Value::Object(object) => write_object(object, style, out),
        scalar => {
            // Writing to a String cannot fail.
            let _ = match scalar.as_number().and_then(whole) {
                Some(integer) => write!(out, "{integer}"),
                None => write!(out, "{scalar}"),
            };
        }
    }
}

pub(crate) fn write_object(object: &Object, style: Style, out: &mut String) {
    let mut members: Vec<_> = object.iter().collect();
    if style == Style::Canonical {
        members.sort_by_key(|(key, _)| *key);
    }
    out.push('{');
    for (index, (key, value)) in members.into_iter().enumerate() {
        if index > 0 {
            punctuate(',', style, out);
        }
        write_string(key, style, out);
        punctuate(':', style, out);
        write(value, style, out);
    }
    out.push('}');
}

fn punctuate(mark: char, style: Style, out: &mut String) {
    out.push(mark);
    if matches!(style, Style::Spaced | Style::Unescaped) {
        out.push(' ');
    }
}

fn write_string(text: &str, style: Style, out: &mut String) {
    if style == Style::Unescaped {
        out.push('"');
        out.push_str(text);
        out.push('"');
    } else {
        let _ = write!(out, "{}", Value::from(text));
    }
}

/// A hex digest that is the same for equal objects. `None` counts as an empty object.
pub(crate) fn digest(object: Option<&Object>) -> String {
    let mut text = String::new();
    write_object(object.unwrap_or(&Object::new()), Style::Canonical, &mut text);
    hex::encode(Sha256::digest(text))
}

/// About how much memory the object takes.
pub(crate) fn weigh(object: &Object) -> usize {
    fn weigh_value(value: &Value) -> usize {
        size_of::<Value>()
            + match value {
                Value::String(text) => text.len(),
                Value::Array(items) => items.iter().map(weigh_value).sum(),
                Value::Object(object) => weigh(object),
                _ => 0,
            }
    }
    object.iter().map(|(key, value)| 48 + key.len() + weigh_value(value)).sum()
}

/// Whether `object`, which counts as one level, nests more than `levels` deep.
pub(crate) fn deeper_than(object: &Object, levels: usize) -> bool {
    levels == 0 || object.values().any(|value| nests(value) && value_deeper_than(value, levels - 1))
}

fn nests(value: &Value) -> bool {
    value.is_object() || value.is_array()
}

fn value_deeper_than(value: &Value, levels: usize) -> bool {
    match value {
        Value::Object(object) => deeper_than(object, levels),
        Value::Array(items) => levels == 0 || items.iter().any(|item| value_deeper_than(item, levels - 1)),
        _ => false,
    }
}

/// What kind of value this is, for an error message.
pub(crate) fn describe(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "true or false",
        Value::Number(_) => "a number",
        Value::String(_) => "text",
        Value::Array(_) => "a list",
        Value::Object(_) => "an object",
    }
}

/// The start of a caller's text, so that quoting it cannot make a message huge.
pub(crate) fn excerpt(text: &str) -> Cow<'_, str> {
    match text.char_indices().nth(120).and_then(|(end, _)| text.get(..end)) {
        Some(start) => Cow::Owned(format!("{start}…")),
        None => Cow::Borrowed(text),
    }
}

/// Text that is safe to show on a terminal: control and direction characters become escapes.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    let hidden = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(hidden) {
        return Cow::Borrowed(text);
    }
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if hidden(c) { out.extend(c.escape_default()) } else { out.push(c) }
    }
    Cow::Owned(out)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn numbers_are_equal_by_exact_value() {
        assert!(equal(&json!({"a": [5]}), &json!({"a": [5.0]})));
        assert!(!equal(&json!(9007199254740993_u64), &json!(9007199254740992.0)));
        assert!(!equal(&json!(true), &json!(1)));
        assert!(!equal(&json!("5"), &json!(5)));
    }

    #[test]
    fn values_read_as_text() {
        assert_eq!(text(&json!(5.0)), "5");
        assert_eq!(text(&json!(null)), "");
        assert_eq!(text(&json!({"a": [1.5, true, "é\n"]})), r#"{"a": [1.5, true, "é\n"]}"#);
    }

    #[test]
    fn depth_counts_objects_and_lists() {
        let value = json!({"a": [{"b": 1}]});
        assert!(!deeper_than(value.as_object().unwrap(), 3));
        assert!(deeper_than(value.as_object().unwrap(), 2));
    }

    #[test]
    fn control_characters_are_escaped_for_terminals() {
        assert_eq!(printable("a\u{1b}[2J\nb\u{202e}"), "a\\u{1b}[2J\\nb\\u{202e}");
    }
}
