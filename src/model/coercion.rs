//! What a tool may turn an argument into after it has been judged.
//!
//! Python's MCP servers parse JSON that is sent as text, and pydantic then converts between text,
//! numbers and booleans. Which of these happens depends on the tool's types, which no policy sees.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::sync::LazyLock;

use regex_syntax::hir::{Class, HirKind};
use serde_json::{Number, Value};

use super::json;
use super::wire::{self, Unparsed};

/// How many times JSON may be wrapped in text within one value.
const MAX_WRAPPINGS: usize = 8;

/// A text holds JSON that nests too deeply to be read here, though the tool may read it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct TooDeep;

/// A fast check: true only if no tool can convert the value, but false for some such values too.
#[inline]
pub(crate) fn is_plain(value: &Value) -> bool {
    let Value::String(text) = value else { return value.is_null() };
    match text.bytes().next().map(|first| first.to_ascii_lowercase()) {
        Some(b't' | b'f' | b'y' | b'n' | b'o') => text.len() > 5 && !text.ends_with(is_padding),
        Some(first) => first.is_ascii_lowercase() || first == b'/',
        None => true,
    }
}

/// Python also strips the ASCII separators.
fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{1c}'..='\u{1f}')
}

/// The value as a boolean.
pub(crate) fn flag(value: &Value) -> Option<bool> {
    match value {
        Value::Bool(flag) => Some(*flag),
        Value::Number(number) => json::whole(number).filter(|n| matches!(n, 0 | 1)).map(|n| n == 1),
        Value::String(text) => {
            let text = text.trim_matches(is_padding);
            let among = |words: [&str; 6]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
            let is_true = among(["true", "t", "yes", "y", "on", "1"]);
            (is_true || among(["false", "f", "no", "n", "off", "0"])).then_some(is_true)
        }
        _ => None,
    }
}

/// The value as a number. Infinity becomes the largest finite number.
pub(crate) fn number(value: &Value) -> Option<Number> {
    match value {
        Value::Bool(flag) => Some(u8::from(*flag).into()),
        Value::Number(number) => Some(number.clone()),
        Value::String(text) => number_in(text),
        _ => None,
    }
}

/// A number, or text that Python's `float` reads as one, such as `1_000`.
pub(crate) fn float(value: &Value) -> Option<f64> {
    super::json::number(value).or_else(|| number_in(value.as_str()?)?.as_f64())
}

pub(crate) fn number_in(text: &str) -> Option<Number> {
    let in_ascii = |c: char| match c {
        '0'..='9' | '+' | '-' | '.' | 'e' | 'E' => Some(c),
        _ if c.is_ascii() => "infty".contains(c.to_ascii_lowercase()).then_some(c),
        _ => ascii_digit(c),
    };
    let text: String =
        text.trim_matches(is_padding).chars().filter(|&c| c != '_').map(in_ascii).collect::<Option<_>>()?;
    // pydantic drops leading zeros before it looks for a sign: `0-5` is -5.
    let text =
        Some(text.trim_start_matches(['+', '0'])).filter(|rest| rest.starts_with('-')).unwrap_or(&text);
    let whole = text.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
    let exact = whole.map_or(text, |(whole, _)| whole).parse().ok().and_then(Number::from_i128);
    exact.or_else(|| Number::from_f64(text.parse::<f64>().ok()?.clamp(f64::MIN, f64::MAX)))
}

/// Python's `Decimal` reads the digits of every script. Unicode keeps each script's ten in order.
fn ascii_digit(c: char) -> Option<char> {
    static DIGITS: LazyLock<Option<HirKind>> =
        LazyLock::new(|| regex_syntax::parse(r"\d").ok().map(|digits| digits.into_kind()));
    let Some(HirKind::Class(Class::Unicode(digits))) = c.is_numeric().then(|| DIGITS.as_ref())? else {
        return None;
    };
    let run = digits.iter().find(|run| (run.start()..=run.end()).contains(&c))?;
    char::from_digit((u32::from(c) - u32::from(run.start())) % 10, 10)
}

/// The list, object or null that a text holds as JSON.
pub(crate) fn parsed(value: &Value) -> Result<Option<Value>, TooDeep> {
    value.as_str().filter(|_| !is_plain(value)).map_or(Ok(None), json_in)
}

pub(crate) fn json_in(text: &str) -> Result<Option<Value>, TooDeep> {
    match text.trim_matches(is_padding).as_bytes() {
        b"null" => Ok(Some(Value::Null)),
        json @ ([b'[', .., b']'] | [b'{', .., b'}']) => match wire::parse(json) {
            Ok(value) => Ok(Some(value)),
            Err(Unparsed::TooDeep) => Err(TooDeep),
            Err(Unparsed::Malformed(_)) => Ok(None),
        },
        _ => Ok(None),
    }
}

/// Follows `path` from `value`, also into JSON in a text, and then the result is owned. `step`
/// takes one step in a parsed value.
pub(crate) fn descend<'a>(
    value: &'a Value,
    path: &[Box<str>],
    step: for<'v> fn(&'v Value, &str) -> Option<&'v Value>,
) -> Result<Option<Cow<'a, Value>>, TooDeep> {
    let Some((key, rest)) = path.split_first() else { return Ok(Some(Cow::Borrowed(value))) };
    match parsed(value)? {
        Some(inner) => Ok(descend(&inner, path, step)?.map(|found| Cow::Owned(found.into_owned()))),
        None => step(value, key).map_or(Ok(None), |inner| descend(inner, rest, step)),
    }
}

/// Whether the value, as it is or converted, equals one of `wanted`. Nothing is converted to text.
pub(crate) fn may_be_among(value: &Value, wanted: &[Value]) -> Result<bool, TooDeep> {
    let as_number = LazyCell::new(|| number(value).map(Value::from));
    let as_json = LazyCell::new(|| parsed(value));
    for wanted in wanted {
        let is_equal = match wanted {
            Value::String(_) => json::equal(value, wanted),
            Value::Bool(wanted) => flag(value) == Some(*wanted),
            Value::Number(_) => as_number.as_ref().is_some_and(|own| json::equal(own, wanted)),
            _ => {
                parts_may_equal(as_json.as_ref().map_err(|error| *error)?.as_ref().unwrap_or(value), wanted)?
            }
        };
        if is_equal {
            return Ok(true);
        }
    }
    Ok(false)
}

fn parts_may_equal(value: &Value, wanted: &Value) -> Result<bool, TooDeep> {
    let and = |so_far: bool, (own, wanted): (Option<&Value>, &Value)| match own {
        Some(own) if so_far => may_be_among(own, std::slice::from_ref(wanted)),
        _ => Ok(false),
    };
    match (value, wanted) {
        (Value::Array(own), Value::Array(wanted)) => {
            own.iter().map(Some).zip(wanted).try_fold(own.len() == wanted.len(), and)
        }
        (Value::Object(own), Value::Object(wanted)) => {
            let mut pairs = wanted.iter().map(|(key, wanted)| (json::member(own, key), wanted));
            pairs.try_fold(own.len() == wanted.len(), and)
        }
        _ => Ok(json::equal(value, wanted)),
    }
}

/// What becomes of the texts, numbers and booleans in a value, where they can be converted.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scalars {
    Kept,
    Flags,
    Numbers,
}

/// The value with all JSON in its texts parsed, and its scalars converted; `None` if it stays as it is.
pub(crate) fn converted(value: &Value, scalars: Scalars) -> Result<Option<Value>, TooDeep> {
    convert(value, scalars, MAX_WRAPPINGS)
}

fn convert(value: &Value, scalars: Scalars, wrappings: usize) -> Result<Option<Value>, TooDeep> {
    if is_plain(value) {
        return Ok(None);
    }
    if let Some(inner) = parsed(value)? {
        return Ok(convert(&inner, scalars, wrappings.checked_sub(1).ok_or(TooDeep)?)?.or(Some(inner)));
    }
    Ok(match (value, scalars) {
        (Value::Array(items), _) => convert_each(items.iter(), scalars, wrappings)?.map(Value::from),
        (Value::Object(members), _) => convert_each(members.values(), scalars, wrappings)?
            .map(|values| members.keys().cloned().zip(values).collect()),
        (_, Scalars::Kept) | (Value::Bool(_), Scalars::Flags) | (Value::Number(_), Scalars::Numbers) => None,
        (_, Scalars::Flags) => flag(value).map(Value::from),
        // Rounding could make two different long ids equal.
        (_, Scalars::Numbers) => number(value).map(Value::from).filter(|number| !json::is_rounded(number)),
    })
}

/// Converts each value; `None`, with nothing copied, if none of them changes.
fn convert_each<'a>(
    values: impl Iterator<Item = &'a Value> + Clone,
    scalars: Scalars,
    wrappings: usize,
) -> Result<Option<Vec<Value>>, TooDeep> {
    let mut copy: Option<Vec<Value>> = None;
    for (place, value) in values.clone().enumerate() {
        match convert(value, scalars, wrappings)? {
            Some(new) => copy.get_or_insert_with(|| values.clone().take(place).cloned().collect()).push(new),
            None => copy.iter_mut().for_each(|copy| copy.push(value.clone())),
        }
    }
    Ok(copy)
}

/// A canonical form, equal for all values that a tool may treat as the same.
pub(crate) fn merged(value: &Value) -> Result<Cow<'_, Value>, TooDeep> {
    let flags = converted(value, Scalars::Flags)?.map_or(Cow::Borrowed(value), Cow::Owned);
    Ok(converted(&flags, Scalars::Numbers)?.map_or(flags, Cow::Owned))
}

/// Whether `test`, which accepts any type as a pattern does, gives `outcome` on some conversion of
/// the value. Converted scalars are tried only if `outcome` is true: `^yes$` must not fail on `"yes"`
/// just because a tool may read that as `true`.
pub(crate) fn may_give<E: From<TooDeep>>(
    value: &Value,
    outcome: bool,
    test: impl Fn(&Value) -> Result<bool, E>,
) -> Result<bool, E> {
    if let Some(inner) = parsed(value)?
        && test(&inner)? == outcome
    {
        return Ok(true);
    }
    if !outcome {
        return Ok(false);
    }
    let holds_as = |scalars| converted(value, scalars)?.map_or(Ok(false), |reading| test(&reading));
    // A pattern such as `[^0-9]` matches `true` only because it has letters, and must not refuse the number
    // 1. To detect such patterns, try the letters of `true` and `false` in a scrambled order.
    let finds_any_word = || matches!(test(&"eurtslaf".into()), Ok(true));
    Ok(holds_as(Scalars::Kept)?
        || holds_as(Scalars::Numbers)?
        || (holds_as(Scalars::Flags)? && !finds_any_word()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_value_may_equal_what_pydantic_makes_of_it() {
        for (wanted, same, different) in [
            (
                json!(true),
                json!(["YES", "oN", "t", "y", "True", "1", 1, 1.0]),
                json!(["1.0", "tr", 2, "", null]),
            ),
            (json!(false), json!(["No", "off", "F", "n", "false", "0", -0.0]), json!(["none", "", null, []])),
            (
                json!(13),
                json!([
                    " 13\n", "\u{a0}13", "13.00", "13.", "+013", "1_3", "1.3e1", "１３", "١٣", "\u{1c}13"
                ]),
                json!(["13a", "1 3", "0xd", "13.5", "1,3", "⑬", [13]]),
            ),
            (json!(-5), json!(["-5", "0-5", "+0_-5"]), json!(["1-5", "5"])),
            (json!(1), json!([true]), json!(["true", false])),
            (json!(9007199254740993_u64), json!(["9007199254740993.0"]), json!(["9007199254740992"])),
            (json!(null), json!(["null", "null \n", "\tnull"]), json!(["NULL", "", "nullable"])),
            (json!("1"), json!(["1"]), json!([1, true, "01", "\"1\""])),
            (
                json!({"a": [true, 1]}),
                json!([{"a": ["1", "1"]}, " {\"a\": 0, \"\\u0061\": \"[1, true]\"}"]),
                json!([{"a": [true]}, {"a": [true, 1], "b": 1}, "{'a': [true, 1]}"]),
            ),
        ] {
            for (values, is_same) in [(same, true), (different, false)] {
                for value in values.as_array().unwrap() {
                    assert_eq!(
                        may_be_among(value, std::slice::from_ref(&wanted)),
                        Ok(is_same),
                        "{value} as {wanted}"
                    );
                    assert!(!is_same || !is_plain(value), "{value}");
                }
            }
        }
    }

    #[test]
    fn json_in_text_is_read_to_a_limit() {
        let wrapped = |times| (0..times).fold(json!(1), |inner, _| json!([inner]).to_string().into());
        assert!(converted(&wrapped(MAX_WRAPPINGS), Scalars::Kept).is_ok());
        assert_eq!(converted(&wrapped(MAX_WRAPPINGS + 1), Scalars::Kept), Err(TooDeep));
        assert_eq!(json_in(&("[".repeat(200) + &"]".repeat(200))), Err(TooDeep));
    }
}
