//! Guesses the labels of a tool call from its name and its arguments. In doubt a tool writes, and no guess lends trust.

mod action;
mod arguments;
pub(crate) mod builtin;
mod complete;
mod credentials;
mod hint;
mod shell;
mod words;

use std::sync::Arc;

use action::Action;
use arguments::Arguments;
pub(crate) use complete::{complete, outside};
pub(crate) use hint::{forget_hint, hint_at_write};
use serde_json::{Value, json};

use super::dispatch::Dispatch;
use super::{Classifier, LabelSource, Policies};
use crate::model::{Behavior, Kind, Object, Verb, json, names};
use crate::rules::seems_to_return_records;
use crate::rules::tool::hosts_in;

struct Inference;

/// Inference as a part of a policy set. It goes after the inventory, whose labels win.
pub(crate) fn policies(with_built_in: bool) -> Policies {
    let built_in = with_built_in.then(|| Arc::new(builtin::BuiltIn) as Arc<dyn Classifier>);
    let classifiers = built_in.into_iter().chain([Arc::new(Inference) as _]).collect();
    Policies { classifiers, ..Policies::default() }
}

/// The call as a built-in inventory labels it, if one lists it.
pub(crate) fn built_in_labels(step: &Behavior) -> Option<Behavior> {
    builtin::BuiltIn.classify(step)
}

fn one_or_list(mut values: Vec<Value>) -> Value {
    if values.len() > 1 { values.into() } else { values.pop().unwrap_or_default() }
}

impl Classifier for Inference {
    fn classify(&self, step: &Behavior) -> Option<Behavior> {
        Some(label(step))
    }

    fn dispatch(&self, step: &Behavior) -> Option<Dispatch> {
        Dispatch::guess(step)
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

/// The call with every label guessed.
pub(crate) fn label(step: &Behavior) -> Behavior {
    let (action, labels) = guess(step, &Known::default());
    let Kind { step_type, verb } = action.kind();
    let mut labelled = Behavior { step_type, verb, ..step.clone() };
    // What the caller has said stands.
    json::fill(labelled.properties.get_or_insert_default(), &labels);
    labelled
}

/// What an inventory has said of a call.
#[derive(Default)]
struct Known<'a> {
    action: Option<Action>,
    paths: &'a [&'a str],
}

fn guess(step: &Behavior, known: &Known<'_>) -> (Action, Object) {
    let name = names::words(&step.step_name);
    let arguments = Arguments::of(step.input.as_ref());
    let (command, mut paths) = (arguments.command(&name), arguments.paths());
    paths.extend(known.paths.iter().map(|&path| std::borrow::Cow::from(path)));
    let action = match known.action {
        _ if command.is_some() => Action::Run,
        Some(listed) => listed.or_shown_by(&arguments),
        None => Action::of(&step.step_name, &arguments),
    };
    let action = if action == Action::Access(Verb::Get) && hint::says_write(step) {
        Action::Access(Verb::Post)
    } else {
        action
    };
    let reads = action == Action::Access(Verb::Get);
    let has = |words: &names::Words| name.iter().any(|word| words.has_noun(word));
    let mut links = arguments.links();
    links.extend(arguments.links_in_requests().filter(|_| reads && !has(&names::Words("search"))));
    let hosts = links.iter().flat_map(|link| hosts_in(&Value::from(*link)).unwrap_or_default());
    let ids = match action {
        _ if reads => links.iter().map(|&link| link.into()).collect(),
        _ => arguments.targets(&name, action == Action::Access(Verb::Delete)),
    };
    let line = command.as_ref().map(json::text).unwrap_or_default();
    let names_others = ids.iter().any(|id| !paths.iter().any(|path| id == path.as_ref()));
    let is_outside = match action {
        _ if !links.is_empty() => true,
        Action::Send => true,
        Action::Run => shell::reaches_outside(&line),
        Action::Access(Verb::Get) => false,
        // A write that names no file may go anywhere.
        Action::Access(_) => {
            names_others || has(&words::OUTWARD) || (paths.is_empty() && !has(&words::INWARD))
        }
    };
    let names_secret = has(&names::Words("secret credential password"))
        || (has(&names::Words("key token")) && has(&names::Words("api access auth private")));
    let is_secret = paths.iter().any(|path| credentials::are_in(path))
        || shell::reads_credentials(&line)
        || (reads && names_secret && !has(&names::Words("list search scanning policy usage")));
    // A command's directory is not a file that it changes.
    paths.retain(|path| action != Action::Run || credentials::are_in(path));
    let returns_records = action != Action::Run && links.is_empty() && seems_to_return_records(step, reads);
    let labels = json!({
        "target": {
            "ids": (!ids.is_empty()).then_some(ids),
            "host": one_or_list(hosts.map(Value::from).collect()),
            "path": one_or_list(paths.iter().map(|path| path.as_ref().into()).collect()),
            "trust": is_outside.then_some("external"),
        },
        "exec": {"command": command},
        "data": {"classification": is_secret.then_some("secret")},
        "result": {"kind": returns_records.then_some("records")},
    });
    (action, without_nulls(labels))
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
