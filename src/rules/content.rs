//! The rule that searches a step's arguments.

use serde_json::json;

use super::compiler::non_empty;
use super::pattern::{Anchor, Pattern};
use super::registry::{ParamKind, RuleSpec};
use super::{Check, Condition, Finding, Node, Undecided};
use crate::model::json;

pub(super) fn rules() -> Vec<RuleSpec> {
    vec![
        RuleSpec::new(
            "pii_in_request",
            "No pattern is found in the values of `input`.",
            |params, compiler| {
                let patterns =
                    params.each("patterns", |node, _| compiler.pattern(node, Anchor::Anywhere, ".input"))?;
                Ok(Node::leaf(NoPersonalData(non_empty(patterns.unwrap_or_default(), params, "patterns")?)))
            },
        )
        .required("patterns", ParamKind::Texts, "Patterns in the syntax of Python's `re`.")
        .example(json!({"patterns": [r"\b\d{3}-\d{2}-\d{4}\b"]})),
    ]
}

struct NoPersonalData(Vec<Pattern>);

impl NoPersonalData {
    fn first_match(&self, check: &Check<'_>) -> Result<Option<&Pattern>, Undecided> {
        for pattern in &self.0 {
            if check.matches(pattern, check.input_text())? {
                return Ok(Some(pattern));
            }
        }
        Ok(None)
    }
}

impl Condition for NoPersonalData {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(self.first_match(check)?.is_none())
    }

    fn describe(&self, check: &Check<'_>, _passed: bool) -> Finding {
        match self.first_match(check) {
            Ok(Some(pattern)) => {
                Finding::new(format!("the input holds text that matches {}", json::excerpt(pattern.source())))
                    .with("matched_pattern", pattern.source())
            }
            _ => Finding::new("no pattern is found in the input"),
        }
    }
}
