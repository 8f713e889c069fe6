//! Path policies: a list of them, or a manifest that holds one.

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::Value;

use super::{Listing, LoadError, Loader, Policies, Policy};
use crate::document::{Node, Position, Problem, Shape, Table};
use crate::model::{Kind, KindSet, Named, PolicyScope, Severity, named};
use crate::rules::{self, Check, Compiler, Condition, Finding, Undecided};

const MANIFEST_KEYS: &[&str] = &["name", "description", "version", "policies", "mode", "$schema"];
const POLICY_KEYS: &[&str] = &[
    "id",
    "name",
    "description",
    "scope",
    "rule_type",
    "params",
    "severity",
    "enabled",
    "mode",
    "agent_id",
    "risk_classification",
];

named! {
    /// Whether a policy's violations count.
    pub(crate) enum Mode as "mode" {
        Enforce = "enforce",
        Shadow = "shadow",
    }
}

/// Whether the mapping says `mode: shadow`.
pub(super) fn is_shadow(table: Table<'_>) -> Result<bool, Problem> {
    Ok(table.optional("mode", Node::word)? == Some(Mode::Shadow))
}

pub(super) fn load(loader: &Loader, file: &str, mut document: Node) -> Result<Policies, LoadError> {
    document.reread_as_yaml_1_1();
    let (nodes, shadow) = contents(&document).map_err(|problem| problem.in_file(file, None))?;
    loader.check_count(nodes.len(), document.at).map_err(|problem| problem.in_file(file, None))?;

    let source = Arc::from(file);
    let (mut loaded, mut errors, mut ids) = (Policies::default(), Vec::new(), HashSet::new());
    for node in nodes {
        let name = node.get("name").and_then(|name| name.label("name").ok());
        let compiled = node.table("a policy").and_then(|table| {
            table.only("key", POLICY_KEYS)?;
            compile(loader, &source, table)
        });
        match compiled {
            Ok((policy, mut warnings)) => {
                if let Some(id) = policy.listing.id.filter(|&id| !ids.insert(id)) {
                    warnings.push(Problem::new(node.at, format!("another policy has the id {id}")));
                }
                loaded
                    .warnings
                    .extend(warnings.into_iter().map(|warning| warning.in_file(file, name.as_deref())));
                loaded.paths.push(policy);
            }
            Err(problem) => errors.push(problem.in_file(file, name.as_deref())),
        }
    }
    match errors.is_empty() {
        true if shadow => Ok(loaded.in_shadow()),
        true => Ok(loaded),
        false => Err(LoadError { errors }),
    }
}

/// The policies in a document, and whether all are in shadow mode.
fn contents(document: &Node) -> Result<(&[Node], bool), Problem> {
    match &document.shape {
        Shape::List(policies) => Ok((policies, false)),
        Shape::Map(_) if document.get("rule_type").is_some() => {
            Err(Problem::new(document.at, "a policy stands alone here").help("put it in a list"))
        }
        _ => {
            let not_policies =
                |_| Problem::new(document.at, "the file is neither a list of policies nor a manifest");
            let manifest = document.table("the file").map_err(not_policies)?;
            manifest.only("key", MANIFEST_KEYS)?;
            Ok((manifest.required("policies", Node::list)?, is_shadow(manifest)?))
        }
    }
}

fn compile(loader: &Loader, source: &Arc<str>, table: Table<'_>) -> Result<(Policy, Vec<Problem>), Problem> {
    let label = |key| Ok::<_, Problem>(table.optional(key, Node::label)?.filter(|text| !text.is_empty()));
    let name = label("name")?.ok_or_else(|| Problem::new(table.at, "`name` is missing"))?;
    let scope: PolicyScope = table.required("scope", Node::word)?;
    let mut compiler = Compiler::new(&loader.rules, scope, loader.limits.compound_depth);
    let condition = compiler.compile(table)?;
    let listing = Listing {
        id: table.optional("id", Node::integer)?,
        name: name.into(),
        scope: scope.name(),
        rule_type: table.required("rule_type", Node::text)?.into(),
        params: Arc::new(table.optional("params", Node::table)?.map(Table::to_json).unwrap_or_default()),
        severity: table.optional("severity", Node::word)?.unwrap_or(Severity::Medium),
        enabled: table.optional("enabled", Node::flag)?.unwrap_or(true),
        shadow: is_shadow(table)?,
        agent_id: label("agent_id")?.map(Arc::from),
        risk_classification: label("risk_classification")?,
        description: label("description")?.unwrap_or_default(),
        source: Arc::clone(source),
    };
    let Compiler { needs, mut warnings, .. } = compiler;
    if let Some(blank) = table.entries.iter().find(|entry| entry.key == "severity" && entry.value.is_null()) {
        let problem = Problem::new(blank.key_at, "`severity` is blank, so a violation only warns");
        warnings.push(problem.help("write `critical` to block"));
    }
    if scope == PolicyScope::StepExecution {
        warnings.extend(cannot_mean_it(&condition, table.position_of("rule_type")));
    }
    Ok((
        Policy { listing, scope, condition: Arc::new(condition), needs: Arc::new(needs), rejected: None },
        warnings,
    ))
}

/// Finds a policy that no step can violate, or that nearly every step does.
fn cannot_mean_it(condition: &rules::Node, at: Position) -> Option<Problem> {
    let reach = condition.reach();
    if reach.may_fail == KindSet::NONE {
        return Some(Problem::new(at, "no step can violate this policy"));
    }
    let passing: Vec<_> =
        Kind::all().filter(|&kind| reach.may_pass.contains(kind)).map(|kind| kind.to_string()).collect();
    let message = match passing.as_slice() {
        [] => "every step violates this policy".into(),
        few if few.len() <= Kind::all().count() / 2 => {
            format!("every step other than {} violates this policy", few.join(", "))
        }
        _ => return None,
    };
    let help = "a policy says what must hold; to forbid a combination, put `not` around the `all_of`";
    Some(Problem::new(at, message).help(help))
}

pub(super) fn load_leniently(loader: &Loader, source: &str, policies: &[Value]) -> Policies {
    let source = Arc::from(source);
    let load = |value| {
        let node = Node::from_json(&without_unknown_keys(value), Position::START);
        match node.table("a policy").and_then(|table| compile(loader, &source, table)) {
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
    let scope =
        label("scope").and_then(|text| PolicyScope::parse(&text)).unwrap_or(PolicyScope::StepExecution);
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
