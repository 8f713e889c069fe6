//! A JSON Schema of path policy files, for editors.

use serde_json::{Value, json};

use super::manifest::{Mode, PLATFORM_KEYS, scope_key};
use crate::model::{Dialect, Named, Object, PolicyScope, Severity};
use crate::rules::{RuleSpec, Rules};

pub(crate) fn of_path_policies(rules: &Rules) -> Value {
    let is_current = json!({"required": ["enforcement_point"], "not": {"required": ["scope"]}});
    let either = json!({"if": is_current, "then": reference("current_policy"), "else": reference("policy")});
    let policies = json!({"type": "array", "items": either});
    let manifest = json!({
        "$schema": {"type": "string"},
        "name": {"type": "string"},
        "description": {"type": "string"},
        "version": {"type": ["string", "number"]},
        "mode": mode(),
        "policies": policies,
    });
    let keys: Vec<_> = manifest.as_object().into_iter().flat_map(Object::keys).collect();
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Pathwarden path policies",
        "oneOf": [policies, reference("manifest")],
        "definitions": {
            "manifest": {
                "type": "object",
                "properties": manifest,
                "required": ["policies"],
                // Beside current policies alone, an unknown key is only a warning.
                "if": {"properties": {"policies": {"minItems": 1, "items": is_current}}},
                "else": {"propertyNames": {"enum": keys}},
            },
            "policy": policy(Dialect::Earlier),
            "condition": condition(rules, Dialect::Earlier),
            "current_policy": policy(Dialect::Current),
            "current_condition": condition(rules, Dialect::Current),
        },
    })
}

fn reference(definition: &str) -> Value {
    json!({"$ref": format!("#/definitions/{definition}")})
}

fn any_condition(dialect: Dialect) -> Value {
    reference(if dialect.is_earlier() { "condition" } else { "current_condition" })
}

fn policy(dialect: Dialect) -> Value {
    let mut properties = json!({
        "id": {"type": ["integer", "null"]},
        "name": {"type": "string", "minLength": 1},
        "description": {"type": ["string", "null"]},
        scope_key(dialect): {"enum": PolicyScope::names()},
        "rule_type": {},
        "params": {},
        "severity": {"enum": Severity::names(), "default": "medium"},
        "enabled": {"type": "boolean", "default": true},
        "mode": mode(),
        "agent_id": {"type": ["string", "null"]},
        "risk_classification": {"type": ["string", "null"]},
    });
    if let Some(properties) = properties.as_object_mut().filter(|_| dialect == Dialect::Current) {
        properties.extend(PLATFORM_KEYS.iter().map(|&key| (key.into(), json!({}))));
    }
    json!({
        "type": "object",
        "properties": properties,
        "required": ["name", scope_key(dialect)],
        "additionalProperties": false,
        "allOf": [any_condition(dialect)],
    })
}

fn condition(rules: &Rules, dialect: Dialect) -> Value {
    let rules = rules.in_dialect(dialect);
    let per_rule = rules.iter().map(|rule| {
        let needs_params = rule.params.iter().any(|param| param.required);
        json!({
            "if": {"properties": {"rule_type": {"const": rule.name}}, "required": ["rule_type"]},
            "then": {
                "description": rule.description,
                "properties": {"params": params(rule, dialect)},
                "required": if needs_params { json!(["params"]) } else { json!([]) },
            },
        })
    });
    json!({
        "type": "object",
        "properties": {"rule_type": {"enum": rules.iter().map(|rule| rule.name.as_str()).collect::<Vec<_>>()}},
        "required": ["rule_type"],
        "allOf": per_rule.collect::<Vec<_>>(),
    })
}

/// The current dialect takes null for an optional parameter, and ignores one that starts with `_`.
fn params(rule: &RuleSpec, dialect: Dialect) -> Value {
    let mut schema = rule.params_schema(&any_condition(dialect));
    if dialect.is_earlier() {
        return schema;
    }
    for param in rule.params.iter().filter(|param| !param.required) {
        if let Some(own) = schema.get_mut("properties").and_then(|all| all.get_mut(&param.name)) {
            *own = json!({"description": param.description, "anyOf": [own.take(), {"type": "null"}]});
        }
    }
    schema.as_object_mut().map(|schema| schema.insert("patternProperties".into(), json!({"^_": {}})));
    schema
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
