//! Which values a policy reads, and which ones redaction has masked.
//!
//! Both are dotted paths from `input`, `output`, `properties`, `meta`, `agent_data` or `context`.
//! The empty path is all of them.

use serde_json::Value;

use crate::model::field::{Field, Root};
use crate::model::{Behavior, Object, PolicyScope};
use crate::policy::{Effect, Policy, ToolRule};
use crate::privacy::MASK;

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Paths(Vec<String>);

fn holds(outer: &str, inner: &str) -> bool {
    outer.is_empty() || inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

fn has_mask(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains(MASK),
        Value::Array(items) => items.iter().any(has_mask),
        Value::Object(object) => object.iter().any(|(key, value)| key.contains(MASK) || has_mask(value)),
        _ => false,
    }
}

/// Whether `actual` could be the value that `logged` was before it was masked.
pub(super) fn may_equal(logged: &Value, actual: &Value) -> bool {
    match (logged, actual) {
        (Value::Object(logged), Value::Object(actual)) if !logged.keys().any(|key| key.contains(MASK)) => {
            logged.len() == actual.len()
                && logged.iter().all(|(key, value)| actual.get(key).is_some_and(|own| may_equal(value, own)))
        }
        _ => has_mask(logged) || has_mask(actual) || crate::model::json::equal(logged, actual),
    }
}

impl Paths {
    pub fn add(&mut self, path: impl Into<String>) {
        self.0.push(path.into());
    }

    /// The first of these that lies inside, or around, one of `others`.
    pub fn meeting(&self, others: &Self) -> Option<&str> {
        let meets = |own: &&String| others.0.iter().any(|other| holds(own, other) || holds(other, own));
        self.0.iter().find(meets).map(String::as_str)
    }

    pub fn any_within(&self, root: &str) -> bool {
        self.0.iter().any(|path| holds(root, path))
    }

    pub fn masked_in(step: &Behavior) -> Self {
        let mut masked = Self::default();
        step.parts().into_iter().for_each(|(root, part)| masked.add_masked(root, part));
        masked
    }

    pub fn add_masked(&mut self, root: &str, object: Option<&Object>) {
        for (key, value) in object.into_iter().flatten() {
            match value {
                _ if key.contains(MASK) => self.add(root),
                _ if !has_mask(value) => {}
                Value::Object(inner) => self.add_masked(&format!("{root}.{key}"), Some(inner)),
                _ => self.add(format!("{root}.{key}")),
            }
        }
    }

    pub fn read_by(policy: &Policy) -> Self {
        let mut paths = Self::default();
        paths.add_rule(policy.scope, &policy.listing.rule_type, &policy.listing.params);
        paths
    }

    fn add_rule(&mut self, scope: PolicyScope, rule: &str, params: &Object) {
        let mut fields = Vec::new();
        match rule {
            "all_of" | "any_of" | "not" => {
                let listed = params.get("conditions").and_then(Value::as_array).into_iter().flatten();
                for nested in listed.chain(params.get("condition")) {
                    let rule = nested.get("rule_type").and_then(Value::as_str).unwrap_or_default();
                    self.add_rule(
                        scope,
                        rule,
                        nested.get("params").and_then(Value::as_object).unwrap_or(&Object::new()),
                    );
                }
                return;
            }
            "pii_in_request" => self.add("input"),
            "domain_allowlist" => fields.extend(["target.host", "target.domain", "target.url"]),
            "path_within_root" if !params.contains_key("field") => fields.push("target.host"),
            "step_requires_gate" => fields.extend(["guard.result", "guard.check_type"]),
            "window_limit" => fields.extend(params.get("group_by").and_then(Value::as_str)),
            "matching_predecessor_required" => {
                let paths = params.get("fields");
                let pairs = paths.and_then(Value::as_object).into_iter().flatten();
                fields
                    .extend(pairs.flat_map(|(own, theirs)| [Some(own.as_str()), theirs.as_str()]).flatten());
                fields
                    .extend(paths.and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str));
                fields.push("guard.result");
            }
            // These read only the fields that their parameters name.
            "path_within_root"
            | "field_not_empty"
            | "field_in_list"
            | "field_matches_regex"
            | "current_is"
            | "history_contains"
            | "step_directly_preceded_by"
            | "step_requires_predecessor"
            | "step_preceded_by_without_intervening"
            | "step_requires_dedicated_predecessor"
            | "execution_max_steps"
            | "max_consecutive_same_type"
            | "usage_budget"
            | "cross_execution_rate_limit"
            | "step_forbidden_for_classification"
            | "working_hours_only"
            | "step_name_in_allowlist"
            | "sequence_forbidden"
            | "step_not_after"
            | "tainted_path_block"
            | "conditional_successor_required" => {}
            // Any other rule may read anything.
            _ => self.add(""),
        }
        named_fields(params, &mut fields);
        for field in fields {
            match Field::new(field).root() {
                _ if scope == PolicyScope::AgentRegistration => self.add(format!("agent_data.{field}")),
                Root::Word => self.0.extend([format!("properties.{field}"), format!("input.{field}")]),
                Root::Properties if !field.starts_with("properties.") => {
                    self.add(format!("properties.{field}"))
                }
                _ => self.add(field),
            }
        }
    }

    pub fn read_by_tool_rule(rule: &ToolRule) -> Self {
        let (mut paths, mut fields) = (Self::default(), Vec::new());
        named_fields(&rule.listing.params, &mut fields);
        // A rewrite that changes nothing is passed over, so it reads what it sets.
        if let Effect::Modify { set } | Effect::Redirect { set, .. } = &rule.effect {
            fields.extend(set.keys().map(String::as_str));
        }
        for field in fields {
            // To Kvlar, every field is an argument.
            paths.add(format!("input.{field}"));
            let (root, rest) = field.split_at(field.find('.').unwrap_or(field.len()));
            match root {
                "tool_args" => paths.add(format!("input{rest}")),
                "final_response" => paths.add("input"),
                "tool_result" => paths.add(format!("output{rest}")),
                "metadata" => paths.add(format!("context.metadata{rest}")),
                _ => {}
            }
        }
        paths
    }
}

/// Whether the rule names its tools, without a glob, and `tool` is not among them.
pub(super) fn is_for_other_tools(rule: &ToolRule, tool: &str) -> bool {
    let is_other = |name: &Value| {
        name.as_str()
            .is_some_and(|name| name.trim() != tool.trim() && !name.contains(['*', '?', '[', '{', '\\']))
    };
    let params = &rule.listing.params;
    let resources = params.get("resources").and_then(Value::as_array);
    params.get("trigger").and_then(|trigger| trigger.get("tool_id")).is_some_and(is_other)
        || resources.is_some_and(|names| !names.is_empty() && names.iter().all(is_other))
}

/// The field paths in a rule's parameters, at any depth.
fn named_fields<'a>(params: &'a Object, fields: &mut Vec<&'a str>) {
    for (key, value) in params {
        match value {
            Value::String(field) if key == "field" || key == "property_path" => fields.push(field),
            Value::Object(filter) if key.ends_with("filter") || key == "parameters" => {
                fields.extend(filter.keys().map(String::as_str));
            }
            Value::Object(nested) => named_fields(nested, fields),
            Value::Array(items) => {
                items.iter().filter_map(Value::as_object).for_each(|item| named_fields(item, fields))
            }
            _ => {}
        }
    }
}
