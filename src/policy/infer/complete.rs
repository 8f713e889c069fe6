//! Adds guesses to the labels of a tool that an inventory lists with `infer`.

use serde_json::Value;

use super::action::Action;
use super::arguments::Arguments;
use super::{Known, guess, one_or_list};
use crate::model::{Behavior, Kind, Object, StepType, Verb, json};

/// The members of `target` that list things. A guess adds to them, since one that is missed goes unjudged.
const LISTS: [&str; 3] = ["ids", "path", "host"];

/// `call` with the labels that an inventory gave it, and with what its arguments show beyond those.
pub(crate) fn complete(call: &Behavior, kind: Option<Kind>, mut properties: Object) -> Behavior {
    let action = kind.and_then(|Kind { step_type, verb }| match (step_type, verb) {
        (StepType::Message, Some(Verb::Post)) => Some(Action::Send),
        (StepType::Exec, _) => Some(Action::Run),
        (_, verb) => verb.map(Action::Access),
    });
    let paths = items(json::descend(&properties, &["target", "path"]));
    let paths: Vec<_> = paths.into_iter().filter_map(Value::as_str).collect();
    let (guessed, labels) = guess(call, &Known { action, paths: &paths });

    if let Some(Value::Object(target)) = properties.get_mut("target") {
        for name in LISTS {
            let Some(listed) = target.get_mut(name) else { continue };
            let mut seen = std::collections::HashSet::new();
            let all =
                items(Some(&*listed)).into_iter().chain(items(json::descend(&labels, &["target", name])));
            let all: Vec<_> = all.filter(|item| seen.insert(item.to_string())).cloned().collect();
            *listed = if name == "ids" && !all.is_empty() { all.into() } else { one_or_list(all) };
        }
        target.retain(|_, value| !value.is_null());
    }
    json::fill(&mut properties, &labels);
    // With no code to judge, it may do anything.
    if guessed == Action::Run && !Arguments::of(call.input.as_ref()).has_code() {
        json::fill(&mut properties, &outside());
    }
    let Kind { step_type, verb } = kind.filter(|_| action == Some(guessed)).unwrap_or(guessed.kind());
    Behavior { step_type, verb, properties: Some(properties), ..call.clone() }
}

/// The labels of a call that reaches outside.
pub(crate) fn outside() -> Object {
    Object::from_iter([("target".into(), serde_json::json!({"trust": "external"}))])
}

/// The value, or the items of a list at any depth, without those that are empty.
fn items(value: Option<&Value>) -> Vec<&Value> {
    match value {
        Some(Value::Array(inner)) => inner.iter().flat_map(|item| items(Some(item))).collect(),
        _ => value.filter(|value| !value.is_null() && value.as_str() != Some("")).into_iter().collect(),
    }
}
