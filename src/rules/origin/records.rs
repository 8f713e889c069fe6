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
     note article readme transcript log output resource clipboard object value diff",
);
const LISTINGS: Words = Words("list search find query ls");
/// Singular words for many records, or for one that the tool lays out.
const COLLECTIONS: Words =
    Words("inbox history calendar feed thread timeline directory info information profile metadata");

/// The arguments by which a tool is told where to find a document.
const PLACES: Words = Words("path file filename filepath url uri link href key");

/// Whether the tool itself lays out its text, so that an outsider can fill a field and not make one.
pub(super) fn are_returned_by(step: &Behavior, may_infer: bool) -> bool {
    match step.properties.as_ref().and_then(|properties| json::descend(properties, &["result", "kind"])) {
        Some(kind) => kind == "records",
        None => {
            may_infer
                && (step.step_type, step.verb) == (StepType::Resource, Some(Verb::Get))
                && seems_to_return_records(step)
        }
    }
}

/// Goes by the names of a tool that reads, and of its arguments. One that may hand on a document returns none.
pub(crate) fn seems_to_return_records(step: &Behavior) -> bool {
    let name = names::words(&step.step_name);
    let has = |words: &Words| name.iter().any(|word| words.has_noun(word));
    let is_plural = |word: &String| {
        word.len() > 3 && word.ends_with('s') && !word.ends_with("ss") && !word.ends_with("us")
    };
    let mut arguments = step.input.iter().flat_map(|input| input.keys()).flat_map(|key| names::words(key));
    let takes_place = arguments.any(|word| PLACES.has_noun(&word));
    // `list_files` names documents and does not hand them on, but `query_page` may.
    let lists_documents = name.iter().any(|word| word == "list" || word == "ls") || !takes_place;
    match has(&LISTINGS) {
        true => lists_documents,
        false => !takes_place && !has(&DOCUMENTS) && (has(&COLLECTIONS) || name.iter().any(is_plural)),
    }
}

/// The list or mapping that is all of `text`; `None` if any of the text would be lost.
pub(super) fn parse(text: &str) -> Option<Value> {
    let documents = (text.len() <= MAX_BYTES).then(|| document::parse_all("", text, MAX_BYTES).ok())??;
    let [only] = documents.as_slice() else { return None };
    let value = Some(only).filter(|node| !matches!(node.shape, Shape::Scalar { .. }))?.to_json();
    let kept = value.to_string();
    DROPPED_AFTER
        .iter()
        .all(|&sign| text.matches(sign).count() <= kept.matches(sign).count())
        .then_some(value)
}
