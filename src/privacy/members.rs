//! Finds `"key": value` in text that does not parse as JSON, such as JSON that was cut short.

use super::MASK;

/// `text` with the value of each secret key masked; `None` if there is no such key.
pub(super) fn mask(text: &str, is_secret: impl Fn(&str) -> bool) -> Option<String> {
    let (mut shown, mut copied) = (String::new(), 0);
    for (colon, _) in text.match_indices(':') {
        let Some((key, escapes)) = text.get(copied..colon).and_then(key_at_end) else { continue };
        let decoded = key.contains('\\').then(|| serde_json::from_str::<String>(&format!("\"{key}\"")).ok());
        if !is_secret(decoded.flatten().as_deref().unwrap_or(key)) {
            continue;
        }
        let value = text.get(colon + 1..)?.trim_start();
        let (start, quote) = (text.len() - value.len(), "\\".repeat(escapes) + "\"");
        shown.extend([text.get(copied..start)?, &quote, MASK, &quote]);
        copied = start + length(value, escapes);
    }
    (copied > 0).then(|| shown + text.get(copied..).unwrap_or_default())
}

/// Also returns how many backslashes its quotes have: none, unless the JSON is itself in a JSON string.
fn key_at_end(text: &str) -> Option<(&str, usize)> {
    let escaped = text.trim_end().strip_suffix('"')?;
    let bare = escaped.trim_end_matches('\\');
    Some((bare.rsplit_once('"')?.1, escaped.len() - bare.len()))
}

/// The length of the value that `text` starts with. One that is never closed takes all of it.
fn length(text: &str, escapes: usize) -> usize {
    let (mut depth, mut in_string, mut backslashes) = (0_usize, false, 0);
    for (place, byte) in text.bytes().enumerate() {
        match byte {
            b'"' if backslashes % (2 * escapes + 2) == escapes => {
                in_string = !in_string;
                if !in_string && depth == 0 {
                    return place + 1;
                }
            }
            _ if in_string => {}
            b'{' | b'[' => depth += 1,
            b',' | b'\n' | b'}' | b']' if depth == 0 => return place,
            b'}' | b']' if depth == 1 => return place + 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        backslashes = if byte == b'\\' { backslashes + 1 } else { 0 };
    }
    text.len()
}
