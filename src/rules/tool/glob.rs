//! Globs over a whole text. `*` and `?` match any character, including a slash or a line break.

use super::{Bytes, Search};

/// What is known of every text that a glob matches.
#[derive(Clone, Copy)]
pub(crate) struct Outline {
    pub first: Bytes,
    pub last: Bytes,
    pub length: Option<usize>,
}

impl Outline {
    pub const ANY: Self = Self { first: Bytes::ANY, last: Bytes::ANY, length: None };
}

pub(crate) enum Glob {
    Exact(Box<str>),
    /// One `*`, with the text before and after it.
    Around(Box<str>, Box<str>),
    General(Search),
}

impl Glob {
    pub fn new(source: &str) -> Result<Self, String> {
        let plain = |text: &str| !text.contains(['*', '?', '[']);
        match source.split_once('*') {
            None if plain(source) => Ok(Self::Exact(source.into())),
            Some((start, end)) if plain(start) && plain(end) => Ok(Self::Around(start.into(), end.into())),
            _ => Search::new(&as_regex(source)?).map(Self::General),
        }
    }

    pub fn outline(&self) -> Outline {
        let only = |byte: Option<u8>| byte.map_or(Bytes::ANY, |byte| Bytes::from_iter([byte]));
        let between = |start: &str, end: &str, length| Outline {
            first: only(start.bytes().next()),
            last: only(end.bytes().next_back()),
            length,
        };
        match self {
            Self::Exact(own) => between(own, own, Some(own.len())),
            Self::Around(start, end) => between(start, end, None),
            Self::General(search) => Outline { first: search.first, ..Outline::ANY },
        }
    }

    pub fn is_match(&self, text: &str) -> bool {
        match self {
            Self::Exact(own) => **own == *text,
            Self::Around(start, end) => {
                text.strip_prefix(&**start).is_some_and(|rest| rest.ends_with(&**end))
            }
            Self::General(search) => search.is_match(text),
        }
    }
}

fn as_regex(glob: &str) -> Result<String, String> {
    let literal = |c: char| format!(r"\x{{{:x}}}", u32::from(c));
    let (mut regex, mut rest) = (String::from(r"(?s)\A"), glob.chars().peekable());
    while let Some(c) = rest.next() {
        match c {
            '*' => regex.push_str(".*"),
            '?' => regex.push('.'),
            '[' => {
                regex.push_str(if rest.next_if(|c| matches!(c, '!' | '^')).is_some() { "[^" } else { "[" });
                // The first member may be a `]`.
                let mut members: Vec<_> = rest.next().into_iter().collect();
                members.extend(std::iter::from_fn(|| rest.next_if(|&c| c != ']')));
                rest.next().ok_or("a `[` in the glob is never closed")?;
                for (place, &member) in members.iter().enumerate() {
                    let is_range = member == '-' && place > 0 && place + 1 < members.len();
                    regex.push_str(&if is_range { "-".into() } else { literal(member) });
                }
                regex.push(']');
            }
            _ => regex.push_str(&literal(c)),
        }
    }
    Ok(regex + r"\z")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_matches_the_whole_text() {
        for (glob, text, matches) in [
            ("read", "read_file", false),
            ("read_*", "read_", true),
            ("read_*", "Read_file", false),
            ("read_*", "x_read_file", false),
            ("ab*ba", "aba", false),
            ("*drop*", "a/b\ndrop", true),
            ("v?", "vé", true),
            ("v?", "v1\n", false),
            ("a.?", "ax1", false),
            ("[a-c]x", "bx", true),
            ("[!a-c]x", "bx", false),
            ("[]-]", "-", true),
            ("{a,b}?", "{a,b}c", true),
        ] {
            assert_eq!(Glob::new(glob).unwrap().is_match(text), matches, "{glob} on {text:?}");
        }
        assert!(Glob::new("a[bc").is_err());
    }
}
