//! A pattern in the syntax of the `regex` crate.

use regex::Regex;
use regex_syntax::hir::Look;
use regex_syntax::hir::literal::Extractor;

#[derive(Clone, Copy)]
pub(crate) struct Bytes([u64; 4]);

impl Bytes {
    pub const ANY: Self = Self([u64::MAX; 4]);

    pub fn contains(&self, byte: u8) -> bool {
        self.0.get(usize::from(byte / 64)).is_some_and(|word| word >> (byte % 64) & 1 == 1)
    }
}

impl FromIterator<u8> for Bytes {
    fn from_iter<I: IntoIterator<Item = u8>>(bytes: I) -> Self {
        let mut words = [0; 4];
        for byte in bytes {
            words.get_mut(usize::from(byte / 64)).into_iter().for_each(|word| *word |= 1 << (byte % 64));
        }
        Self(words)
    }
}

pub(crate) struct Search {
    regex: Regex,
    /// What a text that matches can start with. Most texts fail an anchored pattern right there.
    pub first: Bytes,
}

impl Search {
    pub fn new(source: &str) -> Result<Self, String> {
        let regex = Regex::new(source).map_err(|error| {
            let text = error.to_string();
            let cause = text.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("the pattern is not valid: {cause}")
        })?;
        Ok(Self { regex, first: first_bytes(source).unwrap_or(Bytes::ANY) })
    }

    pub fn is_match(&self, text: &str) -> bool {
        text.bytes().next().is_none_or(|byte| self.first.contains(byte)) && self.regex.is_match(text)
    }
}

fn first_bytes(source: &str) -> Option<Bytes> {
    let hir = regex_syntax::parse(source).ok()?;
    if !hir.properties().look_set_prefix().contains(Look::Start) {
        return None;
    }
    let prefixes = Extractor::new().limit_class(64).extract(&hir);
    prefixes.literals()?.iter().map(|prefix| prefix.as_bytes().first().copied()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_byte_never_rules_out_a_text_that_matches() {
        let parts = ["", "^", "(?m:^)", "(?i:k)", "a?", "[bé]", "(^a|b)", "(?:^a)*", r"\b", "$", ".", "|"];
        let texts = ["", "a", "b", "K", "\u{212A}", "é", "\nk", "ab", "xb", "ka", " a"];
        let mut narrowed = 0;
        for number in 0..parts.len().pow(3) {
            let source: String = (0..3).map(|at| parts[number / parts.len().pow(at) % parts.len()]).collect();
            let search = Search::new(&source).unwrap();
            narrowed += usize::from(!search.first.contains(b'x'));
            for text in texts {
                assert_eq!(search.is_match(text), search.regex.is_match(text), "{source} on {text:?}");
            }
        }
        assert!(narrowed > 50);
    }
}
