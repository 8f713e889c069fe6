//! Escapes an agent's text, so that a terminal, a SIEM or a spreadsheet cannot interpret it.

use std::borrow::Cow;

use crate::model::json::printable;

/// JSON text of the same value that is safe on a terminal.
pub(crate) fn json(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Cow::Borrowed(text);
    }
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            // JSON allows these unescaped only between its tokens.
            '\t' | '\r' => out.push(' '),
            _ if matches!(printable(c.encode_utf8(&mut [0; 4])), Cow::Borrowed(_)) => out.push(c),
            _ => out.push_str(&format!("\\u{:04x}", u32::from(c))),
        }
    }
    Cow::Owned(out)
}

/// A value in the extension of a CEF line.
pub(super) fn cef(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for piece in text.split_inclusive(['\n', '\r']) {
        let start = piece.trim_end_matches(['\n', '\r']);
        out.push_str(&printable(start).replace('\\', r"\\").replace('=', r"\="));
        out.extend(
            piece
                .chars()
                .next_back()
                .filter(|_| start.len() < piece.len())
                .iter()
                .flat_map(|end| end.escape_default()),
        );
    }
    out
}

/// A cell that a spreadsheet takes for text.
pub(super) fn cell(text: &str) -> Cow<'_, str> {
    let shown = printable(text);
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@', '=', '+', '-', '@']);
    if is_formula { format!("'{shown}").into() } else { shown }
}

/// `1234567` as `1,234,567`.
pub(super) fn grouped(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_escapes_what_it_would_obey() {
        assert_eq!(json("{\"a\":\t\"é\u{9b}\u{202e}\"}"), r#"{"a": "é\u009b\u202e"}"#);
        assert_eq!(cef("a|b=c\\\r\n\u{1b}d"), r"a|b\=c\\\r\n\\u{1b}d");
        assert_eq!(
            [cell("=1+1"), cell(" @x"), cell("\t-1"), cell("a=1")],
            ["'=1+1", "' @x", r"'\t-1", "a=1"]
        );
        assert_eq!(grouped(1_002_030), "1,002,030");
    }
}
