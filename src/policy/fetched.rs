//! Path policies from the platform, which cannot be mended on the spot, and so are read leniently.

use std::sync::Arc;

use serde_json::Value;

use super::manifest::{Mode, compile, dialect_of, is_shadow, provenance, scope_key};
use super::{Listing, Loader, Policies, Policy};
use crate::document::{Node, Position, Problem};
use crate::model::{Named, PolicyScope, Severity};
use crate::rules::{self, Check, Condition, Finding, Undecided};

pub(super) fn load(loader: &Loader, source: &str, policies: &[Value]) -> Policies {
    let source = Arc::from(source);
    let load = |value| {
        let node = Node::from_json(&without_unknown_keys(value), Position::START);
        match compile(loader, &source, &node, None) {
            Ok((policy, _)) => policy,
            Err(problem) => stand_in(&node, &source, problem),
        }
    };
    Policies { paths: policies.iter().map(load).collect(), ..Policies::default() }
}

/// Drops what the compiler would refuse as an unknown key inside a policy, and a `mode` that is not ours.
fn without_unknown_keys(policy: &Value) -> Value {
    fn keep(value: Option<&mut Value>, known: &[&str]) {
        value
            .and_then(Value::as_object_mut)
            .into_iter()
            .for_each(|members| members.retain(|key, _| known.contains(&key.as_str())));
    }
    fn strip(holder: &mut Value) {
        keep(holder.pointer_mut("/params/trigger_condition"), &["field", "op", "value"]);
        let params = holder.get_mut("params").and_then(Value::as_object_mut).into_iter().flatten();
        for (_, nested) in params.filter(|(key, _)| matches!(key.as_str(), "condition" | "conditions")) {
            let conditions =
                if let Value::Array(many) = nested { many } else { std::slice::from_mut(nested) };
            for condition in conditions {
                keep(Some(condition), &["rule_type", "params"]);
                strip(condition);
            }
        }
    }
    let mut policy = policy.clone();
    strip(&mut policy);
    if let Some(members) = policy.as_object_mut() {
        members.retain(|key, value| key != "mode" || value.as_str().and_then(Mode::parse).is_some());
    }
    policy
}

/// The placeholder for a policy that did not load. Where it is unclear which calls the policy covers,
/// the widest choice is used. An unreadable severity counts as critical.
fn stand_in(node: &Node, source: &Arc<str>, problem: Problem) -> Policy {
    let label = |key| node.get(key).and_then(|value| value.label(key).ok()).filter(|text| !text.is_empty());
    let dialect = dialect_of(node);
    let scope = label(scope_key(dialect))
        .and_then(|text| PolicyScope::parse(&text))
        .unwrap_or(PolicyScope::StepExecution);
    let severity = match node.get("severity") {
        None => Severity::Medium,
        Some(severity) => severity.word("severity").unwrap_or(Severity::Critical),
    };
    let error = problem.help.iter().fold(problem.message, |message, help| format!("{message} ({help})"));
    let rule_type = label("rule_type").unwrap_or_default();
    let listing = Listing {
        id: node.get("id").and_then(|id| id.integer("id").ok()),
        name: label("name").unwrap_or_else(|| "unnamed".into()).into(),
        scope: scope.name(),
        params: Arc::default(),
        severity,
        enabled: node.get("enabled").is_none_or(|enabled| enabled.flag("enabled") != Ok(false)),
        shadow: node.table("a policy").and_then(is_shadow).unwrap_or(false),
        agent_id: label("agent_id").map(Arc::from),
        risk_classification: label("risk_classification"),
        dialect,
        provenance: provenance(node, None),
        description: String::new(),
        source: Arc::clone(source),
        rule_type: rule_type.clone(),
    };
    let condition = rules::Node::leaf(Unloadable(error.clone())).named(&rule_type, rule_type.clone());
    Policy { listing, scope, condition: Arc::new(condition), needs: Arc::default(), rejected: Some(error) }
}

struct Unloadable(String);

impl Condition for Unloadable {
    fn passes(&self, _: &Check<'_>) -> Result<bool, Undecided> {
        Ok(false)
    }

    fn describe(&self, _: &Check<'_>, _: bool) -> Finding {
        Finding::new(format!("the policy could not be loaded, and the fail mode is closed: {}", self.0))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_fetched_policys_unknown_keys_are_ignored_at_any_depth() {
        let leaf = json!({"id": 3, "rule_type": "current_is", "params": {"step_type": "step.exec"}});
        let all = json!({"ui": {}, "rule_type": "all_of", "params": {"conditions": [leaf]}});
        let policy = json!({"name": "p", "scope": "step_execution", "mode": "blocking", "rule_type": "not", "params": {"condition": all}});
        let loaded = Loader::new().load_fetched("api", &[policy]);
        assert_eq!(
            (loaded.rejected().count(), loaded.listings().filter(|listing| !listing.shadow).count()),
            (0, 1)
        );
    }
}
