//! Values as Python prints them, which is the text that a pattern of the current dialect searches.

use std::borrow::Cow;
use std::fmt::Write;

use serde_json::{Number, Value};

/// Text as it is, and null as nothing.
pub(crate) fn text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::String(_) | Value::Null => super::json::text(value),
        other => {
            let mut out = String::new();
            write(other, &mut out);
            Cow::Owned(out)
        }
    }
}

/// Unlike Python, it escapes nothing: an escaped tab would hide from `\s`.
fn write(value: &Value, out: &mut String) {
    let separator = |place| if place == 0 { "" } else { ", " };
    match value {
        Value::Null => out.push_str("None"),
        Value::Bool(flag) => out.push_str(if *flag { "True" } else { "False" }),
        Value::Number(number) => write_number(number, out),
        Value::String(text) => out.extend(["'", text, "'"]),
        Value::Array(items) => {
            out.push('[');
            for (place, item) in items.iter().enumerate() {
                out.push_str(separator(place));
                write(item, out);
            }
            out.push(']');
        }
        Value::Object(members) => {
            out.push('{');
            for (place, (key, member)) in members.iter().enumerate() {
                out.extend([separator(place), "'", key, "': "]);
                write(member, out);
            }
            out.push('}');
        }
    }
}

fn write_number(number: &Number, out: &mut String) {
    // Rust turns to an exponent at the same sizes as Python, but gives it no sign and no padding.
    let plain =
        number.as_f64().filter(|_| number.is_f64()).map_or_else(|| number.to_string(), |x| format!("{x:?}"));
    let _ = match plain.split_once('e').and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?)))
    {
        Some((digits, power)) => write!(out, "{digits}e{power:+03}"),
        None => write!(out, "{plain}"),
    };
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn values_read_as_python_prints_them() {
        let numbers = json!([7, 7.0, -0.25, 1e15, 1e16, 0.0001, 0.00001, 2.5e-300]);
        assert_eq!(text(&numbers), "[7, 7.0, -0.25, 1000000000000000.0, 1e+16, 0.0001, 1e-05, 2.5e-300]");
        assert_eq!(
            text(&json!({"a": [null, false, "it's\t"], "b": {}})),
            "{'a': [None, False, 'it's\t'], 'b': {}}"
        );
        assert_eq!(text(&json!(null)), "");
    }
}
