//! A JSON Schema of Kvlar files, for editors.

use serde_json::{Value, json};

use super::matching::Operator;
use super::{Fallback, Outcome};
use crate::model::Named;
use crate::policy::schema::{closed, document, mode};

pub(crate) fn schema() -> Value {
    let text = json!({"type": "string"});
    let texts = json!({"type": ["array", "string"], "items": text});
    let condition = closed(
        json!({"field": text, "operator": {"enum": Operator::names()}, "value": {}}),
        &["field", "operator"],
    );
    let match_on = json!({
        "resources": texts,
        "agent_ids": texts,
        "action_types": texts,
        "parameters": {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}},
        "conditions": {"type": "array", "items": condition},
    });
    let rule = json!({
        "id": {"type": ["string", "number"]},
        "description": text,
        "mode": mode(),
        "match_on": closed(match_on, &[]),
        "effect": closed(json!({"type": {"enum": Outcome::names()}, "reason": text}), &["type"]),
    });
    let file = json!({
        "$schema": text,
        "name": text,
        "description": text,
        "version": {"type": ["string", "number"]},
        "mode": mode(),
        "extends": texts,
        "default_outcome": {"enum": Fallback::names(), "default": "deny"},
        "rules": {"type": "array", "items": closed(rule, &["id", "effect"])},
    });
    document("Kvlar policy", closed(file, &[]))
}
