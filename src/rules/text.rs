//! The forms in which values are compared, so that a change of spelling hides nothing.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

use percent_encoding::percent_decode_str;
use regex::{Captures, Regex};
use unicode_normalization::UnicodeNormalization;
use url::Url;

/// Stands for a value in a monitor. The key is secret, so nobody can craft a collision.
pub(super) fn digest(value: impl Hash) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(value)
}

/// Lower case, in compatibility form, without invisible characters.
pub(super) fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let visible = |c: char| match c {
        // Tag characters are invisible copies of ASCII, which a model can read.
        '\u{e0020}'..='\u{e007e}' => char::from_u32(u32::from(c) - 0xe0000),
        '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{180e}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' => {
            None
        }
        '\u{2060}'..='\u{206f}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}' | '\u{e0000}'..='\u{e01ef}' => None,
        _ => Some(c),
    };
    text.chars().filter_map(visible).nfkc().flat_map(char::to_lowercase).collect()
}

/// Of a script that is written without spaces, so that each character counts as a word.
fn stands_alone(c: char) -> bool {
    matches!(c, '\u{e00}'..='\u{eff}' | '\u{2e80}'..='\u{d7af}' | '\u{20000}'..='\u{3ffff}')
}

/// Folded text, cut at spaces and brackets and rid of the punctuation of a sentence. An address
/// stays in one piece, so that trusting one trusts no part of it.
pub(super) fn pieces(folded: &str) -> impl Iterator<Item = &str> {
    let quote = |c: char| matches!(c, '\'' | '*' | '\u{2018}'..='\u{201f}' | '«' | '»');
    folded
        .split(|c: char| c.is_whitespace() || "<>\"()[]{},;`|、。".contains(c))
        .flat_map(|piece| piece.split_inclusive(stands_alone))
        .flat_map(|piece| match piece.char_indices().next_back() {
            Some((at, last)) if stands_alone(last) => <[&str; 2]>::from(piece.split_at(at)),
            _ => [piece, ""],
        })
        .map(move |piece| {
            let piece = piece.trim_start_matches(|c| quote(c) || c == '#' || c == '@');
            let piece = piece.trim_end_matches(|c| quote(c) || ".:!?".contains(c));
            piece.strip_suffix("'s").or_else(|| piece.strip_suffix("’s")).unwrap_or(piece)
        })
        .filter(|piece| !piece.is_empty())
}

/// [`pieces`], with each link in its one form, and an account or card number without its spaces.
pub(super) fn tokens(folded: &str) -> Vec<String> {
    static GROUPED: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"(?-u)\b[a-z0-9]{2}[0-9]{2}( [a-z]{4})?( [a-z]?[0-9][a-z0-9]{2,3}){2,}( [0-9]{1,2})?\b")
            .ok()
    });
    let join = |found: &Captures<'_>| found.get(0).map_or("", |all| all.as_str()).replace(' ', "");
    let joined = GROUPED.as_ref().map_or(folded.into(), |grouped| grouped.replace_all(folded, join));
    pieces(&joined)
        .map(|piece| Link::parse(piece).map_or_else(|| piece.into(), |link| link.whole()))
        .collect()
}

/// The digests of the runs of letters and digits, so that no punctuation around a value hides it.
/// A date, a time or a decimal is one word: the 13 in it is no id.
pub(super) fn words<'a>(tokens: impl IntoIterator<Item = &'a str>) -> Vec<u64> {
    let (mut words, mut word) = (Vec::new(), String::new());
    for token in tokens {
        let decoded = percent_decode_str(token).decode_utf8_lossy();
        let mut chars = decoded.chars().chain([' ']).peekable();
        while let Some(c) = chars.next() {
            let joins = matches!(c, '-' | ':' | '.')
                && word.ends_with(|c: char| c.is_ascii_digit())
                && chars.peek().is_some_and(char::is_ascii_digit);
            if c.is_alphanumeric() || joins {
                word.push(c.to_ascii_lowercase());
            } else if !word.is_empty() {
                words.push(digest(&word));
                word.clear();
            }
        }
    }
    words
}

/// A URL without its scheme, `www.`, default port and final slash.
pub(super) struct Link {
    user: String,
    pub host: String,
    rest: String,
}

impl Link {
    /// Without a scheme, `www.` or a path, only these endings tell a host from a file name.
    const ENDINGS: [&str; 10] = ["com", "net", "org", "io", "co", "info", "biz", "xyz", "dev", "ai"];
    /// How many shorter paths, and how many parent domains, [`Self::wider`] gives.
    const MAX_WIDER: usize = 8;

    pub fn parse(piece: &str) -> Option<Self> {
        let url = match piece.split_once("://") {
            Some((scheme, _)) if scheme.bytes().all(|byte| byte.is_ascii_alphabetic()) => Url::parse(piece),
            Some(_) => return None,
            None => {
                let host = piece.split(['/', '?', '#', ':']).next()?;
                let (name, ending) = host.rsplit_once('.')?;
                let has_more =
                    host.len() < piece.len() && ending.len() > 1 && ending.chars().all(char::is_alphabetic);
                let is_host = name.starts_with("www.") || has_more || Self::ENDINGS.contains(&ending);
                if !is_host || name.is_empty() || host.contains(['@', '=']) {
                    return None;
                }
                Url::parse(&format!("http://{piece}"))
            }
        }
        .ok()?;
        let name = url.host_str()?.trim_end_matches('.');
        let mut host = name.strip_prefix("www.").unwrap_or(name).to_string();
        host.extend(url.port().map(|port| format!(":{port}")));
        let user = match (url.username(), url.password()) {
            ("", None) => String::new(),
            (name, password) => format!("{name}:{}@", password.unwrap_or_default()),
        };
        let mut rest = url.path().trim_end_matches('/').to_string();
        rest.extend(url.query().map(|query| format!("?{query}")));
        rest.extend(url.fragment().map(|fragment| format!("#{fragment}")));
        Some(Self { user, host, rest: fold(&percent_decode_str(&rest).decode_utf8_lossy()) })
    }

    /// The link in a piece, which may begin with something else, as `href='https://…` does.
    pub fn within(piece: &str) -> Option<Self> {
        let after = |mark: &str| Self::parse(piece.get(piece.find(mark)?..)?);
        Self::parse(piece).or_else(|| ["https://", "http://", "www."].into_iter().find_map(after))
    }

    pub fn whole(&self) -> String {
        format!("{}{}{}", self.user, self.host, self.rest)
    }

    /// What is left as data that may have been added is taken off: shorter paths, the host, and
    /// then its parent domains.
    pub fn wider(&self) -> Vec<String> {
        let cuts = self.rest.match_indices(['/', '?', '#', '=']).map(|(at, _)| at).filter(|&at| at > 0);
        let mut wider: Vec<_> = cuts
            .take(Self::MAX_WIDER)
            .filter_map(|at| Some(format!("{}{}", self.host, self.rest.get(..at)?)))
            .collect();
        wider.push(self.host.clone());
        let paths = wider.len() - 1;
        wider.get_mut(..paths).into_iter().for_each(<[String]>::reverse);
        let parents = self.host.rmatch_indices('.').skip(1).take(Self::MAX_WIDER);
        let parents: Vec<_> = parents.filter_map(|(at, _)| self.host.get(at + 1..)).collect();
        wider.extend(parents.into_iter().rev().map(String::from));
        wider
    }
}
