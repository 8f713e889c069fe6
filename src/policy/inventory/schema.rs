//! A JSON Schema of inventories, for editors.

use serde_json::{Value, json};

use super::property::Take;
use crate::model::{Named, StepType, Verb};
use crate::policy::schema::{closed, document};

pub(crate) fn schema() -> Value {
    let text = json!({"type": "string"});
    let texts = json!({"type": ["array", "string"], "items": text});
    let step_types: Vec<_> = StepType::ALL.iter().filter(|own| own.scope() == "step").collect();
    let label = closed(json!({"value": {}, "glob": texts, "regex": text, "outside": texts}), &["value"]);
    let taken = json!({
        "argument": texts,
        "take": {"enum": Take::names(), "default": "value"},
        "labels": {"type": "array", "items": label},
        "otherwise": {},
    });
    let property = json!({
        "if": {"type": "object", "required": ["argument"]},
        "then": closed(taken, &["argument"]),
        "else": {"additionalProperties": {"$ref": "#/definitions/property"}},
    });
    let argument = json!({
        "type": ["object", "string", "null"],
        "properties": {
            "type": text,
            "description": text,
            "aliases": texts,
            "allowed_values": {"type": "array"},
            "sensitive": {"type": "boolean"},
        },
    });
    let agent = json!({"properties": {"id": text, "name": text, "aliases": texts}, "required": ["id"]});
    let tool = json!({
        "properties": {
            "id": text,
            "name": text,
            "description": text,
            "aliases": texts,
            "risk_level": text,
            "side_effect": {"type": "boolean"},
            "arguments": {"type": "object", "additionalProperties": argument},
            "step_type": {"enum": step_types},
            "verb": {"enum": Verb::names()},
            "infer": {"type": "boolean"},
            "dispatches": closed(json!({"tool": text, "arguments": text}), &["tool", "arguments"]),
            "digest": {"type": "string", "pattern": "^sha256:[0-9a-fA-F]{64}$"},
            "properties": {"type": "object", "additionalProperties": {"$ref": "#/definitions/property"}},
        },
        "required": ["id"],
    });
    let properties =
        json!({"agents": {"type": "array", "items": agent}, "tools": {"type": "array", "items": tool}});
    document(
        "Inventory",
        json!({"type": "object", "properties": properties, "definitions": {"property": property}}),
    )
}
