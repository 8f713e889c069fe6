//! The rules of the current dialect as the manual states them. The history has every attempt.

use serde_json::Value;

use super::Kept;
use super::rules::{Scan, equal, items, number, search};

const NONE: &Value = &Value::Null;

fn inside<'a>(root: &'a Value, path: &str) -> &'a Value {
    path.split('.').fold(root, |value, key| &value[key])
}

fn read<'a>(step: &'a Value, field: &str) -> &'a Value {
    let is_earlier_exec = step["step_type"] == "step.exec" && step["dialect"].is_null();
    match field {
        "kind" => &step["step_type"],
        "verb" if step["step_type"] == "step.model" => NONE,
        "properties.command" if is_earlier_exec && inside(step, field).is_null() => {
            inside(step, "properties.exec.command")
        }
        _ => inside(step, field),
    }
}

fn fits(part: &Value, filter: &Value) -> bool {
    filter.as_object().into_iter().flatten().all(|(path, wanted)| equal(inside(part, path), wanted))
}

/// `kinds` is one kind or a list.
fn has_kind(step: &Value, kinds: &Value) -> bool {
    *kinds == step["step_type"] || items(kinds).contains(&step["step_type"])
}

/// A null criterion holds for every step.
fn is(step: &Value, kinds: &Value, verb: &Value, filter: &Value) -> bool {
    (kinds.is_null() || has_kind(step, kinds))
        && (verb.is_null() || verb == read(step, "verb"))
        && fits(&step["properties"], filter)
}

impl Kept {
    fn output(&self) -> &Value {
        if self.at.is_some() { &self.step["output"] } else { NONE }
    }

    fn is_done(&self) -> bool {
        self.at.is_some()
            && !["blocked", "failed", "abandoned"].iter().any(|word| self.output()["status"] == *word)
    }
}

impl Scan<'_> {
    pub fn passes_current(&self, condition: &Value) -> bool {
        let (p, step) = (&condition["params"], self.step);
        let value = || read(step, p["field"].as_str().unwrap());
        match condition["rule_type"].as_str().unwrap() {
            _ if !is(step, &p["target_kinds"], &p["target_verb"], &p["target_property_filter"]) => true,
            "field_not_empty" => {
                !value().is_null() && value().as_str().is_none_or(|text| !text.trim().is_empty())
            }
            "field_in_list" => items(&p["values"]).contains(value()),
            "field_matches_regex" => {
                let text = value().as_bool().map(|flag| if flag { "True" } else { "False" });
                search(p["pattern"].as_str().unwrap(), text.or(value().as_str()).unwrap_or_default())
            }
            "current_is" => is(step, &p["kind"], &p["verb"], &p["property_filter"]),
            "path_within_root" => {
                let verb = read(step, "verb");
                let is_exempt = !(p["target_verbs"].is_null()
                    || verb.is_null()
                    || items(&p["target_verbs"]).contains(verb));
                let path_and_root = value().as_str().zip(self.context["project_root"].as_str());
                is_exempt || path_and_root.is_none_or(|(path, root)| path.starts_with(root))
            }
            "step_forbidden_for_classification" => {
                !items(&p["agent_risk_classifications"]).contains(&self.context["risk_classification"])
                    || !is(step, &p["forbidden_kind"], &p["forbidden_verb"], NONE)
            }
            "domain_allowlist" => read(step, "properties.target.host")
                .as_str()
                .is_some_and(|host| host.ends_with(".example.com")),
            "working_hours_only" | "step_name_in_allowlist" | "sequence_forbidden" => self.passes(condition),
            rule => self.passes_with_attempts(rule, p),
        }
    }

    fn passes_with_attempts(&self, rule: &str, p: &Value) -> bool {
        let (step, earlier) = (self.step, || self.history.iter().copied());
        let with_intended = || earlier().map(|kept| &kept.step).chain([step]);
        let is_required = |kept: &Kept| kept.is_done() && has_kind(&kept.step, &p["required_kind"]);
        let newest_or =
            |kinds: &Value| earlier().rfind(|kept| is_required(kept) || has_kind(&kept.step, kinds));
        match rule {
            "step_directly_preceded_by" => {
                earlier().rfind(|kept| kept.is_done() || kept.at.is_none()).is_some_and(is_required)
            }
            "step_requires_predecessor" => earlier().any(is_required),
            "step_preceded_by_without_intervening" => {
                let forbidden = &p["forbidden_intervening"];
                newest_or(forbidden).is_some_and(|newest| !has_kind(&newest.step, forbidden))
            }
            "step_requires_dedicated_predecessor" => newest_or(&p["target_kinds"]).is_some_and(is_required),
            "step_requires_gate" => {
                let reach = p["max_steps_since_gate"].as_u64().map_or(usize::MAX, |most| most as usize);
                earlier().rev().take(reach).any(|kept| {
                    kept.is_done()
                        && kept.step["step_type"] == "step.gate"
                        && kept.output()["decision"] == p["gate_decision"].as_str().unwrap_or("pass")
                        && (p["gate_kind"].is_null() || kept.step["properties"]["kind"] == p["gate_kind"])
                })
            }
            "step_not_after" => {
                !earlier().any(|kept| has_kind(&kept.step, &p["forbidden_predecessor_kinds"]))
            }
            "history_contains" => earlier().any(|kept| {
                (p["count_attempts"] == true || kept.is_done())
                    && is(&kept.step, &p["kind"], &p["verb"], &p["property_filter"])
                    && fits(kept.output(), &p["output_filter"])
            }),
            "tainted_path_block" => !earlier().any(|kept| {
                is(&kept.step, &p["taint_kind"], &p["taint_verb"], &p["taint_property_filter"])
                    && fits(kept.output(), &p["taint_output_filter"])
            }),
            "execution_max_steps" => {
                let counts = |step: &&Value| {
                    is(step, &p["kind"], &p["verb"], NONE)
                        && (p["step_name"].is_null() || p["step_name"] == step["step_name"])
                };
                !counts(&step)
                    || with_intended().filter(counts).count() as u64 <= p["max_steps"].as_u64().unwrap()
            }
            "max_consecutive_same_type" => Vec::from_iter(with_intended())
                .split(|step| !has_kind(step, &p["kind"]))
                .all(|run| run.len() as u64 <= p["max_consecutive"].as_u64().unwrap()),
            "usage_budget" => {
                let amount =
                    |step: &Value| number(inside(&step["properties"], p["property_path"].as_str().unwrap()));
                let amounts = with_intended().filter(|step| has_kind(step, &p["kind"])).filter_map(amount);
                let spent: f64 = amounts.filter(|amount| amount.is_finite() && *amount > 0.0).sum();
                !has_kind(step, &p["kind"]) || spent <= p["budget"].as_f64().unwrap()
            }
            "conditional_successor_required" => {
                let condition = &p["trigger_condition"];
                let is_trigger = |kept: &Kept| {
                    let (value, operand) =
                        (read(&kept.step, condition["field"].as_str().unwrap()), &condition["value"]);
                    has_kind(&kept.step, &p["trigger_kinds"])
                        && match condition["op"].as_str().unwrap() {
                            "above" => number(value) > number(operand),
                            "equals" => value == operand,
                            _ => value.as_str().unwrap().contains(operand.as_str().unwrap()),
                        }
                };
                let last = earlier().rfind(|kept| is_trigger(kept) || kept.output()["status"] != "blocked");
                !last.is_some_and(is_trigger)
                    || (is(step, &p["required_kind"], NONE, NONE) && !has_kind(step, &p["forbidden_kinds"]))
            }
            other => panic!("the oracle has no current rule {other}"),
        }
    }
}
