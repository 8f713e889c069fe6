//! Finds personal data in text. Every detector looks a bounded distance from where it starts, so
//! the time is linear in the text.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::bytes::Regex;

use super::checksums::mod_97;
use super::numbers::{self, runs};
use super::{MASK, Span, mask_spans};
use crate::model::{json, named};

named! {
    /// A kind of personal data, by the name that Presidio gives it.
    pub(crate) enum Entity as "entity" {
        Card = "CREDIT_CARD",
        Aadhaar = "IN_AADHAAR",
        Pan = "IN_PAN",
        Ssn = "US_SSN",
        Iban = "IBAN_CODE",
        Mail = "EMAIL_ADDRESS",
        Phone = "PHONE_NUMBER",
    }
}

/// The entities to look for.
#[derive(Debug, Clone, Default)]
pub(crate) struct Detectors(pub Vec<Entity>);

impl Detectors {
    pub fn find(&self, text: &str) -> Vec<(Entity, Span)> {
        let wants = |entity| self.0.contains(&entity);
        let mut all = Vec::new();
        if self.0.is_empty() {
            return all;
        }
        let mut found = |entity, span| all.extend(wants(entity).then_some((entity, span)));
        let text = folded(text);
        if wants(Entity::Card) || wants(Entity::Aadhaar) || wants(Entity::Ssn) {
            numbers::find(&text, &mut found);
        }
        if wants(Entity::Pan) || wants(Entity::Iban) {
            for (start, word) in runs(&text, u8::is_ascii_alphanumeric) {
                if is_pan(word) {
                    found(Entity::Pan, start..start + word.len());
                } else if let Some(length) = text.get(start..).and_then(iban_length) {
                    found(Entity::Iban, start..start + length);
                }
            }
        }
        if wants(Entity::Mail) {
            let signs = text.iter().enumerate().filter(|(_, byte)| **byte == b'@');
            signs.filter_map(|(at, _)| address_around(&text, at)).for_each(|span| found(Entity::Mail, span));
        }
        if wants(Entity::Phone) {
            let matches = PHONE.iter().flat_map(|pattern| pattern.find_iter(&text));
            matches.for_each(|number| found(Entity::Phone, number.range()));
        }
        all
    }

    /// `None` if there is nothing to mask.
    pub(super) fn mask(&self, text: &str) -> Option<String> {
        let spans: Vec<_> = self.find(text).into_iter().map(|(_, span)| span).collect();
        (!spans.is_empty()).then(|| mask_spans(text, spans))
    }

    pub(super) fn mask_number(&self, number: &serde_json::Number) -> Option<&'static str> {
        let digits = json::whole(number).filter(|_| !self.0.is_empty())?.to_string();
        (!self.find(&digits).is_empty()).then_some(MASK)
    }
}

/// Stands for any letter beyond ASCII.
const LETTER: u8 = 0x80;

/// One byte for each character. Other scripts' digits, and typographic spaces and dashes, become
/// their ASCII forms.
fn folded(text: &str) -> Cow<'_, [u8]> {
    // Arabic, Persian, Devanagari and full-width.
    const ZEROS: [u32; 4] = [0x660, 0x6f0, 0x966, 0xff10];
    let digit = |c: char| ZEROS.iter().find_map(|zero| u32::from(c).checked_sub(*zero).filter(|n| *n < 10));
    let fold = |c: char| match c {
        _ if c.is_ascii() => c as u8,
        '\u{2010}'..='\u{2015}' | '\u{2212}' | '\u{ff0d}' => b'-',
        _ if c.is_whitespace() => b' ',
        _ => digit(c).map_or(if c.is_alphabetic() { LETTER } else { 0 }, |value| b'0' + value as u8),
    };
    if text.is_ascii() { Cow::Borrowed(text.as_bytes()) } else { text.chars().map(fold).collect() }
}

/// Five letters, four digits and a letter.
fn is_pan(word: &[u8]) -> bool {
    word.len() == 10
        && word.iter().enumerate().all(|(index, c)| c.is_ascii_digit() == (5..9).contains(&index))
}

/// The countries that have an IBAN of each length.
#[rustfmt::skip]
const IBAN_LENGTHS: &[(usize, &str)] = &[
    (15, "NO"), (16, "BE"), (18, "DK FI FK FO GL NL SD"), (19, "MK SI"), (20, "AT BA EE KZ LT LU MN XK"),
    (21, "CH HR LI LV"), (22, "BG BH CR DE GB GE IE ME RS VA"), (23, "AE GI IL IQ OM SO TL"),
    (24, "AD CZ ES MD PK RO SA SE SK TN VG"), (25, "LY PT ST"), (26, "IS TR"), (27, "BI DJ FR GR IT MC MR SM"),
    (28, "AL AZ BY CY DO GT HN HU LB NI PL SV"), (29, "BR EG PS QA UA"), (30, "JO KW MU YE"), (31, "MT SC"),
    (32, "LC"), (33, "RU"),
];

/// How much of the start of `text` is an IBAN, with its spaces.
fn iban_length(text: &[u8]) -> Option<usize> {
    let [first, second, b'0'..=b'9', b'0'..=b'9', ..] = *text else { return None };
    let is_country = |code: &str| code.as_bytes().eq_ignore_ascii_case(&[first, second]);
    let (wanted, _) = IBAN_LENGTHS.iter().find(|(_, codes)| codes.split(' ').any(is_country))?;
    let characters = text.iter().take(2 * wanted).enumerate().filter(|(_, c)| !matches!(c, b' ' | b'-'));
    let (places, account): (Vec<_>, Vec<u8>) =
        characters.take_while(|(_, c)| c.is_ascii_alphanumeric()).take(*wanted).unzip();
    let length = places.last()? + 1;
    let ends_there = !text.get(length).is_some_and(u8::is_ascii_alphanumeric);
    (account.len() == *wanted && ends_there && mod_97(&account)).then_some(length)
}

/// The mail address whose `@` is at `at`. Neither half can reach past another `@`.
fn address_around(text: &[u8], at: usize) -> Option<Span> {
    let is_letter = |c: &u8| c.is_ascii_alphabetic() || *c == LETTER;
    let in_name = |c: &u8| is_letter(c) || c.is_ascii_digit();
    let local = text.get(..at)?.rsplit(|c| !in_name(c) && !b"._%+-'".contains(c)).next()?;
    let quotes = local.iter().take_while(|c| b".'".contains(c)).count();
    let domain = text.get(at + 1..)?.split(|c| !in_name(c) && !b".-".contains(c)).next()?;
    let (mut next, mut end) = (at + 1, None);
    for (index, label) in domain.split(|c| *c == b'.').take_while(|label| !label.is_empty()).enumerate() {
        if index > 0 && label.iter().take_while(|c| is_letter(c)).count() >= 2 {
            end = Some(next + label.len());
        }
        next += label.len() + 1;
    }
    (quotes < local.len()).then_some(at - local.len() + quotes..end?)
}

/// A bare run of digits is a phone number only in the form of an Indian mobile's; the others would
/// take in most ids and times.
static PHONE: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let pattern = r"(?x-u)
          \B \+ [1-9] (?: [\x20.()-]{0,2} \d ){7,14} \b
        | (?: \b 1 [\x20.-] )? (?: \( [2-9]\d\d \) [\x20-]? | \b [2-9]\d\d [\x20.-] ) \d{3} [\x20.-] \d{4} \b
        | \b 0 [1-9] \d{1,3} [\x20-] \d{3,4} [\x20-]? \d{3,4} \b
        | \b 0? [6-9] \d{4} [\x20-]? \d{5} \b";
    Regex::new(pattern).ok()
});
