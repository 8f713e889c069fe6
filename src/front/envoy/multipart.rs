//! The parts of a multipart body, with every name that a server could read for each.
//!
//! A parser made for servers picks one reading of a repeated header, a stray boundary or an odd
//! quote, and hides the others. Here the body must split in one way only.

use memchr::memmem;
use percent_encoding::percent_decode_str;

const MAX_HEADERS: usize = 32;
const UNCLEAR_BOUNDARY: &str = "is multipart, but its content type does not give one plain boundary";
const UNCLEAR_PARTS: &str = "is multipart, but its boundaries are missing or out of place";
const UNCLEAR_HEADERS: &str = "is multipart, but the headers of a part cannot be read";
const ENCODED_NAME: &str = "is multipart, but the name of a part is encoded";

pub(super) struct Part<'a> {
    /// In lower case.
    pub names: Vec<String>,
    pub content: &'a [u8],
}

pub(super) fn parts<'a>(content_type: &str, body: &'a [u8]) -> Result<Vec<Part<'a>>, &'static str> {
    let boundary = boundary(content_type).ok_or(UNCLEAR_BOUNDARY)?;
    split(body, boundary).ok_or(UNCLEAR_PARTS)?.into_iter().map(part).collect()
}

/// PHP takes the first `boundary` anywhere in the header, in lower case if it can, and Rack the last.
fn boundary(content_type: &str) -> Option<&str> {
    const KEY: &str = "boundary";
    let (before, rest) = content_type.split_at_checked(content_type.to_ascii_lowercase().find(KEY)?)?;
    let (key, rest) = rest.split_once('=')?;
    let (value, after) = match rest.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"')?,
        None => rest.split_once(';').unwrap_or((rest, "")),
    };
    let is_parameter = before.trim_end().ends_with(';') && key.eq_ignore_ascii_case(KEY);
    let is_alone = !after.to_ascii_lowercase().contains(KEY)
        && !value.to_ascii_lowercase().contains("boundary=")
        && (key == KEY || !value.contains(KEY));
    let is_plain = value.bytes().all(|byte| matches!(byte, b' '..=b'~') && !b"\\\"".contains(&byte))
        && !value.contains("=?");
    (is_parameter && is_alone && is_plain).then(|| value.trim_end())
}

/// What lies between the delimiters, each piece with its last line break.
fn split<'a>(body: &'a [u8], boundary: &str) -> Option<Vec<&'a [u8]>> {
    // Some servers end the boundary at one of these, and some find it in the middle of a line.
    let stem = boundary.split([',', ';', ' ']).next().filter(|stem| !stem.is_empty())?;
    let (stem, delimiter) = (format!("--{stem}"), format!("--{boundary}"));
    let mut places = memmem::find_iter(body, &stem);
    let (mut pieces, mut start) = (Vec::new(), None);
    loop {
        let place = places.next()?;
        let (before, rest) = body.split_at_checked(place)?;
        if !before.is_empty() && !before.ends_with(b"\r\n") {
            return None;
        }
        if let Some(start) = start {
            pieces.push(before.get(start..)?);
        }
        let rest = rest.strip_prefix(delimiter.as_bytes())?;
        if rest.starts_with(b"--") {
            // PHP reads on past the closing delimiter.
            return places.next().is_none().then_some(pieces);
        }
        let padding = rest.iter().take_while(|byte| b" \t".contains(byte)).count();
        start = Some(body.len() - rest.get(padding..)?.strip_prefix(b"\r\n")?.len());
    }
}

fn part(piece: &[u8]) -> Result<Part<'_>, &'static str> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let Ok(httparse::Status::Complete((length, _))) = httparse::parse_headers(piece, &mut headers) else {
        return Err(UNCLEAR_HEADERS);
    };
    // Unless the headers end in CRLF CRLF, some servers read the content as more headers.
    let halves = piece.split_at_checked(length).filter(|(head, _)| head.ends_with(b"\r\n\r\n"));
    let (head, content) = halves.ok_or(UNCLEAR_HEADERS)?;
    let names = names(&String::from_utf8_lossy(head).to_ascii_lowercase())?;
    Ok(Part { names, content: content.strip_suffix(b"\r\n").unwrap_or(content) })
}

/// Rack finds a `name` in any header and inside quotes, and falls back on the Content-ID.
fn names(head: &str) -> Result<Vec<String>, &'static str> {
    let after = |(place, word): (usize, &str)| {
        let is_whole = !head.get(..place)?.ends_with(|c: char| c.is_ascii_alphabetic());
        head.get(place + word.len()..).filter(|_| is_whole).map(str::trim_start)
    };
    let mut values: Vec<_> = head.match_indices("content-id:").filter_map(after).collect();
    for rest in head.match_indices("name").filter_map(after) {
        // RFC 2231 and RFC 2047, which only some servers decode.
        let is_extended = rest.strip_prefix('*').is_some_and(|rest| {
            rest.trim_start_matches(|c: char| c.is_ascii_digit() || "* \t".contains(c)).starts_with('=')
        });
        let value = rest.strip_prefix('=');
        let quoted = value.and_then(|value| value.trim_start().strip_prefix('"')?.split('"').next());
        if is_extended
            || quoted.or(value.and_then(|value| value.get(..2))).is_some_and(|it| it.contains("=?"))
        {
            return Err(ENCODED_NAME);
        }
        values.extend(value);
    }
    let name = |value: &str| {
        let value = value.trim_start_matches(|c: char| c.is_whitespace() || "=\"'\\".contains(c));
        let word = value.split(|c: char| c.is_whitespace() || "\"';,:=/?@(){}<>".contains(c)).next();
        // A backslash escapes the next character, or else ends a bare name.
        let word = word.unwrap_or_default();
        [word.replace('\\', ""), word.split('\\').next().unwrap_or_default().into()]
            .map(|word| percent_decode_str(&word).decode_utf8_lossy().to_ascii_lowercase())
    };
    Ok(values.into_iter().flat_map(name).collect())
}
