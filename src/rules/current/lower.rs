//! Rewrites the parameters of a current rule as those of the earlier rule.

use serde_json::Value;

use super::earlier_name;
use crate::document::{self, Entry, Position, Problem, Shape, Table};
use crate::model::field::Field;
use crate::model::json::excerpt;
use crate::model::{Named, PolicyScope, StepType, named};
use crate::rules::selector::Filter;
use crate::rules::{Compiler, Node, history};

#[rustfmt::skip]
const AGENT_FIELDS: [&str; 11] = [
    "agent_id", "agent_key", "name", "purpose", "description", "owner_id", "maintainer_id", "risk_classification",
    "environment", "declared_tools", "metadata",
];

named! {
    pub(super) enum GateKind as "gate kind" {
        Human = "human",
        Guardrail = "guardrail",
    }
}

named! {
    pub(super) enum GateDecision as "gate decision" {
        Pass = "pass",
        Deny = "deny",
    }
}

fn entry(key: impl Into<String>, at: Position, value: impl Into<Value>) -> Entry {
    Entry { key: key.into(), key_at: at, value: document::Node::from_json(&value.into(), at) }
}

pub(super) fn params(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Vec<Entry>, Problem> {
    // An earlier rule has one filter, whose paths can read any part of a step.
    let (mut lowered, mut filter, mut filter_key) = (Vec::new(), Vec::new(), String::from("property_filter"));
    for param in params.entries.iter().filter(|param| !param.value.is_null() && !param.key.starts_with('_')) {
        let (key, value) = (param.key.as_str(), &param.value);
        if let Some(stem) = key.strip_suffix("_filter") {
            let root = if stem.ends_with("output") { "output" } else { "properties" };
            for pair in value.table(key)?.entries {
                filter.push(Entry { key: inside(root, &pair.key, pair.key_at, compiler), ..pair.clone() });
            }
            filter_key = key.replace("output", "property");
            continue;
        }
        match key {
            "step_name" => filter.push(value.text(key).map(|_| param.clone())?),
            "property_path" => {
                lowered.push(entry(
                    key,
                    value.at,
                    inside("properties", value.text(key)?, value.at, compiler),
                ));
                lowered.push(entry("include_intended", value.at, true));
            }
            _ => {
                check(param, compiler)?;
                lowered.push(Entry { key: earlier_name(key).into(), ..param.clone() });
            }
        }
    }
    let value = document::Node { at: params.at, shape: Shape::Map(filter) };
    lowered.push(Entry { key: filter_key, key_at: params.at, value });
    Ok(lowered)
}

/// The full path of one that is written inside `root`.
fn inside(root: &str, path: &str, at: Position, compiler: &mut Compiler<'_>) -> String {
    let has_root = matches!(path.split_once('.'), Some(("properties" | "input" | "output", _)));
    if has_root || matches!(path, "verb" | "step_name") {
        let path = excerpt(path);
        let help = format!("this path starts inside `{root}`, and cannot reach the rest of the step");
        compiler.warn(at, format!("`{path}` reads `{root}.{path}`"), help);
    }
    format!("{root}.{path}")
}

fn check(Entry { key, value, .. }: &Entry, compiler: &mut Compiler<'_>) -> Result<(), Problem> {
    match key.as_str() {
        "field" => check_root(value, compiler.scope())?,
        "trigger_condition" => {
            value.get("field").map_or(Ok(()), |field| check_root(field, compiler.scope()))?
        }
        "required_kind" if value.word(key) == Ok(StepType::Gate) => compiler.warn(
            value.at,
            "a gate that said `deny` also counts as the required step",
            "only `step_requires_gate` and the output filters read a gate's decision",
        ),
        _ => {}
    }
    Ok(())
}

fn check_root(field: &document::Node, scope: PolicyScope) -> Result<(), Problem> {
    let path = field.text("field")?;
    let (root, is_dotted) = path.split_once('.').map_or((path, false), |(root, _)| (root, true));
    if scope == PolicyScope::AgentRegistration {
        let unknown = || Problem::unknown(field.at, "field of an agent", root, &AGENT_FIELDS);
        return AGENT_FIELDS.contains(&root).then_some(()).ok_or_else(unknown);
    }
    let path = excerpt(path);
    let (fault, help) = match (root, is_dotted) {
        ("kind" | "verb" | "step_name", false) | ("input" | "properties", true) => return Ok(()),
        ("output" | "meta", _) => (
            "cannot be read",
            "a field reads `kind`, `verb`, `step_name`, `input.PATH` or `properties.PATH`".into(),
        ),
        ("input" | "properties", false) => ("names no member", format!("write `{root}.PATH`")),
        ("step_type", false) => ("has no root", "write `kind`".into()),
        (_, true) => ("has no root", format!("write `properties.{path}`")),
        (_, false) => ("has no root", format!("write `input.{path}`")),
    };
    Err(Problem::new(field.at, format!("the field `{path}` {fault}")).help(help))
}

/// Compiles `step_requires_gate` from its lowered parameters.
pub(super) fn gate(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let decision = params.optional("gate_result", document::Node::word)?.unwrap_or(GateDecision::Pass);
    let kind: Option<GateKind> = params.optional("gate_check_type", document::Node::word)?;
    let kind = kind.map(|kind| (Field::new("properties.kind"), kind.name().into()));
    let filter =
        Filter::new(kind.into_iter().chain([(Field::new("output.decision"), decision.name().into())]));
    history::after_gate(filter, params, compiler)
}
