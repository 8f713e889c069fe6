//! JSON Schemas of openagentpolicy's files, for editors.

use serde_json::{Value, json};

use super::PolicyType;
use super::action::ActionType;
use super::conditions::Operator;
use super::config::{Compiler, DefaultAction, OnError, ProviderKind};
use crate::model::Named;
use crate::policy::Trigger;
use crate::policy::schema::{closed, document, mode};

pub(crate) fn schema() -> Value {
    let (text, object) = (json!({"type": "string"}), json!({"type": "object"}));
    let (policy, condition) =
        (json!({"$ref": "#/definitions/policy"}), json!({"$ref": "#/definitions/condition"}));
    let (policies, conditions) =
        (json!({"type": "array", "items": policy}), json!({"type": "array", "items": condition}));
    let leaf = json!({"field": text, "operator": {"enum": Operator::names()}, "value": {}, "case_sensitive": {"type": "boolean"}});
    let action = json!({"type": {"enum": ActionType::names()}, "message": text, "set": object, "target_tool": text, "args": object});
    let trigger = json!({"event": {"enum": Trigger::names()}, "tool_id": text, "agent_id": text});
    let hints = json!({"action": closed(action.clone(), &[]), "trigger": closed(trigger.clone(), &[]), "tool_id": text, "agent_id": text, "event": text});
    let keys = json!({
        "$schema": text,
        "id": {"type": ["string", "number"]},
        "name": text,
        "description": text,
        "enabled": {"type": "boolean", "default": true},
        "mode": mode(),
        "policy_type": {"enum": PolicyType::names()},
        "trigger": closed(trigger, &["event"]),
        "conditions": condition,
        "action": closed(action, &["type"]),
        "english": text,
        "hints": closed(hints, &[]),
        "source": {}, "validation": {}, "version": {}, "tags": {}, "metadata": {},
    });
    let wrapper = json!({"$schema": text, "name": text, "description": text, "version": {}, "mode": mode(), "policies": policies});
    let definitions = json!({
        "policy": {"allOf": [closed(keys, &["id"])], "anyOf": [{"required": ["trigger", "action"]}, {"required": ["english"]}]},
        "condition": {"anyOf": [
            closed(leaf, &["field", "operator"]),
            closed(json!({"all": conditions}), &["all"]),
            closed(json!({"any": conditions}), &["any"]),
            closed(json!({"not": condition}), &["not"]),
            conditions,
        ]},
    });
    document(
        "openagentpolicy policies",
        json!({"oneOf": [policy, policies, closed(wrapper, &["policies"])], "definitions": definitions}),
    )
}

/// What a model is asked to write: the parts of a policy that its sentence decides.
pub(crate) fn draft_schema() -> Value {
    let whole = schema();
    let part = |key| whole.pointer(&format!("/definitions/policy/allOf/0/properties/{key}"));
    let parts =
        json!({"trigger": part("trigger"), "conditions": part("conditions"), "action": part("action")});
    json!({
        "type": "object",
        "properties": parts,
        "required": ["trigger", "action"],
        "definitions": {"condition": whole.pointer("/definitions/condition")},
    })
}

pub(crate) fn config_schema() -> Value {
    let (text, flag) = (json!({"type": ["string", "null"]}), json!({"type": "boolean"}));
    let section = |properties| json!({"type": "object", "properties": properties});
    let provider = json!({"enum": ProviderKind::names()});
    let sections = json!({
        "runtime": section(json!({"default_agent_id": text})),
        "inventory": section(json!({"provider": provider, "path": text, "url": text})),
        "policies": section(json!({
            "provider": provider,
            "path": text,
            "url": text,
            "support_english": flag,
            "require_compiled": flag,
            "english_compiler": {"enum": Compiler::names()},
            "ai": section(json!({"model": text, "api_key_env": text, "base_url": text})),
        })),
        "compiler": section(json!({"enabled": flag})),
        "enforcement": section(json!({
            "default_action": {"enum": DefaultAction::names(), "default": "allow"},
            "on_policy_error": {"enum": OnError::names(), "default": "block"},
            "audit_enabled": flag,
            "fail_on_unresolved_fields": flag,
        })),
        "traces": section(json!({"enabled": flag, "store": section(json!({"path": text}))})),
        "privacy": {"type": "object"},
    });
    document("openagentpolicy configuration", section(sections))
}
