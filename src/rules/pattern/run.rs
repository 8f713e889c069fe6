//! Rules a text out by looking at only a few of its bytes.

use regex_syntax::hir::{Class, Hir, HirKind};
use serde_json::Value;

/// Every match is a run of at least `least` bytes from `alphabet`. For a card number that is 16
/// digits, spaces and dashes, so in prose one byte in 16 shows that there is none.
pub(crate) struct Run {
    alphabet: [bool; 256],
    least: usize,
}

impl Run {
    /// What is true of a match of any of `patterns`; `None` if a match can be very short.
    pub fn of(patterns: &[&str]) -> Option<Self> {
        let mut run = Self { alphabet: [false; 256], least: usize::MAX };
        for pattern in patterns {
            let hir = regex_syntax::parse(pattern).ok()?;
            run.least = run.least.min(hir.properties().minimum_len()?);
            run.add_bytes_of(&hir);
        }
        (run.least >= 4).then_some(run)
    }

    fn add_bytes_of(&mut self, hir: &Hir) {
        match hir.kind() {
            HirKind::Literal(literal) => literal.0.iter().for_each(|&byte| self.add(byte..=byte)),
            HirKind::Class(Class::Bytes(class)) => {
                class.iter().for_each(|range| self.add(range.start()..=range.end()))
            }
            HirKind::Class(Class::Unicode(class)) => {
                // A character beyond ASCII may be any of the bytes above 127.
                let byte = |character: char, beyond: u8| {
                    u8::try_from(character).ok().filter(u8::is_ascii).unwrap_or(beyond)
                };
                class.iter().for_each(|range| self.add(byte(range.start(), 0x80)..=byte(range.end(), 0xFF)));
            }
            other => other.subs().iter().for_each(|sub| self.add_bytes_of(sub)),
        }
    }

    fn add(&mut self, bytes: std::ops::RangeInclusive<u8>) {
        self.alphabet
            .get_mut(usize::from(*bytes.start())..=usize::from(*bytes.end()))
            .unwrap_or_default()
            .fill(true);
    }

    fn has(&self, byte: u8) -> bool {
        self.alphabet.get(usize::from(byte)).is_some_and(|&has| has)
    }

    /// Checks each window from its end. The next window starts after the byte that is not in `alphabet`.
    pub fn occurs_in(&self, text: &[u8]) -> bool {
        let (mut start, mut at) = (0, self.least - 1);
        while let Some(&byte) = text.get(at) {
            if !self.has(byte) {
                (start, at) = (at + 1, at + self.least);
            } else if at == start {
                return true;
            } else {
                at -= 1;
            }
        }
        false
    }

    /// Whether it surely occurs nowhere in the quoted `values`, with a space between them.
    pub fn is_absent_from<'a>(&self, mut values: impl Iterator<Item = &'a Value>) -> bool {
        let is_clear = |text: &str| text.is_ascii() && !self.occurs_in(text.as_bytes());
        !self.has(b'"') && values.all(|value| value.as_str().is_some_and(is_clear))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_never_rules_out_a_text_that_matches() {
        let patterns = [r"\b\d{2}-\d{2}\b", r"(?i)x[ -]?k{3,}", "é1-?11"];
        let (run, set) = (Run::of(&patterns).unwrap(), regex::RegexSet::new(patterns).unwrap());
        let letters = ["1", "-", "K", "\u{212A}", "x", "é", "z"];
        let mut ruled_out = 0;
        for number in 0..letters.len().pow(5) {
            let text: String =
                (0..5).map(|place| letters[number / letters.len().pow(place) % letters.len()]).collect();
            let occurs = run.occurs_in(format!("zz {text} z").as_bytes());
            assert!(occurs || !set.is_match(&text), "{text}");
            ruled_out += usize::from(!occurs);
        }
        assert!(ruled_out > 100);
        assert!(Run::of(&[r"\d{9}", "a?"]).is_none());
    }
}
