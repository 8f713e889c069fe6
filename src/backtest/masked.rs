//! Which of a logged call's values redaction has masked.

use serde_json::Value;

use crate::model::{Behavior, Object};
use crate::policy::labels::{is_prefix, overlap};
use crate::privacy::MASK;

/// Dotted paths, written as in [`crate::rules::Node::reads`].
#[derive(Clone, Default)]
pub(super) struct Masked(Vec<String>);

fn has_mask(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains(MASK),
        Value::Array(items) => items.iter().any(has_mask),
        Value::Object(object) => object.iter().any(|(key, value)| key.contains(MASK) || has_mask(value)),
        _ => false,
    }
}

/// Whether `actual` could be the value that `logged` was before it was masked.
pub(super) fn may_equal(logged: &Value, actual: &Value) -> bool {
    match (logged, actual) {
        (Value::Object(logged), Value::Object(actual)) if !logged.keys().any(|key| key.contains(MASK)) => {
            logged.len() == actual.len()
                && logged.iter().all(|(key, value)| actual.get(key).is_some_and(|own| may_equal(value, own)))
        }
        _ => has_mask(logged) || has_mask(actual) || crate::model::json::equal(logged, actual),
    }
}

impl Masked {
    pub fn add(&mut self, path: impl Into<String>) {
        self.0.push(path.into());
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first of these that lies inside, or around, one of the paths that a rule `reads`.
    pub fn overlap(&self, reads: &[String]) -> Option<&str> {
        let overlaps = |own: &&String| reads.iter().any(|other| overlap(own, other));
        self.0.iter().find(overlaps).map(String::as_str)
    }

    pub fn any_within(&self, root: &str) -> bool {
        self.0.iter().any(|path| is_prefix(root, path))
    }

    pub fn in_step(step: &Behavior) -> Self {
        let mut masked = Self::default();
        step.parts().into_iter().for_each(|(root, part)| masked.add_from(root, part));
        masked
    }

    pub fn add_from(&mut self, root: &str, object: Option<&Object>) {
        for (key, value) in object.into_iter().flatten() {
            match value {
                _ if key.contains(MASK) => self.add(root),
                _ if !has_mask(value) => {}
                Value::Object(inner) => self.add_from(&format!("{root}.{key}"), Some(inner)),
                _ => self.add(format!("{root}.{key}")),
            }
        }
    }
}
