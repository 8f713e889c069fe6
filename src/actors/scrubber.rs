//! Redacts a step on its way to a sink or the audit log, off the deciding path.

mod presidio;

use std::borrow::Cow;
use std::sync::Arc;

pub(crate) use presidio::Presidio;
use serde_json::Value;

use crate::model::{Behavior, Object};
use crate::policy::PolicySet;
use crate::privacy::{MASK, Part, Redactor};

#[derive(Default)]
pub(crate) struct Scrubber {
    pub redactor: Arc<Redactor>,
    /// Sees only what the redactor has left.
    pub analyzer: Option<Presidio>,
}

impl Scrubber {
    /// The arguments that the inventory marks as sensitive, to carry along with a queued step.
    pub fn sensitive_arguments(set: &PolicySet, tool: &str) -> Vec<String> {
        set.sensitive_arguments(tool).map(String::from).collect()
    }

    /// `step` as it may leave the service. This may wait for an analyzer.
    pub async fn step(&self, mut step: Behavior, sensitive: &[String]) -> Behavior {
        let sensitive: Vec<_> = sensitive.iter().map(String::as_str).collect();
        self.redactor.redact_step(&mut step, &sensitive);
        self.analyze(Part::all_of(&mut step).collect()).await;
        step
    }

    /// As [`Self::step`], for JSON that is no part of one.
    pub async fn object(&self, mut object: Object, part: Part) -> Object {
        if let Cow::Owned(shown) = self.redactor.redact(&object, part, &[]) {
            object = shown;
        }
        self.analyze(vec![(&mut object, part)]).await;
        object
    }

    async fn analyze(&self, parts: Vec<(&mut Object, Part)>) {
        let Some(analyzer) = &self.analyzer else { return };
        let mut texts = Vec::new();
        for (object, _) in parts.into_iter().filter(|(_, part)| self.redactor.scans(*part)) {
            object.values_mut().for_each(|value| collect_texts(value, &mut texts));
        }
        analyzer.mask(&mut texts).await;
    }
}

fn collect_texts<'a>(value: &'a mut Value, texts: &mut Vec<&'a mut String>) {
    match value {
        Value::String(text) => texts.extend((text != MASK && !text.trim().is_empty()).then_some(text)),
        Value::Array(items) => items.iter_mut().for_each(|item| collect_texts(item, texts)),
        Value::Object(object) => object.values_mut().for_each(|item| collect_texts(item, texts)),
        _ => {}
    }
}
