//! The rules as the manual states them: on JSON, scanning every step, sharing no code with the engine.

use std::cell::RefCell;
use std::collections::HashMap;

use chrono::{TimeDelta, Timelike};
use regex::Regex;
use serde_json::{Value, json};

use super::{Kept, Oracle};

pub fn look_up<'a>(step: &'a Value, path: &str, intended: bool) -> &'a Value {
    let descend = |root: &'a Value| path.split('.').fold(root, |value, key| &value[key]);
    match path.split_once('.') {
        Some(("input" | "output" | "properties" | "meta", _)) => descend(step),
        None if ["step_type", "verb", "step_name"].contains(&path) => &step[path],
        None if intended && step["properties"].get(path).is_none() => &step["input"][path],
        _ => descend(&step["properties"]),
    }
}

pub fn equal(a: &Value, b: &Value) -> bool {
    a == b || (a.is_number() && a.as_f64() == b.as_f64())
}

pub fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok())
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub fn search(pattern: &str, text: &str) -> bool {
    thread_local!(static COMPILED: RefCell<HashMap<String, Regex>> = RefCell::default());
    COMPILED.with_borrow_mut(|all| {
        all.entry(pattern.into()).or_insert_with(|| Regex::new(pattern).unwrap()).is_match(text)
    })
}

/// `types` is one type or a list. A null criterion holds for every step.
pub fn is(step: &Value, types: &Value, verb: &Value, filter: &Value, intended: bool) -> bool {
    (types.is_null() || *types == step["step_type"] || items(types).contains(&step["step_type"]))
        && (verb.is_null() || *verb == step["verb"])
        && filter
            .as_object()
            .into_iter()
            .flatten()
            .all(|(path, wanted)| equal(look_up(step, path, intended), wanted))
}

fn has_type(step: &Value, types: &Value) -> bool {
    !types.is_null() && is(step, types, &Value::Null, &Value::Null, false)
}

/// One step against one history.
pub struct Scan<'a> {
    pub oracle: &'a Oracle,
    pub history: &'a [&'a Kept],
    pub step: &'a Value,
    pub context: &'a Value,
    pub is_current: bool,
}

impl Scan<'_> {
    fn earlier(&self) -> impl DoubleEndedIterator<Item = &Value> {
        self.history.iter().map(|kept| &kept.step)
    }

    /// Of a rule that is no compound, for each way to read the arguments. `None` if it cannot be decided.
    pub fn outcomes(&self, condition: &Value) -> Vec<Option<bool>> {
        let p = &condition["params"];
        vec![match condition["rule_type"].as_str().unwrap() {
            _ if self.is_current => Some(self.passes_current(condition)),
            "usage_budget" => {
                return [false, true].map(|converts| Some(self.within_budget(p, converts))).into();
            }
            "window_limit" => self.within_window(p),
            "expression" if p["expression"] == "step.input.flag" => self.step["input"]["flag"].as_bool(),
            "expression" => Some(self.step["step_name"] == "read"),
            _ => Some(self.passes(condition)),
        }]
    }

    /// A tool that `converts` its arguments reads `true` as 1.
    fn within_budget(&self, p: &Value, converts: bool) -> bool {
        let path = p["property_path"].as_str().unwrap();
        let cost = |step, intended| {
            let value = look_up(step, path, intended);
            let is_argument = path.starts_with("input.") || look_up(step, path, false).is_null();
            let converted = (converts && is_argument && *value == true).then_some(1.0);
            number(value).or(converted).filter(|x| x.is_finite()).unwrap_or(0.0).max(0.0)
        };
        let spent: f64 =
            self.earlier().filter(|e| has_type(e, &p["step_type"])).map(|e| cost(e, false)).sum();
        let own = if p["include_intended"] == true { cost(self.step, true) } else { 0.0 };
        !has_type(self.step, &p["step_type"]) || spent + own <= p["budget"].as_f64().unwrap()
    }

    pub fn passes(&self, condition: &Value) -> bool {
        let (p, step) = (&condition["params"], self.step);
        let rule = condition["rule_type"].as_str().unwrap();
        let is_target =
            is(step, &p["target_step_types"], &p["target_verb"], &p["target_property_filter"], true);
        let value = || look_up(step, p["field"].as_str().unwrap(), true);
        match rule {
            _ if !is_target => true,
            "matching_predecessor_required" => self.has_match(p),
            "value_from_untrusted_source" => self.has_sound_origin(p),
            "field_not_empty" => {
                !value().is_null() && value().as_str().is_none_or(|text| !text.trim().is_empty())
            }
            "field_in_list" => items(&p["values"]).iter().any(|allowed| equal(value(), allowed)),
            "field_matches_regex" => {
                let text =
                    value().as_str().map_or_else(|| value().to_string().replace("null", ""), String::from);
                search(&format!("^(?:{})", p["pattern"].as_str().unwrap()), &text)
            }
            "current_is" => is(step, &p["step_type"], &p["verb"], &p["property_filter"], true),
            "path_within_root" => {
                let exempt = !p["target_verbs"].is_null()
                    && !step["verb"].is_null()
                    && !items(&p["target_verbs"]).contains(&step["verb"]);
                let path_and_root = value().as_str().zip(self.context["project_root"].as_str());
                exempt || path_and_root.is_none_or(|(path, root)| path.starts_with(&format!("{root}/")))
            }
            "step_forbidden_for_classification" => {
                !items(&p["agent_risk_classifications"]).contains(&self.context["risk_classification"])
                    || !is(step, &p["forbidden_step_type"], &p["forbidden_verb"], &Value::Null, true)
            }
            "working_hours_only" => {
                let [start, end] = ["start_hour", "end_hour"].map(|key| p[key].as_u64().unwrap());
                let length = if start < end { end - start } else { 24 + end - start };
                (start..start + length).any(|hour| hour % 24 == u64::from(self.oracle.now.hour()))
            }
            "step_name_in_allowlist" => {
                items(&self.context["agent_allowed_tools"]).contains(&step["step_name"])
            }
            "pii_in_request" => {
                let values: Vec<_> = step["input"]
                    .as_object()
                    .into_iter()
                    .flatten()
                    .map(|(_, value)| value.to_string())
                    .collect();
                !items(&p["patterns"])
                    .iter()
                    .any(|pattern| search(pattern.as_str().unwrap(), &values.join(" ")))
            }
            "domain_allowlist" => look_up(step, "target.host", true).as_str().is_none_or(|host| {
                items(&p["allowed_domains"])
                    .iter()
                    .any(|domain| format!(".{host}").ends_with(&format!(".{}", domain.as_str().unwrap())))
            }),
            _ => self.passes_on_history(rule, p),
        }
    }

    fn passes_on_history(&self, rule: &str, p: &Value) -> bool {
        let (step, none) = (self.step, &Value::Null);
        let required = &p["required_step_type"];
        let types: Vec<_> = self.earlier().chain([step]).map(|step| &step["step_type"]).collect();
        match rule {
            "step_directly_preceded_by" => {
                self.earlier().next_back().is_some_and(|last| has_type(last, required))
            }
            "step_requires_predecessor" => self.earlier().any(|earlier| has_type(earlier, required)),
            "step_preceded_by_without_intervening" => {
                let forbidden = |earlier: &Value| has_type(earlier, &p["forbidden_intervening"]);
                self.earlier()
                    .rfind(|earlier| has_type(earlier, required) || forbidden(earlier))
                    .is_some_and(|newest| !forbidden(newest))
            }
            "step_requires_dedicated_predecessor" => {
                let matters = |earlier: &&Value| {
                    has_type(earlier, required) || has_type(earlier, &p["target_step_types"])
                };
                self.earlier().rfind(matters).is_some_and(|newest| has_type(newest, required))
            }
            "step_requires_gate" => self.earlier().enumerate().any(|(index, earlier)| {
                let guard = &earlier["properties"]["guard"];
                earlier["step_type"] == "step.gate"
                    && (p["within_seconds"].is_null() && p["within_steps"].is_null()
                        || self.is_fresh(p, index, self.history.len(), self.oracle.now))
                    && guard["result"] == p["gate_result"].as_str().unwrap_or("pass")
                    && (p["gate_check_type"].is_null() || guard["check_type"] == p["gate_check_type"])
            }),
            "sequence_forbidden" => {
                let mut rest = types.into_iter();
                !items(&p["forbidden_sequence"]).iter().all(|wanted| rest.any(|found| found == wanted))
            }
            "step_not_after" => {
                !self.earlier().any(|earlier| has_type(earlier, &p["forbidden_predecessor_step_types"]))
            }
            "history_contains" => {
                self.earlier().any(|e| is(e, &p["step_type"], &p["verb"], &p["property_filter"], false))
            }
            "tainted_path_block" => !self
                .earlier()
                .any(|e| is(e, &p["taint_step_type"], &p["taint_verb"], &p["taint_property_filter"], false)),
            "execution_max_steps" => {
                let counts = |step: &Value| is(step, &p["step_type"], &p["verb"], none, false);
                !counts(step)
                    || self.earlier().chain([step]).filter(|step| counts(step)).count() as u64
                        <= p["max_steps"].as_u64().unwrap()
            }
            "max_consecutive_same_type" => types
                .split(|found| **found != p["step_type"])
                .all(|run| run.len() as u64 <= p["max_consecutive"].as_u64().unwrap()),
            "conditional_successor_required" => {
                let condition = &p["trigger_condition"];
                let triggers = |last: &Value| {
                    let (value, operand) =
                        (look_up(last, condition["field"].as_str().unwrap(), false), &condition["value"]);
                    match condition["op"].as_str().unwrap() {
                        "above" => number(value).is_some_and(|value| Some(value) > number(operand)),
                        "below" => number(value).is_some_and(|value| Some(value) < number(operand)),
                        "equals" => equal(value, operand),
                        _ => value.as_str().is_some_and(|text| text.contains(operand.as_str().unwrap())),
                    }
                };
                !self
                    .earlier()
                    .next_back()
                    .is_some_and(|last| has_type(last, &p["trigger_step_types"]) && triggers(last))
                    || ((required.is_null() || has_type(step, required))
                        && !has_type(step, &p["forbidden_step_types"]))
            }
            "cross_execution_rate_limit" => {
                let counts = |other: &Value, intended| {
                    is(other, &p["step_type"], none, &p["property_filter"], intended)
                };
                let since = self.oracle.now - TimeDelta::minutes(p["window_minutes"].as_i64().unwrap());
                let recent = self.oracle.of_all_tasks().filter(|kept| kept.at.is_none_or(|at| at > since));
                let own = recent
                    .filter(|kept| kept.step["agent_id"] == step["agent_id"] && counts(&kept.step, false))
                    .count();
                let pairs: Value =
                    p["property_filter"].as_object().into_iter().flatten().map(|pair| json!(pair)).collect();
                let key = format!("{}|{}|{pairs}", p["step_type"].as_str().unwrap(), p["window_minutes"]);
                let callers = self.context["cross_execution_counts"][key].as_u64().unwrap_or(0);
                !counts(step, true) || callers.max(own as u64) < p["max_count"].as_u64().unwrap()
            }
            other => panic!("the oracle has no rule {other}"),
        }
    }
}
