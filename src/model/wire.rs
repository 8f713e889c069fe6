//! Parses the JSON text of a request.

use serde_json::Value;

/// Why JSON text was refused.
pub(crate) enum Unparsed {
    TooDeep,
    Malformed(serde_json::Error),
}

/// Strict JSON, but for a byte-order mark and half a surrogate pair. JavaScript and Python write
/// the latter when they cut text inside an emoji, and refusing it would lose a recorded step.
pub(crate) fn parse(bytes: &[u8]) -> Result<Value, Unparsed> {
    let bytes = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes);
    serde_json::from_slice(bytes)
        .or_else(|_| serde_json::from_slice(&without_lone_surrogates(bytes)))
        .map_err(|error| {
            if error.to_string().starts_with("recursion limit") {
                Unparsed::TooDeep
            } else {
                Unparsed::Malformed(error)
            }
        })
}

fn without_lone_surrogates(mut rest: &[u8]) -> Vec<u8> {
    let unit = |bytes: &[u8]| {
        u16::from_str_radix(str::from_utf8(bytes.strip_prefix(br"\u")?.get(..4)?).ok()?, 16).ok()
    };
    let mut mended = Vec::with_capacity(rest.len());
    while let Some(&first) = rest.first() {
        let (length, lone) = match (unit(rest), rest.get(6..).and_then(unit)) {
            (Some(0xD800..=0xDBFF), Some(0xDC00..=0xDFFF)) => (12, false),
            (Some(0xD800..=0xDFFF), _) => (6, true),
            _ => (if first == b'\\' { 2 } else { 1 }, false),
        };
        let (taken, after) = rest.split_at(length.min(rest.len()));
        mended.extend_from_slice(if lone { br"\uFFFD" } else { taken });
        rest = after;
    }
    mended
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_a_surrogate_pair_becomes_the_replacement_character() {
        let value = parse(br#"["\ud83d", "\ud83d\ude00", "\\ud83d"]"#).ok();
        assert_eq!(value, Some(serde_json::json!(["\u{FFFD}", "😀", "\\ud83d"])));
    }

    #[test]
    fn depth_is_told_apart_from_bad_syntax() {
        assert!(matches!(parse("[".repeat(500).as_bytes()), Err(Unparsed::TooDeep)));
        assert!(matches!(parse(b"[1,"), Err(Unparsed::Malformed(_))));
    }
}
