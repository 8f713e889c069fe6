//! The rules that follow values, as the manual states them.

use std::collections::BTreeSet;

use chrono::TimeDelta;
use serde_json::Value;

use super::Kept;
use super::rules::{Scan, equal, is, items, look_up, number};
use crate::model::Time;

const NONE: &Value = &Value::Null;

fn listed(value: &Value) -> &[Value] {
    if value.is_array() { items(value) } else { std::slice::from_ref(value) }
}

/// Each text of an output, and whether it is a field of a structured result.
fn texts(output: &Value) -> Vec<(String, bool)> {
    let members = output.as_object().into_iter().flatten();
    let several = members.clone().count() > 1;
    let of_member = |value: &Value| {
        let is_field = several || value.is_array();
        listed(value).iter().map(|text| (text.as_str().unwrap().to_lowercase(), is_field)).collect::<Vec<_>>()
    };
    members.flat_map(|(_, value)| of_member(value)).collect()
}

impl Scan<'_> {
    /// Whether the step at `index` still permits one at the index `later`.
    pub fn is_fresh(&self, p: &Value, index: usize, later: usize, now: Time) -> bool {
        let kept = &self.history[index];
        let is_recent = p["within_seconds"]
            .as_i64()
            .is_none_or(|most| now - self.oracle.time_of(kept) <= TimeDelta::seconds(most));
        is_recent && p["within_steps"].as_u64().is_none_or(|most| (later - index) as u64 <= most)
    }

    pub fn has_match(&self, p: &Value) -> bool {
        let same = items(&p["fields"]).iter().map(|path| (path.as_str().unwrap(), path));
        let mapped =
            p["fields"].as_object().into_iter().flatten().map(|(own, theirs)| (own.as_str(), theirs));
        let pairs: Vec<_> = same.chain(mapped).collect();
        let permit = |step: &Value, later: usize, now: Time, spent: &[usize]| {
            (0..later).find(|&index| {
                let earlier = &self.history[index].step;
                let agrees = |(own, theirs): &(&str, &Value)| {
                    let value = look_up(step, own, true);
                    !value.is_null() && equal(value, look_up(earlier, theirs.as_str().unwrap(), false))
                };
                earlier["step_type"] == p["required_step_type"]
                    && (earlier["step_type"] != "step.gate"
                        || earlier["properties"]["guard"]["result"] == "pass")
                    && pairs.iter().all(agrees)
                    && self.is_fresh(p, index, later, now)
                    && !spent.contains(&index)
            })
        };
        let mut spent = Vec::new();
        for (index, kept) in self.history.iter().enumerate() {
            if p["single_use"] == true
                && is(&kept.step, &p["target_step_types"], &p["target_verb"], NONE, true)
            {
                spent.extend(permit(&kept.step, index, self.oracle.time_of(kept), &spent));
            }
        }
        permit(self.step, self.history.len(), self.oracle.now, &spent).is_some()
    }

    pub fn within_window(&self, p: &Value) -> Option<bool> {
        let counts = |step: &Value| is(step, &p["step_type"], &p["verb"], NONE, true);
        let read = |step: &Value, key: &str| {
            p[key].as_str().map_or(Value::Null, |path| look_up(step, path, true).clone())
        };
        let amount = |step: &Value| match read(step, "field") {
            Value::Null => Some(0.0),
            value => number(&value).filter(|x| x.is_finite()).map(|x| x.max(0.0)),
        };
        if !counts(self.step) {
            return Some(true);
        }
        if p["aggregate"] == "sum" {
            amount(self.step)?;
        }
        let is_own = |kept: &&Kept| kept.step["agent_id"] == self.step["agent_id"];
        let all: Vec<&Kept> = match p["per"] == "agent" {
            true => self.oracle.of_all_tasks().filter(is_own).collect(),
            false => self.history.to_vec(),
        };
        let is_recent = |kept: &&Kept| {
            Some((self.oracle.now - self.oracle.time_of(kept)).num_seconds()) < p["window_seconds"].as_i64()
        };
        let steps = all.into_iter().filter(is_recent).map(|kept| &kept.step).chain([self.step]);
        let steps: Vec<_> = steps.filter(|step| counts(step)).collect();
        let groups = |step: &Value| -> Vec<_> {
            listed(&read(step, "group_by")).iter().map(|group| group.to_string().to_lowercase()).collect()
        };
        let total = |group: &String| {
            let members = steps.iter().filter(|step| groups(step).contains(group));
            match p["aggregate"].as_str() {
                Some("sum") => members.map(|step| amount(step).unwrap_or(0.0)).sum(),
                Some(_) => {
                    let values = members.flat_map(|step| listed(&read(step, "field")).to_vec());
                    values.map(|value| value.to_string()).collect::<BTreeSet<_>>().len() as f64
                }
                None => members.count() as f64,
            }
        };
        Some(groups(self.step).iter().all(|group| total(group) <= p["limit"].as_f64().unwrap()))
    }

    /// For values of one word, which are all that the generator makes.
    pub fn has_sound_origin(&self, p: &Value) -> bool {
        let among = |kept: &Kept, key: &str| {
            items(&p[key]).iter().any(|filter| is(&kept.step, NONE, NONE, filter, false))
        };
        let is_model = |kept: &Kept| kept.step["step_type"] == "step.model";
        let untrusted = |kept: &Kept| match p["untrusted"].is_null() {
            true => !is_model(kept) && !among(kept, "trusted"),
            false => among(kept, "untrusted"),
        };
        let is_failed_gate = |kept: &Kept| {
            kept.step["step_type"] == "step.gate" && kept.step["properties"]["guard"]["result"] != "pass"
        };
        let lends = |kept: &Kept| {
            !untrusted(kept) && !is_model(kept) && !is_failed_gate(kept) && among(kept, "trusted")
        };
        let exposed = self.history.iter().any(|kept| untrusted(kept) && !kept.step["output"].is_null());
        listed(&self.step["input"]["to"]).iter().filter_map(Value::as_str).map(str::to_lowercase).all(
            |value| {
                let (mut trusted, mut tainted, mut known) = (false, false, false);
                for kept in self.history {
                    let known_before = [&kept.step["input"]["to"], &kept.step["properties"]["target"]["ids"]];
                    let echoes = known_before.iter().any(|it| it.to_string().to_lowercase().contains(&value));
                    for (text, is_field) in texts(&kept.step["output"]) {
                        let (has, is_whole) =
                            (text.split(' ').any(|word| word == value), is_field && text == value);
                        trusted |= has && lends(kept) && !echoes;
                        tainted |= has && untrusted(kept) && (!is_whole || p["whole_fields"] == true);
                        known |= is_whole && untrusted(kept) && !echoes;
                    }
                }
                trusted || (!tainted && (known || !exposed || p["require_known"] != true))
            },
        )
    }
}
