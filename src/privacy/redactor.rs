//! Masks the secrets and the personal data in JSON.

use std::borrow::Cow;

use serde_json::Value;

use super::keys::SecretKeys;
use super::{Detectors, MASK, members};
use crate::model::{Behavior, Event, Object, json, named};

/// How many times JSON may be wrapped in text, as an MCP result is once, and still be read.
const MAX_WRAPPINGS: u8 = 2;
/// The most values of sensitive arguments that are looked for in the rest of their step.
const MAX_ECHOES: usize = 64;
/// A shorter value would turn up by chance.
const LEAST_ECHO_BYTES: usize = 4;

named! {
    /// Which part of a call a value is.
    pub(crate) enum Part as "field" {
        ToolArguments = "tool_args",
        ToolResult = "tool_result",
        FinalResponse = "final_response",
        /// Properties, meta, a context or an agent's description.
        Other = "other",
    }
}

impl Part {
    /// The parts that an operator can choose to have scanned.
    pub const FIELDS: [Self; 3] = [Self::ToolArguments, Self::ToolResult, Self::FinalResponse];

    /// The JSON parts of `step`.
    pub fn all_of(step: &mut Behavior) -> impl Iterator<Item = (&mut Object, Self)> {
        let is_response = step.event == Some(Event::FinalResponse);
        let parts = [
            (&mut step.input, if is_response { Self::FinalResponse } else { Self::ToolArguments }),
            (&mut step.output, if is_response { Self::FinalResponse } else { Self::ToolResult }),
            (&mut step.properties, Self::Other),
            (&mut step.meta, Self::Other),
        ];
        parts.into_iter().filter_map(|(object, part)| Some((object.as_mut()?, part)))
    }
}

#[derive(Debug)]
pub(crate) struct Redactor {
    keys: SecretKeys,
    detectors: Detectors,
    scanned: Vec<Part>,
}

impl Default for Redactor {
    fn default() -> Self {
        Self::new(&[], Detectors::default(), Vec::new())
    }
}

impl Redactor {
    /// `keys` add to the built-in ones, and apply everywhere. `detectors` apply to `scanned`.
    pub fn new(keys: &[String], detectors: Detectors, scanned: Vec<Part>) -> Self {
        Self { keys: SecretKeys::with(keys), detectors, scanned }
    }

    /// Whether values in `part` are searched. Properties are often copied from the arguments, so
    /// they go with those.
    pub fn scans(&self, part: Part) -> bool {
        self.scanned.contains(if part == Part::Other { &Part::ToolArguments } else { &part })
    }

    /// `object` as it may be shown. `sensitive` names arguments to mask as well. Borrowed means
    /// that nothing was masked.
    pub fn redact<'a>(&self, object: &'a Object, part: Part, sensitive: &[&str]) -> Cow<'a, Object> {
        self.walk(part, sensitive, &[]).object(object).map_or(Cow::Borrowed(object), Cow::Owned)
    }

    /// Redacts every part of `step`. The value of a sensitive argument is also masked where the
    /// step repeats it, as a result or an inventory's properties may.
    pub fn redact_step(&self, step: &mut Behavior, sensitive: &[&str]) {
        let mut echoes = Vec::new();
        let arguments = step.input.iter().flatten().filter(|(key, _)| is_among(key, sensitive));
        arguments.for_each(|(_, value)| collect_echoes(value, &mut echoes));
        echoes.sort_by_key(|echo| std::cmp::Reverse(echo.len()));
        for (object, part) in Part::all_of(step) {
            if let Some(shown) = self.walk(part, sensitive, &echoes).object(object) {
                *object = shown;
            }
        }
    }

    /// A reason or an error message as it may be shown.
    pub fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        self.detectors.mask(text).map_or(Cow::Borrowed(text), Cow::Owned)
    }

    fn walk<'a>(&'a self, part: Part, sensitive: &'a [&'a str], echoes: &'a [String]) -> Walk<'a> {
        let detectors = self.scans(part).then_some(&self.detectors);
        Walk { keys: &self.keys, detectors, sensitive, echoes, wrappings: 0 }
    }
}

fn is_among(key: &str, names: &[&str]) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(key))
}

fn collect_echoes(value: &Value, echoes: &mut Vec<String>) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| collect_echoes(item, echoes)),
        Value::Object(object) => object.values().for_each(|item| collect_echoes(item, echoes)),
        Value::String(_) | Value::Number(_) if echoes.len() < MAX_ECHOES => {
            let text = json::text(value);
            if text.len() >= LEAST_ECHO_BYTES && !MASK.contains(&*text) {
                echoes.push(text.into_owned());
            }
        }
        _ => {}
    }
}

/// One pass over a value. Each method gives `None` for what needs no change, so that the usual
/// value is never copied.
#[derive(Clone, Copy)]
struct Walk<'a> {
    keys: &'a SecretKeys,
    detectors: Option<&'a Detectors>,
    sensitive: &'a [&'a str],
    echoes: &'a [String],
    wrappings: u8,
}

impl Walk<'_> {
    fn value(self, value: &Value) -> Option<Value> {
        match value {
            Value::Object(object) => self.object(object).map(Value::Object),
            Value::Array(items) => self.list(items).map(Value::Array),
            Value::String(text) => self.string(text).map(Value::String),
            Value::Number(_) if self.echoes.iter().any(|echo| *echo == json::text(value)) => {
                Some(MASK.into())
            }
            Value::Number(number) => self.detectors?.mask_number(number).map(Value::from),
            Value::Bool(_) | Value::Null => None,
        }
    }

    fn object(self, object: &Object) -> Option<Object> {
        let (mut shown, mut namesakes) = (None::<Object>, 1);
        for (index, (key, value)) in object.iter().enumerate() {
            let new_value = if self.is_secret(key) { Some(MASK.into()) } else { self.value(value) };
            let new_key = self.text(key);
            if shown.is_none() && (new_key.is_some() || new_value.is_some()) {
                shown = Some(object.iter().take(index).map(|(k, v)| (k.clone(), v.clone())).collect());
            }
            let Some(shown) = &mut shown else { continue };
            let name = new_key.as_ref().unwrap_or(key);
            let mut unique = name.clone();
            // Two keys may be equal once masked, and neither value must be lost.
            while shown.contains_key(&unique) {
                namesakes += 1;
                unique = format!("{name} {namesakes}");
            }
            shown.insert(unique, new_value.unwrap_or_else(|| value.clone()));
        }
        shown
    }

    fn list(self, items: &[Value]) -> Option<Vec<Value>> {
        let (first, changed) =
            items.iter().enumerate().find_map(|(index, item)| Some((index, self.value(item)?)))?;
        let later = items.iter().skip(first + 1).map(|item| self.value(item).unwrap_or_else(|| item.clone()));
        Some(items.iter().take(first).cloned().chain([changed]).chain(later).collect())
    }

    fn string(self, text: &str) -> Option<String> {
        let may_be_json = self.wrappings < MAX_WRAPPINGS && text.trim_start().starts_with(['{', '[']);
        let wrapped = may_be_json.then(|| serde_json::from_str(text).ok()).flatten();
        let inner = Self { wrappings: self.wrappings + 1, ..self };
        if let Some(value) = wrapped {
            return inner.value(&value).map(|shown| shown.to_string()).or_else(|| self.text(text));
        }
        let masked = members::mask(text, |key| self.is_secret(key));
        self.text(masked.as_deref().unwrap_or(text)).or(masked)
    }

    fn is_secret(self, key: &str) -> bool {
        self.keys.matches(key) || is_among(key, self.sensitive)
    }

    fn text(self, text: &str) -> Option<String> {
        let mut shown = self.detectors.and_then(|detectors| detectors.mask(text));
        for echo in self.echoes {
            let so_far = shown.as_deref().unwrap_or(text);
            if so_far.contains(echo) {
                shown = Some(so_far.replace(echo, MASK));
            }
        }
        shown
    }
}
