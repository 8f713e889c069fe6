//! Normalises text, so that strings which read the same compare as equal.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::{Captures, Regex};
use unicode_normalization::UnicodeNormalization;

/// Whether the text is all visible ASCII and spaces. With no early exit, this checks many bytes at once.
fn is_plain(text: &str) -> bool {
    text.bytes().fold(true, |so_far, byte| so_far & (byte.is_ascii_graphic() | byte.is_ascii_whitespace()))
}

/// Lower case, in compatibility form, without invisible characters.
pub(in crate::rules) fn fold(text: &str) -> String {
    if is_plain(text) {
        return text.to_ascii_lowercase();
    }
    let visible = |c: char| copied_by_tag(c).or((!is_invisible(c)).then_some(c));
    text.chars().filter_map(visible).nfkc().flat_map(char::to_lowercase).collect()
}

/// The folded text with and without JSON escapes, invisible separators and mail tags: up to eight forms.
pub(in crate::rules) fn spellings(text: &str) -> Vec<String> {
    let mut all = vec![Cow::Borrowed(text)];
    for respell in [unescaped, parted, without_mail_tags] {
        let changed = all.iter().filter_map(|text| Some(respell(text)).filter(|new| new != text));
        let changed: Vec<_> = changed.map(Cow::into_owned).collect();
        all.extend(changed.into_iter().map(Cow::Owned));
    }
    all.iter().map(|text| fold(text)).collect()
}

/// Tag characters are invisible copies of ASCII, which a model can read.
fn copied_by_tag(c: char) -> Option<char> {
    matches!(c, '\u{e0020}'..='\u{e007e}').then(|| char::from_u32(u32::from(c) - 0xe0000))?
}

/// A control character that is no space, or one of Unicode's default ignorable code points.
fn is_invisible(c: char) -> bool {
    match c {
        '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{115f}' | '\u{1160}' | '\u{17b4}' | '\u{17b5}' => true,
        '\u{180b}'..='\u{180f}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' => true,
        '\u{2060}'..='\u{206f}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}' | '\u{ffa0}' => true,
        '\u{fff0}'..='\u{fffb}' | '\u{1bca0}'..='\u{1bca3}' | '\u{1d173}'..='\u{1d17a}' => true,
        '\u{e0000}'..='\u{e0fff}' => true,
        _ => c.is_control() && !c.is_whitespace(),
    }
}

/// Replaces each invisible character with a space, since it may separate two words.
pub(in crate::rules) fn parted(text: &str) -> Cow<'_, str> {
    if is_plain(text) || !text.contains(is_invisible) {
        return text.into();
    }
    let (mut parted, mut was_tag) = (String::new(), false);
    for c in text.chars() {
        let is_tag = copied_by_tag(c).is_some();
        parted.extend((is_tag != was_tag).then_some(' '));
        parted.push(if is_invisible(c) && !is_tag { ' ' } else { c });
        was_tag = is_tag;
    }
    parted.into()
}

/// Decodes JSON escapes, however many times the text was serialised.
fn unescaped(text: &str) -> Cow<'_, str> {
    static ESCAPE: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#"(?:\\+u[0-9a-fA-F]{4})+|\\+[bfnrt/"]"#).ok());
    let meant = |found: &Captures<'_>| match found.get(0).map_or("", |all| all.as_str()) {
        escapes if escapes.contains('u') => {
            let units = escapes.split(['\\', 'u']).filter_map(|hex| u16::from_str_radix(hex, 16).ok());
            String::from_utf16_lossy(&units.collect::<Vec<_>>())
        }
        escape => if escape.ends_with('/') { "/" } else { " " }.into(),
    };
    let escape = text.contains('\\').then(|| ESCAPE.as_ref()).flatten();
    escape.map_or(text.into(), |escape| escape.replace_all(text, meant))
}

/// `jo+news@x.example` reaches `jo@x.example`.
pub(in crate::rules) fn without_mail_tags(text: &str) -> Cow<'_, str> {
    static TAG: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"\+[\w.+=-]*@").ok());
    let tag = (text.contains('+') && text.contains('@')).then(|| TAG.as_ref()).flatten();
    tag.map_or(text.into(), |tag| tag.replace_all(text, "@"))
}
