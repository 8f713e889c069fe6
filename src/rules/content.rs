//! The rule that searches a step's arguments.

use serde_json::json;

use super::pattern::{Anchor, Pattern};
use super::registry::{ParamKind, RuleSpec};
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::{Named, json};
use crate::privacy::{Detectors, Entity};

pub(super) fn rules() -> Vec<RuleSpec> {
    let entities = json!({"type": "array", "items": {"enum": Entity::names()}});
    vec![
        RuleSpec::new("pii_in_request", "No pattern or entity is found in the values of `input`.", compile)
            .reads_its_fields_and(&["input"])
            .optional("patterns", ParamKind::Texts, "Patterns in the syntax of Python's `re`.")
            .optional(
                "entities",
                ParamKind::Other(entities),
                "Built-in detectors. Give these, patterns or both.",
            )
            .example(json!({"patterns": [r"\b\d{3}-\d{2}-\d{4}\b"]})),
    ]
}

fn compile(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let patterns = params.each("patterns", |node, _| compiler.pattern(node, Anchor::Anywhere, ".input"))?;
    let entities = params.each("entities", document::Node::word)?.unwrap_or_default();
    let fault = if patterns.is_some() { "must not be empty" } else { "is missing" };
    let patterns = patterns.unwrap_or_default();
    if patterns.is_empty() && entities.is_empty() {
        return Err(Problem::new(params.position_of("patterns"), format!("`patterns` {fault}"))
            .help("give `patterns`, `entities` or both"));
    }
    Ok(Node::leaf(NoPersonalData { patterns, detectors: Detectors(entities) }))
}

struct NoPersonalData {
    patterns: Vec<Pattern>,
    detectors: Detectors,
}

/// `None` under `not`, where a match lets the step pass, so that only the arguments as sent count.
fn parsed_text<'a>(check: &'a Check<'_>) -> Result<Option<&'a str>, Undecided> {
    Ok(if check.is_negated() { None } else { check.parsed_input_text()? })
}

impl NoPersonalData {
    fn first_match(&self, check: &Check<'_>) -> Result<Option<&Pattern>, Undecided> {
        let parsed = parsed_text(check)?;
        for pattern in &self.patterns {
            if check.matches_input(pattern)? || parsed.map_or(Ok(false), |text| pattern.is_match(text))? {
                return Ok(Some(pattern));
            }
        }
        Ok(None)
    }

    /// Unlike a pattern, a detector also reads the names of the arguments.
    fn first_entity(&self, check: &Check<'_>) -> Option<Entity> {
        if self.detectors.0.is_empty() {
            return None;
        }
        let names = check.step.input.iter().flat_map(|input| input.keys()).map(String::as_str);
        // `first_match` reports a text that cannot be parsed.
        let parsed = parsed_text(check).ok().flatten();
        let mut texts = std::iter::once(check.input_text()).chain(parsed).chain(names);
        texts.find_map(|text| self.detectors.find(text).first().map(|(entity, _)| *entity))
    }
}

impl Condition for NoPersonalData {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(self.first_entity(check).is_none() && self.first_match(check)?.is_none())
    }

    fn describe(&self, check: &Check<'_>, _passed: bool) -> Finding {
        if let Some(entity) = self.first_entity(check) {
            return Finding::new(format!("the input holds personal data: {entity}"))
                .with("matched_entity", entity.name());
        }
        match self.first_match(check) {
            Ok(Some(pattern)) => {
                Finding::new(format!("the input holds text that matches {}", json::excerpt(pattern.source())))
                    .with("matched_pattern", pattern.source())
            }
            _ if self.patterns.is_empty() => Finding::new("no entity is found in the input"),
            _ => Finding::new("no pattern is found in the input"),
        }
    }
}
