//! Patterns written for Python's `re` or for RE2, run in linear time wherever the pattern allows it.

mod python;
mod re2;
mod run;

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::Regex;
use regex_automata::meta;
pub(super) use run::Run;
use serde_json::Value;

use super::Undecided;
use crate::model::json::{self, excerpt};

const MAX_BACKTRACK_STEPS: usize = 1_000_000;
/// The longest text for a pattern whose time grows with the square of it.
const MAX_RESCANNED_BYTES: usize = 16 << 10;
/// Unicode classes are large, and `\w{64}` is a reasonable thing to write.
const MAX_COMPILED_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Anchor {
    Start,
    Anywhere,
}

enum Engine {
    /// With the pattern as it was translated.
    Linear(meta::Regex, Box<str>),
    /// A `$` with more pattern after it needs look-ahead, but only on text that ends in a newline.
    LinearUnlessFinalNewline(meta::Regex, Box<fancy_regex::Regex>),
    Backtracking(Box<fancy_regex::Regex>),
}

pub(crate) struct Pattern {
    source: String,
    engine: Engine,
    /// The id of the text that it reads.
    text: u64,
    text_of: fn(&Value) -> Cow<'_, str>,
    needs_python_words: bool,
    rescans: bool,
}

impl Pattern {
    pub fn new(source: &str, anchor: Anchor, text: u64) -> Result<Self, String> {
        let translation = python::translate(source)?;
        let start = if anchor == Anchor::Start { r"\A" } else { "" };
        let translated = format!("{start}(?s:{})", translation.linear());
        let backtracking = || {
            fancy_regex::RegexBuilder::new(&format!("{start}(?s:{})", translation.exact()))
                .backtrack_limit(MAX_BACKTRACK_STEPS)
                .delegate_size_limit(MAX_COMPILED_BYTES)
                .build()
                .map(Box::new)
                .map_err(|error| last_line(&error))
        };
        let engine = match (translation.backtracks, translation.has_inner_dollar()) {
            (true, _) => Engine::Backtracking(backtracking()?),
            (false, true) => Engine::LinearUnlessFinalNewline(linear(&translated)?, backtracking()?),
            (false, false) => Engine::Linear(linear(&translated)?, translated.into()),
        };
        let needs_python_words = translation.has_word_boundary && !translation.names_disputed_characters;
        Ok(Self {
            source: source.into(),
            engine,
            text,
            text_of: json::text,
            needs_python_words,
            rescans: translation.rescans(anchor == Anchor::Start),
        })
    }

    /// A pattern of the current dialect, which is searched for anywhere.
    pub fn re2(source: &str, text: u64) -> Result<Self, String> {
        let translated = format!("(?s:{})", re2::translate(source)?);
        let (engine, text_of) =
            (Engine::Linear(linear(&translated)?, translated.into()), crate::model::python::text);
        Ok(Self { source: source.into(), engine, text, text_of, needs_python_words: false, rescans: false })
    }

    /// The text in which the pattern is looked for.
    pub fn text_of<'a>(&self, value: &'a Value) -> Cow<'a, str> {
        (self.text_of)(value)
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    /// The form in which it can join the set of all patterns on its text.
    pub fn screened_form(&self) -> Option<&str> {
        match &self.engine {
            Engine::Linear(_, translated) => Some(translated),
            _ => None,
        }
    }

    /// The id of that set.
    pub fn screen(&self) -> Option<u64> {
        self.screened_form().map(|_| self.text)
    }

    pub fn is_match(&self, text: &str) -> Result<bool, Undecided> {
        let text =
            if self.needs_python_words && !text.is_ascii() { with_python_words(text) } else { text.into() };
        match &self.engine {
            Engine::Linear(regex, _) => Ok(regex.is_match(&*text)),
            Engine::LinearUnlessFinalNewline(regex, _) if !text.ends_with('\n') => Ok(regex.is_match(&*text)),
            Engine::LinearUnlessFinalNewline(_, regex) | Engine::Backtracking(regex) => {
                let is_affordable = !self.rescans || text.len() <= MAX_RESCANNED_BYTES;
                is_affordable.then(|| regex.is_match(text.as_ref()).ok()).flatten().ok_or_else(|| {
                    Undecided::new(format!("the pattern {} reached its step limit", excerpt(&self.source)))
                })
            }
        }
    }
}

/// The `regex` crate's engine, less the parts that speed up captures. They are most of its memory.
fn linear(pattern: &str) -> Result<meta::Regex, String> {
    let config = meta::Config::new().onepass(false).nfa_size_limit(Some(MAX_COMPILED_BYTES));
    meta::Builder::new().configure(config).build(pattern).map_err(|error| {
        match (error.syntax_error(), error.size_limit()) {
            (Some(syntax), _) => last_line(syntax),
            (None, Some(limit)) => format!("compiled, it is past the limit of {limit} bytes"),
            (None, None) => error.to_string(),
        }
    })
}

fn last_line(error: &dyn std::error::Error) -> String {
    error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").into()
}

/// Characters that are part of a word to Rust and not to Python (group 1), or the other way round.
static DISPUTED: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"([\w--[\p{L}\p{N}_]])|[[\p{L}\p{N}]--\w]").ok());

/// Replaces each [`DISPUTED`] character with one that Rust classifies as Python does, so that `\b` agrees.
/// Otherwise a joiner or an accent after a number would hide the number from `\b\d{9}\b`.
fn with_python_words(text: &str) -> Cow<'_, str> {
    let stand_in = |found: &regex::Captures<'_>| if found.get(1).is_some() { "\u{FFFD}" } else { "\u{4E00}" };
    DISPUTED.as_ref().map_or(text.into(), |disputed| disputed.replace_all(text, stand_in))
}

fn is_disputed(character: char) -> bool {
    let text = character.to_string();
    !character.is_ascii()
        && (matches!(character, '\u{FFFD}' | '\u{4E00}') || with_python_words(&text) != text)
}

#[cfg(test)]
mod tests;
