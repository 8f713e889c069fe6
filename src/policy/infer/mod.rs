//! Guesses the labels of a tool call from its name and its arguments. In doubt a tool writes, and no guess lends trust.

mod action;
mod arguments;
mod credentials;
mod words;

use std::sync::Arc;

use action::Action;
use arguments::Arguments;
use serde_json::{Value, json};

use super::{Classifier, LabelSource, Policies};
use crate::model::{Behavior, Object, StepType, Verb, json, names};
use crate::rules::seems_to_return_records;
use crate::rules::tool::hosts_in;

struct Inference;

/// Inference as a part of a policy set. It goes after the inventory, whose labels win.
pub(crate) fn policies() -> Policies {
    Policies { classifiers: vec![Arc::new(Inference)], ..Policies::default() }
}

fn one_or_list(mut values: Vec<Value>) -> Value {
    if values.len() > 1 { values.into() } else { values.pop().unwrap_or_default() }
}

impl Classifier for Inference {
    fn classify(&self, step: &Behavior) -> Option<Behavior> {
        let name = names::words(&step.step_name);
        let arguments = Arguments::of(step.input.as_ref());
        let (command, paths) = (arguments.command(&name), arguments.paths());
        let action = if command.is_some() { Action::Run } else { Action::of(&name, &arguments) };
        let reads = action == Action::Access(Verb::Get);
        let links = arguments.links();
        let hosts = links.iter().flat_map(|link| hosts_in(&Value::from(*link)).unwrap_or_default());
        // A write that names no file may go anywhere. Whether a command reaches outside depends on the command.
        let is_outside = !links.is_empty()
            || action == Action::Send
            || (!reads && action != Action::Run && paths.is_empty());
        let ids =
            if reads { links.iter().map(|&link| link.into()).collect() } else { arguments.targets(&name) };
        let returns_records = reads && links.is_empty() && seems_to_return_records(step);
        let labels = json!({
            "target": {
                "ids": (!ids.is_empty()).then_some(ids),
                "host": one_or_list(hosts.map(Value::from).collect()),
                "path": one_or_list(paths.iter().map(|path| path.as_ref().into()).collect()),
                "trust": is_outside.then_some("external"),
            },
            "exec": {"command": command},
            "data": {"classification": paths.iter().any(|path| credentials::are_in(path)).then_some("secret")},
            "result": {"kind": returns_records.then_some("records")},
        });

        let mut labelled = step.clone();
        (labelled.step_type, labelled.verb) = match action {
            Action::Access(verb) => (StepType::Resource, Some(verb)),
            Action::Send => (StepType::Message, Some(Verb::Post)),
            Action::Run => (StepType::Exec, None),
        };
        // What the caller has said stands.
        json::fill(labelled.properties.get_or_insert_default(), &without_nulls(labels));
        Some(labelled)
    }

    fn sensitive_arguments(&self, _tool: &str) -> &[String] {
        &[]
    }

    fn source(&self) -> LabelSource {
        LabelSource::Guess
    }

    fn version(&self) -> &str {
        concat!("inferred by ", env!("CARGO_PKG_VERSION"))
    }
}

/// The groups of labels that have a value.
fn without_nulls(labels: Value) -> Object {
    let Value::Object(mut groups) = labels else { return Object::new() };
    groups.retain(|_, group| {
        group.as_object_mut().is_some_and(|members| {
            members.retain(|_, value| !value.is_null());
            !members.is_empty()
        })
    });
    groups
}
