//! Reads the text of a tool that returns records as the JSON or YAML that it is.

use serde_json::Value;

use crate::document::{self, Shape};
use crate::model::{Behavior, json};

/// A longer text stays free text, which is the stricter reading. Its tree would take too much memory.
const MAX_BYTES: usize = 1 << 20;
/// What starts the parts of YAML that a parser drops: comments, anchors, tags, directives and merges.
const DROPPED_AFTER: [char; 5] = ['#', '&', '!', '%', '<'];

/// Whether the tool itself lays out its text, so that an outsider can fill a field and not make one.
pub(super) fn are_returned_by(step: &Behavior) -> bool {
    let kind = step.properties.as_ref().and_then(|properties| json::descend(properties, &["result", "kind"]));
    kind.is_some_and(|kind| kind == "records")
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
