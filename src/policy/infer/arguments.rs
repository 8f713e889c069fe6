//! What a call's arguments name: targets, links, files and commands.

use std::borrow::Cow;

use serde_json::Value;
use url::Url;

use super::words::*;
use crate::model::names::Words;
use crate::model::{Object, coercion, json, names};
use crate::rules::tool::{is_link, is_target};

/// A text or a number among the arguments, at any depth.
struct Leaf<'a> {
    /// The words of the nearest key above it.
    key: Vec<String>,
    value: Cow<'a, Value>,
}

impl Leaf<'_> {
    /// Whether its key ends in one of `words`, as `reply_to` and `channel_name` do.
    fn is_named(&self, words: &Words) -> bool {
        self.noun().is_some_and(|noun| words.has_noun(noun))
    }

    fn noun(&self) -> Option<&str> {
        let is_qualifier =
            |word: &&str| matches!(*word, "name" | "names" | "number" | "numbers" | "list" | "line");
        self.key.iter().map(String::as_str).rfind(|word| !is_qualifier(word))
    }
}

pub(super) struct Arguments<'a> {
    input: Option<&'a Object>,
    leaves: Vec<Leaf<'a>>,
}

/// JSON that was sent as text is read too, since the tool may parse it.
fn collect<'a>(key: &[String], value: &'a Value, leaves: &mut Vec<Leaf<'a>>, may_parse: bool) {
    match value {
        Value::Object(members) => {
            for (inner, member) in members {
                collect(&names::words(inner), member, leaves, may_parse);
            }
        }
        Value::Array(items) => items.iter().for_each(|item| collect(key, item, leaves, may_parse)),
        Value::Null | Value::Bool(_) => {}
        _ => {
            let leaf = Leaf { key: key.into(), value: Cow::Borrowed(value) };
            let parsed = (may_parse && !leaf.is_named(&TEXTS))
                .then(|| coercion::converted(value, coercion::Scalars::Kept));
            let Some(Ok(Some(parsed))) = parsed else { return leaves.push(leaf) };
            let mut inside = Vec::new();
            collect(key, &parsed, &mut inside, false);
            leaves.extend(
                inside
                    .into_iter()
                    .map(|Leaf { key, value }| Leaf { key, value: Cow::Owned(value.into_owned()) }),
            );
        }
    }
}

impl<'a> Arguments<'a> {
    pub fn of(input: Option<&'a Object>) -> Self {
        let mut leaves = Vec::new();
        input
            .into_iter()
            .flatten()
            .for_each(|(key, value)| collect(&names::words(key), value, &mut leaves, true));
        leaves.retain(|leaf| leaf.value.as_str().is_none_or(|text| !text.trim().is_empty()));
        Self { input, leaves }
    }

    pub fn texts_named(&self, words: &Words) -> impl Iterator<Item = &str> {
        self.leaves.iter().filter(|leaf| leaf.is_named(words)).filter_map(|leaf| leaf.value.as_str())
    }

    pub fn has_destination(&self) -> bool {
        self.leaves.iter().any(|leaf| leaf.key.iter().any(|word| DESTINATIONS.has(word)))
            || !(self.links().is_empty() || self.paths().is_empty())
    }

    pub fn has_code(&self) -> bool {
        let is_code =
            |word: &str| matches!(word, "code" | "expression" | "function") || COMMANDS.has_noun(word);
        self.leaves.iter().any(|leaf| leaf.key.iter().any(|word| is_code(word)))
    }

    /// The command line, as text or as a list of words. An editor's `command: view` is none.
    pub fn command(&self, tool: &[String]) -> Option<Value> {
        let named = |words: &Words| {
            let is_it =
                |key: &str| Leaf { key: names::words(key), value: Cow::Owned(Value::Null) }.is_named(words);
            self.input?
                .iter()
                .find(|(key, value)| is_it(key) && (value.is_string() || value.is_array()))
                .map(|(_, value)| value)
        };
        let is_shell = tool.iter().any(|word| SHELLS.has(word));
        let command = named(&COMMANDS).or_else(|| named(&SHELL_INPUTS).filter(|_| is_shell))?;
        let runs = tool.iter().any(|word| RUNS.has(word) || COMMANDS.has_noun(word) || word == "process");
        match (command, named(&COMMAND_ARGUMENTS)) {
            (Value::String(program), Some(Value::Array(rest))) => {
                Some([program.as_str().into()].into_iter().chain(rest.iter().cloned()).collect())
            }
            (Value::String(program), Some(rest)) => Some(format!("{program} {}", json::text(rest)).into()),
            (Value::String(text), None) if !runs && !text.trim().contains(char::is_whitespace) => None,
            _ => Some(command.clone()),
        }
    }

    pub fn paths(&self) -> Vec<Cow<'_, str>> {
        let path = |leaf: &'_ Leaf<'_>| {
            leaf.is_named(&PATHS)
                || leaf.is_named(&PATHS_AT_TIMES) && leaf.value.as_str().is_some_and(looks_like_path)
        };
        let texts = self.leaves.iter().filter(|leaf| path(leaf)).filter_map(|leaf| leaf.value.as_str());
        texts.filter_map(local_path).collect()
    }

    /// The arguments that are a link, and not text that has one.
    pub fn links(&self) -> Vec<&str> {
        let link = |leaf: &Leaf<'_>, text: &str| match local_path(text) {
            _ if leaf.is_named(&TEXTS)
                || text.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("file:")) =>
            {
                false
            }
            None => true,
            Some(_) => leaf.is_named(&LINKS) || (!leaf.is_named(&PATHS) && is_link(text)),
        };
        self.leaves.iter().filter_map(|leaf| leaf.value.as_str().filter(|text| link(leaf, text))).collect()
    }

    /// The links in the sentence or the statement from which a tool fetches.
    pub fn links_in_requests(&self) -> impl Iterator<Item = &str> {
        let texts = self.texts_named(&REQUESTS).flat_map(super::shell::words);
        texts.filter(|word| word.starts_with("http://") || word.starts_with("https://"))
    }

    /// Whom or what a write acts on. That includes an argument named as the tool's object, as in `close_ticket(ticket)`.
    pub fn targets(&self, tool: &[String], deletes: bool) -> Vec<Value> {
        let is_object = |noun: &str| {
            tool.iter().skip(1).any(|word| word.trim_end_matches('s') == noun.trim_end_matches('s'))
        };
        let acts_on_target = tool.last().is_some_and(|object| TARGETS.has(object));
        let on_page = tool.iter().any(|word| word == "browser" || word == "page");
        let is_gesture = on_page && tool.iter().any(|word| GESTURES.has(word));
        let is_one = |leaf: &&Leaf<'_>| {
            let has_shape = leaf.value.as_str().is_some_and(is_target);
            let is_text = leaf.is_named(&TEXTS) || leaf.is_named(&PATHS) || leaf.is_named(&COMMANDS);
            let is_named = leaf.is_named(&TARGETS)
                || leaf.noun().map_or(deletes || acts_on_target, is_object)
                || (leaf.is_named(&TARGETS_AT_TIMES) && (deletes || leaf.key.len() > 1));
            let is_own = leaf.value.as_str().is_some_and(|id| OWN_IDS.has(id));
            !is_text && !is_own && (has_shape || (is_named && !is_gesture))
        };
        self.leaves.iter().filter(is_one).map(|leaf| leaf.value.as_ref().clone()).collect()
    }
}

fn looks_like_path(text: &str) -> bool {
    text.starts_with(['/', '.', '~', '\\'])
        || text.contains(":\\")
        || text.to_ascii_lowercase().starts_with("file:")
        || super::credentials::are_in(text)
}

/// The text as a path on this machine; `None` for a URL of another.
fn local_path(text: &str) -> Option<Cow<'_, str>> {
    match Url::parse(text) {
        Ok(url) if url.scheme() == "file" => {
            Some(percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy().into_owned().into())
        }
        Ok(url) if url.has_host() => None,
        _ => Some(text.into()),
    }
}
