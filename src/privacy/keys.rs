//! Decides from a key's name whether its value is a secret.

#[rustfmt::skip]
const BUILT_IN: &[&str] = &[
    "password", "passwords", "passwd", "passphrase", "secret", "secrets", "client_secret", "secret_key",
    "token", "access_token", "auth_token", "refresh_token", "api_key", "api_keys", "access_key", "private_key",
    "authorization", "cookie", "cookies", "credential", "credentials",
    "pan", "aadhaar", "ssn", "credit_card", "card_number", "cvv",
];

/// Last words that leave the meaning of a key as it is, as in `ssn_number`.
const FILLERS: &[&str] = &["number", "num", "no", "value", "string", "hash", "confirm", "confirmation"];

/// A name this long also matches at the end of a longer word. Short ones do not: `pan` ends `japan`.
const UNMISTAKABLE: usize = 8;

/// A key as its letters and digits in lower case, so that `apiKey` and `API-KEY` are one.
struct Words {
    letters: String,
    /// Where each word starts in `letters`.
    starts: Vec<usize>,
}

impl Words {
    fn of(key: &str) -> Self {
        let mut words = Self { letters: String::with_capacity(key.len()), starts: Vec::new() };
        let (mut chars, mut previous) = (key.chars().peekable(), ' ');
        while let Some(c) = chars.next() {
            if c.is_alphanumeric() {
                let before_lower = chars.peek().is_some_and(|next| next.is_lowercase());
                let is_hump = c.is_uppercase() && (previous.is_lowercase() || before_lower);
                if is_hump || !previous.is_alphanumeric() || previous.is_numeric() != c.is_numeric() {
                    words.starts.push(words.letters.len());
                }
                words.letters.extend(c.to_lowercase());
            }
            previous = c;
        }
        words
    }

    fn end_with(&self, name: &str) -> bool {
        self.letters.strip_suffix(name).is_some_and(|before| {
            name.len() >= UNMISTAKABLE || self.starts.binary_search(&before.len()).is_ok()
        })
    }

    /// Drops the last word if it is a number or a filler, and says whether it did.
    fn drop_filler(&mut self) -> bool {
        let is_filler = |word: &str| FILLERS.contains(&word) || word.starts_with(char::is_numeric);
        let start = self.starts.pop_if(|start| self.letters.get(*start..).is_some_and(is_filler));
        start.inspect(|&start| self.letters.truncate(start)).is_some()
    }
}

/// The built-in names and the operator's.
#[derive(Debug)]
pub(super) struct SecretKeys(Vec<String>);

impl SecretKeys {
    pub fn with(more: &[String]) -> Self {
        let names = BUILT_IN.iter().copied().chain(more.iter().map(String::as_str));
        Self(names.map(|name| Words::of(name).letters).filter(|name| !name.is_empty()).collect())
    }

    /// Whether `key` ends with one of the names. The last word says what a value is: an
    /// `access_token` is a token, and `token_count` and `total_tokens` are not.
    pub fn matches(&self, key: &str) -> bool {
        let mut words = Words::of(key);
        while !self.0.iter().any(|name| words.end_with(name)) {
            if !words.drop_filler() {
                return false;
            }
        }
        true
    }
}
