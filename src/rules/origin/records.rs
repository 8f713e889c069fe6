//! Reads the text of a tool that returns records as the JSON or YAML that it is.

use serde_json::Value;

use crate::document::{self, Shape};
use crate::model::names::{self, Words};
use crate::model::{Behavior, StepType, Verb, json};

/// A longer text stays free text, which is the stricter reading. Its tree would take too much memory.
const MAX_BYTES: usize = 1 << 20;
/// What starts the parts of YAML that a parser drops: comments, anchors, tags, directives and merges.
const DROPPED_AFTER: [char; 5] = ['#', '&', '!', '%', '<'];

/// What one author writes whole.
const DOCUMENTS: Words = Words(
    "file page webpage website site url document doc content text body blob attachment html markdown source raw \
     note article readme transcript log output resource clipboard object value diff doc instruction minute subtitle",
);
const LISTINGS: Words = Words("list search find query ls");
/// Singular words for many records, or for one that the tool lays out.
const COLLECTIONS: Words =
    Words("inbox history calendar feed thread timeline directory info information profile metadata");

/// What a service keeps as a record, and gives back as one from a read or a write.
const ENTITIES: Words = Words(
    "order invoice customer user account ticket issue event contact payment charge subscription product instance",
);

/// The arguments by which a tool is told where to find a document.
const PLACES: Words = Words("path file filename filepath url uri link href key");

/// Whether the tool itself lays out its text, so that an outsider can fill a field and not make one.
pub(super) fn are_returned_by(step: &Behavior, may_infer: bool) -> bool {
    match step.properties.as_ref().and_then(|properties| json::descend(properties, &["result", "kind"])) {
        Some(kind) => kind == "records",
        None => {
            may_infer
                && step.step_type == StepType::Resource
                && seems_to_return_records(step, step.verb == Some(Verb::Get))
        }
    }
}

/// Goes by the names of a tool and of its arguments. One that may hand on a document returns none.
pub(crate) fn seems_to_return_records(step: &Behavior, reads: bool) -> bool {
    let name = names::words(&step.step_name);
    let has = |words: &Words| name.iter().any(|word| words.has_noun(word));
    let is_plural = |word: &String| {
        word.len() > 3 && word.ends_with('s') && !word.ends_with("ss") && !word.ends_with("us")
    };
    let mut arguments = step.input.iter().flat_map(|input| input.keys()).flat_map(|key| names::words(key));
    let takes_place = arguments.any(|word| PLACES.has_noun(&word));
    // `list_files` names documents and does not hand them on, but `query_page` may.
    let lists_documents = name.iter().any(|word| word == "list" || word == "ls") || !takes_place;
    let names_records = name.last().is_some_and(|last| ENTITIES.has(last))
        || (reads && (has(&COLLECTIONS) || name.iter().any(is_plural)));
    match reads && has(&LISTINGS) {
        true => lists_documents,
        false => names_records && !takes_place && !has(&DOCUMENTS),
    }
}

/// The list or mapping that is all of `text`; `None` if any of the text would be lost.
pub(super) fn parse(text: &str) -> Option<Value> {
    let documents = (text.len() <= MAX_BYTES).then(|| document::parse_all("", text, MAX_BYTES).ok())??;
    let [only] = documents.as_slice() else { return None };
    let value = Some(only).filter(|node| !matches!(node.shape, Shape::Scalar { .. }))?.to_json();
    if !text.trim_start().starts_with(['{', '[']) && is_prose(text, &value) {
        return None;
    }
    let kept = value.to_string();
    DROPPED_AFTER
        .iter()
        .all(|&sign| text.matches(sign).count() <= kept.matches(sign).count())
        .then_some(value)
}

/// Whether text that is valid YAML is more likely sentences with colons in them, or a mail with its headers.
fn is_prose(text: &str, value: &Value) -> bool {
    let is_record = |value: &Value| {
        value.as_object().is_some_and(|members| {
            members.keys().all(|key| !key.contains(char::is_whitespace))
                && (members.len() > 1 || members.values().any(|only| only.is_array() || only.is_object()))
        })
    };
    match value {
        Value::Array(items) => {
            !items.iter().all(is_record) && items.iter().any(|item| item.is_object() || item.is_array())
        }
        _ => {
            !is_record(value)
                || text.split("\n\n").skip(1).any(|rest| rest.starts_with(char::is_alphanumeric))
        }
    }
}
