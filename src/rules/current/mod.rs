//! Kyvvu's current dialect, lowered to the rules of the earlier one. It has no condition or monitor of its own.

mod host;
mod lower;

use std::sync::Arc;

use lower::{GateDecision, GateKind};
use serde_json::{Value, json};

use super::location;
use super::registry::{ParamKind, RuleSpec, Rules};
use crate::document::{Entry, Position, Problem};
use crate::model::{Dialect, Named};

const RULES: [&str; 25] = [
    "field_not_empty",
    "field_in_list",
    "field_matches_regex",
    "step_directly_preceded_by",
    "step_requires_predecessor",
    "step_preceded_by_without_intervening",
    "step_requires_dedicated_predecessor",
    "step_requires_gate",
    "sequence_forbidden",
    "step_not_after",
    "history_contains",
    "current_is",
    "path_within_root",
    "execution_max_steps",
    "max_consecutive_same_type",
    "usage_budget",
    "step_forbidden_for_classification",
    "working_hours_only",
    "step_name_in_allowlist",
    "domain_allowlist",
    "conditional_successor_required",
    "tainted_path_block",
    "all_of",
    "any_of",
    "not",
];

/// Each parameter's earlier name, and its current one.
const RENAMED: [(&str, &str); 11] = [
    ("step_type", "kind"),
    ("required_step_type", "required_kind"),
    ("taint_step_type", "taint_kind"),
    ("forbidden_step_type", "forbidden_kind"),
    ("target_step_types", "target_kinds"),
    ("trigger_step_types", "trigger_kinds"),
    ("forbidden_step_types", "forbidden_kinds"),
    ("forbidden_predecessor_step_types", "forbidden_predecessor_kinds"),
    ("gate_check_type", "gate_kind"),
    ("gate_result", "gate_decision"),
    ("within_steps", "max_steps_since_gate"),
];

/// Parameters that only the earlier dialect has.
const DROPPED: [&str; 3] = ["allow_lists", "include_intended", "within_seconds"];

const USE_SCOPE: &str = "write `scope` for `enforcement_point`";

fn current_name(earlier: &str) -> &str {
    RENAMED.iter().find(|(own, _)| *own == earlier).map_or(earlier, |(_, current)| current)
}

fn earlier_name(current: &str) -> &str {
    RENAMED.iter().find(|(_, own)| *own == current).map_or(current, |(earlier, _)| earlier)
}

pub(super) fn rules() -> Vec<RuleSpec> {
    let earlier = Rules::default();
    RULES
        .iter()
        .filter_map(|name| earlier.get(name))
        .map(|rule| lowering(changed(renamed(rule.clone()))))
        .collect()
}

fn renamed(mut rule: RuleSpec) -> RuleSpec {
    rule.params.retain(|param| !DROPPED.contains(&param.name.as_str()));
    for param in &mut rule.params {
        (param.name, param.description) =
            (current_name(&param.name).into(), param.description.replace("type", "kind"));
    }
    rule.description = rule.description.replace("type", "kind");
    let example = rule.example.as_object().into_iter().flatten();
    let example = example.map(|(key, value)| (current_name(key), value.clone())).collect();
    rule.example(example)
}

/// What differs beyond the names of the parameters.
fn changed(rule: RuleSpec) -> RuleSpec {
    let words = |words: Vec<&str>| ParamKind::Other(json!({"enum": words}));
    let filled = |field| json!({"rule_type": "field_not_empty", "params": {"field": field}});
    let with = |mut rule: RuleSpec, key: &str, value: Value| {
        rule.example.as_object_mut().map(|example| example.insert(key.into(), value));
        rule
    };
    match rule.name.as_str() {
        "field_not_empty" => with(rule, "field", "properties.reason".into()),
        "field_in_list" => with(rule, "field", "properties.auth.scope".into()),
        "field_matches_regex" => rule
            .described("The pattern is found anywhere in the value's text.")
            .required("pattern", ParamKind::Text, "A pattern in the syntax of RE2."),
        "step_directly_preceded_by" => rule.described("The newest completed step has the required kind."),
        "step_requires_predecessor" => rule.described("Some completed step has the required kind."),
        "step_preceded_by_without_intervening" | "step_requires_dedicated_predecessor" => {
            let description = rule.description.replacen("A step", "A completed step", 1);
            rule.described(&description)
        }
        "step_requires_gate" => RuleSpec { build: Arc::new(lower::gate), ..rule }
            .described("Some completed `step.gate` has the wanted decision and kind.")
            .reads_its_fields_and(&["output.decision", "properties.kind"])
            .optional("gate_kind", words(GateKind::names()), "What the gate's `properties.kind` must be.")
            .optional(
                "gate_decision",
                words(GateDecision::names()),
                "What its `output.decision` must be; `pass` by default.",
            )
            .example(json!({"target_kinds": ["step.exec"], "gate_kind": "human"})),
        "history_contains" => with(rule, "count_attempts", true.into())
            .required(
                "count_attempts",
                ParamKind::Flag,
                "Also count steps that were blocked, failed or are in flight.",
            )
            .optional("output_filter", ParamKind::Filter, "Values that its output has."),
        "path_within_root" => with(rule, "field", "properties.target.path".into()).optional(
            "field",
            ParamKind::Text,
            "Where the path is; `properties.target.host` by default.",
        ),
        "execution_max_steps" => {
            rule.optional("step_name", ParamKind::Text, "Count and limit only steps with this name.")
        }
        "usage_budget" => {
            rule.described("The sum over the steps of the kind, this one included, is within the budget.")
        }
        "step_name_in_allowlist" => {
            rule.required("agent_field", words(vec!["declared_tools"]), "Always `declared_tools`.")
        }
        "domain_allowlist" => {
            RuleSpec { build: Arc::new(|p, c| location::required_host(host::strictly, p, c)), ..rule }
                .described("`properties.target.host` names a listed domain or a subdomain.")
                .required("target_kinds", ParamKind::StepTypes, "The kinds of step that must name a host.")
                .example(json!({"allowed_domains": ["example.com"], "target_kinds": ["step.resource"]}))
        }
        "conditional_successor_required" => with(
            rule,
            "trigger_condition",
            json!({"field": "properties.usage.tokens", "op": "above", "value": 9000}),
        ),
        "tainted_path_block" => rule.optional(
            "taint_output_filter",
            ParamKind::Filter,
            "Only steps with these values in their output taint it.",
        ),
        "all_of" | "any_of" => with(
            rule,
            "conditions",
            json!([filled("properties.owner.name"), filled("properties.owner.team")]),
        ),
        "not" => with(rule, "condition", filled("properties.auth.impersonating")),
        _ => rule,
    }
}

/// Makes the rule lower its parameters before it compiles them, and report faults under their current names.
fn lowering(rule: RuleSpec) -> RuleSpec {
    // A compound's parameters are the same in both dialects, and its conditions lower their own.
    if rule.params.iter().any(|param| matches!(param.kind, ParamKind::Condition | ParamKind::Conditions)) {
        return rule;
    }
    let build = Arc::clone(&rule.build);
    RuleSpec {
        build: Arc::new(move |params, compiler| {
            let (entries, warned) = (lower::params(params, compiler)?, compiler.warnings.len());
            let built = build(crate::document::Table { at: params.at, entries: &entries }, compiler);
            compiler.warnings.iter_mut().skip(warned).for_each(respell);
            built.map_err(|mut problem| {
                respell(&mut problem);
                problem
            })
        }),
        ..rule
    }
}

fn respell(problem: &mut Problem) {
    for text in problem.help.iter_mut().chain([&mut problem.message]) {
        for (earlier, current) in RENAMED {
            *text = text.replace(&format!("`{earlier}`"), &format!("`{current}`"));
        }
    }
}

/// The error for a rule that a current policy names, and only the earlier dialect has.
pub(super) fn misplaced_rule(at: Position, name: &str) -> Option<Problem> {
    Rules::default().get(name)?;
    let problem =
        Problem::new(at, format!("the rule `{name}` does not serve a policy with `enforcement_point`"));
    Some(problem.help(format!("{USE_SCOPE}; such a policy may stand in the same file")))
}

/// The error for a parameter that `rule` has only in the dialect other than the policy's.
pub(super) fn misplaced_parameter(dialect: Dialect, rule: &str, entry: &Entry) -> Option<Problem> {
    let (key, rules) = (entry.key.as_str(), Rules::default());
    let (other, name) = match dialect {
        Dialect::Earlier => (Dialect::Current, earlier_name(key)),
        Dialect::Current => (Dialect::Earlier, current_name(key)),
    };
    rules.in_dialect(other).get(rule)?.params.iter().find(|param| param.name == key)?;
    let switch = if dialect.is_earlier() { "write `enforcement_point` for `scope`" } else { USE_SCOPE };
    let help = match name == key {
        true => format!("leave it out, or {switch}"),
        false => format!("write `{name}`, or {switch} to keep the meaning of the {other} dialect"),
    };
    Some(
        Problem::new(entry.key_at, format!("unknown parameter `{key}`: it belongs to the {other} dialect"))
            .help(help),
    )
}
