//! A step's labels are its type and its properties. This says where they came from.

use serde_json::Value;

use crate::model::json::{self, excerpt};
use crate::model::{Behavior, Event, Object, StepType, named};

/// The most labels that are traced for one step.
const MAX_ORIGINS: usize = 64;

named! {
    pub(crate) enum LabelSource as "source of a label" {
        Inventory = "inventory",
        BuiltIn = "built_in",
        Guess = "guess",
        Caller = "caller",
    }
}

/// A step before and after a classifier labelled it.
#[derive(Clone, Copy)]
pub(crate) struct Labelling<'a> {
    pub sent: &'a Behavior,
    pub labelled: &'a Behavior,
    pub source: LabelSource,
}

impl<'a> Labelling<'a> {
    /// `classified` is what [`super::PolicySet::classify_with_source`] made of `sent`.
    pub fn of(sent: &'a Behavior, classified: Option<&'a (Box<Behavior>, LabelSource)>) -> Option<Self> {
        classified.map(|(labelled, source)| Self { sent, labelled, source: *source })
    }

    /// `None` for a property that a Record took over from its hold.
    fn source_of(self, path: &[&str], value: &Value) -> Option<LabelSource> {
        let is_in = |step: &Behavior| {
            step.properties.as_ref().and_then(|properties| json::descend(properties, path)) == Some(value)
        };
        if is_in(self.sent) { Some(LabelSource::Caller) } else { is_in(self.labelled).then_some(self.source) }
    }
}

/// `step_type`, `verb` and the dotted path of each property that `step` has, in order of their sources.
pub(crate) fn origins(step: &Behavior, labelling: Option<Labelling<'_>>) -> Vec<(String, LabelSource)> {
    let of_kind = labelling.map_or(LabelSource::Caller, |labelling| labelling.source);
    let kind = [("step_type", step.step_type != StepType::Unknown), ("verb", step.written_verb().is_some())];
    let mut all: Vec<_> =
        kind.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| (name.to_string(), of_kind)).collect();
    let mut note = |path: &[&str], value: &Value| {
        let source = labelling.map_or(Some(LabelSource::Caller), |own| own.source_of(path, value));
        // The caller's many properties must not crowd out the few that it did not send.
        let room = if source == Some(LabelSource::Caller) { MAX_ORIGINS / 2 } else { MAX_ORIGINS };
        if let Some(source) = source.filter(|_| all.len() < room) {
            let segments: Vec<_> = path.iter().map(|segment| excerpt(segment)).collect();
            all.push((excerpt(&segments.join(".")).into_owned(), source));
        }
    };
    step.properties.iter().for_each(|properties| each_leaf(properties, &mut Vec::new(), &mut note));
    all.sort_by_key(|(_, source)| *source as u8);
    all
}

fn each_leaf<'a>(object: &'a Object, path: &mut Vec<&'a str>, visit: &mut impl FnMut(&[&str], &Value)) {
    for (key, value) in object {
        path.push(key);
        match value {
            Value::Object(inner) => each_leaf(inner, path, visit),
            Value::Null => {}
            _ => visit(path, value),
        }
        path.pop();
    }
}

/// Whether `step` is a tool call with no type and no property. A lone `target.domain` does not count: the
/// Envoy front gives it to every call, and it says nothing of the tool.
pub(crate) fn is_bare_call(step: &Behavior) -> bool {
    if step.step_type != StepType::Unknown || step.tool_event() != Some(Event::ToolCall) {
        return false;
    }
    let mut is_bare = true;
    if let Some(properties) = &step.properties {
        each_leaf(properties, &mut Vec::new(), &mut |path, _| is_bare &= path == ["target", "domain"]);
    }
    is_bare
}

/// Whether the dotted path `inner` is `outer`, or lies inside it. Every path lies inside the empty one.
pub(crate) fn is_prefix(outer: &str, inner: &str) -> bool {
    outer.is_empty() || inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// Whether either dotted path lies inside the other.
pub(crate) fn overlap(one: &str, other: &str) -> bool {
    is_prefix(one, other) || is_prefix(other, one)
}
