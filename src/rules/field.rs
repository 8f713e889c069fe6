//! Rules about one field of the step, or of the agent at registration.

use serde_json::{Value, json};

use super::pattern::{Anchor, Pattern};
use super::registry::{ParamKind, RuleSpec};
use super::{Check, Condition, Finding, Node, Undecided};
use crate::model::field::{Field, Tense};
use crate::model::json;

pub(super) fn rules() -> Vec<RuleSpec> {
    let on_a_field = |rule: RuleSpec| {
        let rule = rule.in_both_scopes().reads_its_fields_and(&[]);
        rule.required("field", ParamKind::Text, "The path to read.")
    };
    vec![
        on_a_field(RuleSpec::new(
            "field_not_empty",
            "The value is not null, blank text, `[]` or `{}`.",
            |p, c| Ok(Node::leaf(NotEmpty(c.field_param(p, "field", Tense::Intended)?))),
        ))
        .example(json!({"field": "meta.reason"})),
        on_a_field(RuleSpec::new(
            "field_in_list",
            "The value equals one of `values`.",
            |params, compiler| {
                let field = compiler.field_param(params, "field", Tense::Intended)?;
                let values = params
                    .each("values", |node, _| Ok(field.spelling_of(node.to_json())))?
                    .unwrap_or_default();
                if values.is_empty() {
                    compiler.warn(
                        params.position_of("values"),
                        "no value is in an empty list",
                        "list the allowed values",
                    );
                }
                Ok(Node::leaf(InList { field, values }))
            },
        ))
        .required("values", ParamKind::Other(json!({"type": "array"})), "The allowed values.")
        .example(json!({"field": "auth.scope", "values": ["read", "write"]})),
        on_a_field(RuleSpec::new(
            "field_matches_regex",
            "The pattern matches at the start of the value's text.",
            |p, c| {
                let field = c.field_param(p, "field", Tense::Intended)?;
                let pattern =
                    p.required("pattern", |node, _| c.pattern(node, Anchor::Start, field.as_str()))?;
                Ok(Node::leaf(MatchesPattern { field, pattern }))
            },
        ))
        .required("pattern", ParamKind::Text, "A pattern in the syntax of Python's `re`.")
        .example(json!({"field": "step_name", "pattern": "(read|list)_"})),
    ]
}

struct NotEmpty(Field);

fn is_filled(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::String(text) => !text.trim().is_empty(),
        Value::Array(items) => !items.is_empty(),
        Value::Object(members) => !members.is_empty(),
        Value::Bool(_) | Value::Number(_) => true,
    }
}

impl Condition for NotEmpty {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let outcomes = (is_filled(&check.value(&self.0)), check.is_negated());
        self.0.at_worst((check.step, Tense::Intended), outcomes, |value| Ok(is_filled(value)))
    }

    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        let state = if passed { "has a value" } else { "is missing or empty" };
        Finding::new(format!("`{}` {state}", self.0)).with("field", self.0.as_str())
    }
}

struct InList {
    field: Field,
    values: Vec<Value>,
}

impl Condition for InList {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(match check.agent_data {
            None => self.field.is_among_or(check.is_negated(), check.step, Tense::Intended, &self.values),
            Some(agent) => self.values.iter().any(|allowed| json::equal(self.field.of_agent(agent), allowed)),
        })
    }

    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        let is = if passed { "is" } else { "is not" };
        let values: Vec<_> = self.values.iter().take(40).map(Value::to_string).collect();
        Finding::new(format!("`{}` {is} one of {}", self.field, json::excerpt(&values.join(", "))))
            .with("field", self.field.as_str())
    }
}

struct MatchesPattern {
    field: Field,
    pattern: Pattern,
}

impl Condition for MatchesPattern {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let exact = check.matches(&self.pattern, &self.pattern.text_of(&check.value(&self.field)))?;
        // The prefilters cover only the text as it was sent, so run the pattern directly.
        let test = |value: &Value| self.pattern.is_match(&self.pattern.text_of(value));
        self.field.at_worst((check.step, Tense::Intended), (exact, check.is_negated()), test)
    }

    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        let (matches, key) =
            if passed { ("matches", "matched_pattern") } else { ("does not match", "pattern") };
        Finding::new(format!(
            "`{}` {matches} the pattern {}",
            self.field,
            json::excerpt(self.pattern.source())
        ))
        .with("field", self.field.as_str())
        .with(key, self.pattern.source())
    }
}
