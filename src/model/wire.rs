//! Parses JSON that comes from agents and their tools.

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::Object;

/// Why JSON text was refused.
pub(crate) enum Unparsed {
    TooDeep,
    Malformed(serde_json::Error),
}

/// Parses strict JSON, but accepts a byte-order mark, half a surrogate pair and numbers that no double
/// can hold. Common writers produce these, and refusing them would lose a recorded step.
pub(crate) fn parse(bytes: &[u8]) -> Result<Value, Unparsed> {
    let bytes = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes);
    match serde_json::from_slice(bytes).or_else(|_| serde_json::from_slice(&mended(bytes))) {
        Ok(Plain(value)) => Ok(value),
        Err(error) if error.to_string().starts_with("recursion limit") => Err(Unparsed::TooDeep),
        Err(error) => Err(Unparsed::Malformed(error)),
    }
}

fn mended(mut rest: &[u8]) -> Vec<u8> {
    let unit = |bytes: &[u8]| {
        u16::from_str_radix(str::from_utf8(bytes.strip_prefix(br"\u")?.get(..4)?).ok()?, 16).ok()
    };
    let is_not_finite =
        |word: &[u8]| str::from_utf8(word).is_ok_and(|word| word.parse().is_ok_and(|x: f64| !x.is_finite()));
    let (mut out, mut in_text) = (Vec::with_capacity(rest.len()), false);
    while let Some(&first) = rest.first() {
        let (length, is_lone) = match (unit(rest), rest.get(6..).and_then(unit)) {
            (Some(0xD800..=0xDBFF), Some(0xDC00..=0xDFFF)) => (12, false),
            (Some(0xD800..=0xDFFF), _) => (6, true),
            _ if in_text => (if first == b'\\' { 2 } else { 1 }, false),
            _ => (
                rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count(),
                false,
            ),
        };
        let (taken, after) = rest.split_at(length.clamp(1, rest.len()));
        match taken {
            _ if is_lone => out.extend_from_slice(br"\uFFFD"),
            word if !in_text && is_not_finite(word) => out.extend([b"\"", word, b"\""].concat()),
            _ => out.extend_from_slice(taken),
        }
        in_text ^= first == b'"';
        rest = after;
    }
    out
}

/// Renames keys that serde_json reserves. It would parse the text under such a key as JSON, so policies
/// would judge different arguments than the tool gets. All incoming JSON goes through this function,
/// so no later parse sees such a key.
pub(crate) fn plain_key(mut key: String) -> String {
    if key.starts_with("$serde_json::private::") {
        key.insert(0, '_');
    }
    key
}

/// A JSON value whose keys have been through [`plain_key`].
pub(crate) struct Plain(pub Value);

impl Plain {
    pub fn into_object(self) -> Option<Object> {
        if let Value::Object(object) = self.0 { Some(object) } else { None }
    }
}

impl<'de> Deserialize<'de> for Plain {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Builder).map(Self)
    }
}

struct Builder;

macro_rules! scalars {
    ($($method:ident($type:ty)),+) => {
        $(fn $method<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        })+
    };
}

impl<'de> Visitor<'de> for Builder {
    type Value = Value;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a JSON value")
    }

    scalars!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str),
        visit_string(String)
    );

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| list.next_element().transpose())
            .map(|item| item.map(|Plain(value)| value))
            .collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let mut object = Object::new();
        while let Some((key, Plain(value))) = map.next_entry()? {
            object.insert(plain_key(key), value);
        }
        Ok(object.into())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_common_writers_produce_is_read() {
        let value =
            parse(br#"["\ud83d", "\ud83d\ude00", "\\ud83d", NaN, -Infinity, 1e999, 2.5, "\" NaN", true]"#)
                .ok();
        assert_eq!(
            value,
            Some(json!(["\u{FFFD}", "😀", "\\ud83d", "NaN", "-Infinity", "1e999", 2.5, "\" NaN", true]))
        );
    }

    #[test]
    fn no_key_turns_text_into_structure() {
        let value = parse(br#"{"\u0024serde_json::private::RawValue": "[1]"}"#).ok();
        assert_eq!(value, Some(json!({"_$serde_json::private::RawValue": "[1]"})));
    }

    #[test]
    fn depth_is_told_apart_from_bad_syntax() {
        assert!(matches!(parse("[".repeat(500).as_bytes()), Err(Unparsed::TooDeep)));
        assert!(matches!(parse(b"[1,"), Err(Unparsed::Malformed(_))));
    }
}
