//! Compares a model's draft of a policy with the grammar's. A draft is accepted only if the two agree.

use serde_json::{Value, json};

use super::{Compilation, Status, compiled};
use crate::document::{Node, Table};
use crate::model::json::{self, Style};
use crate::policy::{InventoryState, Loader, openagentpolicy};

/// Checks `draft`, which a model wrote for the English policy `source`, against the grammar.
pub(crate) fn judge_draft(
    loader: &Loader,
    source: Table<'_>,
    draft: &Value,
    by_grammar: &Compilation,
) -> Compilation {
    let part = |key| draft.get(key).filter(|value| !value.is_null()).map(without_nulls);
    let candidate =
        |mark| compiled(source, part("trigger").into(), part("conditions"), part("action").into(), mark);
    let errors = |inventory| {
        let loader = Loader { inventory, tool_settings: Default::default(), ..loader.clone() };
        let mut policy = candidate("enforceable");
        policy.as_object_mut().map(|policy| policy.remove("enabled"));
        let failure = openagentpolicy::load(&loader, "", Node::from_json(&policy, source.at)).err()?;
        Some(
            failure
                .errors
                .into_iter()
                .map(|error| format!("the model's draft: {}", error.message))
                .collect::<Vec<_>>(),
        )
    };
    if let Some(against_inventory) = errors(loader.inventory.clone()) {
        let status =
            if errors(InventoryState::None).is_some() { Status::NeedsReview } else { Status::NotEnforceable };
        return Compilation {
            missing_terms: by_grammar.missing_terms.clone(),
            ..Compilation::failed(status, against_inventory, "")
        };
    }
    let draft = candidate("needs_review");
    let error = match &by_grammar.compiled_policy {
        Some(policy) if meaning(policy) == meaning(&draft) => return by_grammar.clone(),
        Some(_) => "the model and the grammar read the sentence differently",
        None => "the grammar cannot confirm the model's draft",
    };
    let errors = [error.into()].into_iter().chain(by_grammar.errors.iter().cloned()).collect();
    Compilation {
        candidate_policy: Some(draft),
        missing_terms: by_grammar.missing_terms.clone(),
        ..Compilation::failed(
            Status::NeedsReview,
            errors,
            "if the draft is right, save it without its `validation`",
        )
    }
}

/// Models that fill in a schema write null for what they leave out.
fn without_nulls(value: &Value) -> Value {
    match value {
        Value::Object(members) => {
            let kept = members.iter().filter(|(key, value)| {
                !value.is_null() || (*key == "value" && members.get("field").is_some_and(Value::is_string))
            });
            Value::Object(kept.map(|(key, value)| (key.clone(), without_nulls(value))).collect())
        }
        Value::Array(items) => items.iter().map(without_nulls).collect(),
        _ => value.clone(),
    }
}

/// Equal for two policies that differ only in wording, and in the order and nesting of an `all`.
fn meaning(policy: &Value) -> (String, Vec<String>) {
    let canonical = |value: &Value| {
        let mut text = String::new();
        json::write(value, Style::Canonical, &mut text);
        text
    };
    let (mut pending, mut leaves): (Vec<_>, _) = (policy.get("conditions").into_iter().collect(), Vec::new());
    while let Some(condition) = pending.pop() {
        let field = condition.get("field").and_then(Value::as_str);
        match (condition.get("all").unwrap_or(condition).as_array(), field) {
            (Some(items), _) => pending.extend(items),
            (None, Some(field)) => {
                let is_bare = !field.contains('.') && field != "agent_id";
                let field = if is_bare { format!("tool_args.{field}") } else { field.into() };
                let value = condition.get("value").unwrap_or(&Value::Null);
                leaves.push(canonical(&json!([field, condition.get("operator"), value])));
            }
            (None, None) => leaves.push(canonical(condition)),
        }
    }
    leaves.sort();
    leaves.dedup();
    let filled = |value: &&Value| value.as_object().is_none_or(|members| !members.is_empty());
    let parts = ["/trigger", "/action/type", "/action/set", "/action/target_tool", "/action/args"];
    (canonical(&json!(parts.map(|part| policy.pointer(part).filter(filled)))), leaves)
}
