//! A JSON Schema of path policy files, for editors.

use serde_json::{Value, json};

use super::manifest::Mode;
use crate::model::{Named, PolicyScope, Severity};
use crate::rules::Rules;

pub(crate) fn of_path_policies(rules: &Rules) -> Value {
    let nested = json!({"$ref": "#/definitions/condition"});
    let per_rule = rules.iter().map(|rule| {
        let needs_params = rule.params.iter().any(|param| param.required);
        json!({
            "if": {"properties": {"rule_type": {"const": rule.name}}, "required": ["rule_type"]},
            "then": {
                "description": rule.description,
                "properties": {"params": rule.params_schema(&nested)},
                "required": if needs_params { json!(["params"]) } else { json!([]) },
            },
        })
    });
    let policies = json!({"type": "array", "items": {"$ref": "#/definitions/policy"}});
    let mode = mode();
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Pathwarden path policies",
        "oneOf": [policies, {"$ref": "#/definitions/manifest"}],
        "definitions": {
            "manifest": {
                "type": "object",
                "properties": {
                    "$schema": {"type": "string"},
                    "name": {"type": "string"},
                    "description": {"type": "string"},
                    "version": {"type": ["string", "number"]},
                    "mode": mode,
                    "policies": policies,
                },
                "required": ["policies"],
                "additionalProperties": false,
            },
            "policy": {
                "type": "object",
                "properties": {
                    "id": {"type": ["integer", "null"]},
                    "name": {"type": "string", "minLength": 1},
                    "description": {"type": ["string", "null"]},
                    "scope": {"enum": PolicyScope::names()},
                    "rule_type": {},
                    "params": {},
                    "severity": {"enum": Severity::names(), "default": "medium"},
                    "enabled": {"type": "boolean", "default": true},
                    "mode": mode,
                    "agent_id": {"type": ["string", "null"]},
                    "risk_classification": {"type": ["string", "null"]},
                },
                "required": ["name", "scope"],
                "additionalProperties": false,
                "allOf": [nested],
            },
            "condition": {
                "type": "object",
                "properties": {"rule_type": {"enum": rules.iter().map(|rule| rule.name.as_str()).collect::<Vec<_>>()}},
                "required": ["rule_type"],
                "allOf": per_rule.collect::<Vec<_>>(),
            },
        },
    })
}

/// `schema` as a document of its own.
pub(super) fn document(title: &str, schema: Value) -> Value {
    let mut whole = json!({"$schema": "http://json-schema.org/draft-07/schema#", "title": title});
    if let (Value::Object(whole), Value::Object(schema)) = (&mut whole, schema) {
        whole.extend(schema);
    }
    whole
}

/// An object with no keys but these.
pub(super) fn closed(properties: Value, required: &[&str]) -> Value {
    json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false})
}

pub(super) fn mode() -> Value {
    json!({"enum": Mode::names(), "default": "enforce"})
}
