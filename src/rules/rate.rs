//! The rule that limits an agent across all of its tasks.

use std::collections::{HashSet, VecDeque};

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::compiler::without_output;
use super::monitor::{Slot, State, Watch};
use super::registry::{ParamKind, RuleSpec};
use super::selector::Selector;
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::field::Tense;
use crate::model::{StepType, Time, json};

/// Ten years; keeps the arithmetic on times in range.
const MAX_WINDOW_MINUTES: u64 = 10 * 366 * 24 * 60;

pub(super) fn rules() -> Vec<RuleSpec> {
    let description = "The agent's matching steps in the window, over all its tasks and with this one, are within the limit.";
    vec![
        RuleSpec::new("cross_execution_rate_limit", description, build)
            .reads_its_fields_and(&["context.cross_execution_counts"])
            .required("step_type", ParamKind::StepType, "The type of step to count.")
            .required("max_count", ParamKind::Count, "The most that one window may hold.")
            .required("window_minutes", ParamKind::Count, "How far back the window reaches.")
            .optional("property_filter", ParamKind::Filter, "Count and limit only steps with these values.")
            .example(json!({"step_type": "step.message", "max_count": 100, "window_minutes": 60})),
    ]
}

/// An agent's matching steps: when each recorded one leaves the window, and those in flight.
#[derive(Clone, Default)]
struct Recent {
    leaves_at: VecDeque<Time>,
    held: HashSet<u64>,
}

impl State for Recent {
    fn heap_bytes(&self) -> usize {
        self.leaves_at.len() * size_of::<Time>() + self.held.len() * 16
    }

    fn expire(&mut self, now: Time) {
        while self.leaves_at.front().is_some_and(|&time| time <= now) {
            self.leaves_at.pop_front();
        }
    }

    fn release(&mut self, hold: u64) {
        self.held.remove(&hold);
    }
}

fn build(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let step_type: StepType = params.required("step_type", document::Node::word)?;
    let counted = compiler.selector(params, ["step_type", "", "property_filter"], Tense::Intended)?;
    without_output(
        counted.filter().pairs().iter().map(|(field, _)| field),
        params.position_of("property_filter"),
    )?;
    let minutes = params.required("window_minutes", |node, name| match node.count(name)? {
        minutes @ 1..=MAX_WINDOW_MINUTES => Ok(minutes),
        _ => Err(node.mistyped(name, &format!("from 1 to {MAX_WINDOW_MINUTES}"))),
    })?;
    let window = TimeDelta::minutes(minutes as i64);
    let watch =
        compiler.watch_agent("", &counted, Tense::Earlier, window, move |seen, slot: Slot<'_, Recent>| {
            slot.update(|recent| match seen.hold {
                Some(hold) => drop(recent.held.insert(hold)),
                None => {
                    recent.leaves_at.push_back(seen.at.checked_add_signed(window).unwrap_or(Time::MAX_UTC))
                }
            });
        });
    let limit = RateLimit {
        key_prefix: format!("{step_type}|{minutes}|"),
        key_filter: counted
            .filter()
            .pairs()
            .iter()
            .map(|(field, value)| json!([field.as_str(), value]))
            .collect(),
        counted: counted.clone(),
        minutes,
        limit: params.required("max_count", document::Node::count)?,
        watch,
    };
    Ok(Node::targeted(counted, limit))
}

struct RateLimit {
    counted: Selector,
    minutes: u64,
    limit: u64,
    watch: Watch<Recent>,
    key_prefix: String,
    key_filter: Value,
}

impl RateLimit {
    /// The larger of the service's own count and the caller's.
    fn count(&self, check: &Check<'_>) -> u64 {
        let own = check.agent_cells.get(self.watch).map_or(0, |recent| {
            let itself = check.own_hold.is_some_and(|hold| recent.held.contains(&hold));
            recent.leaves_at.len() + recent.held.len() - usize::from(itself)
        });
        // The filter is compared as JSON, since each language spaces and escapes it differently.
        let names_this = |key: &str| {
            let filter = key.strip_prefix(&self.key_prefix).and_then(|text| serde_json::from_str(text).ok());
            filter.is_some_and(|filter| json::equal(&filter, &self.key_filter))
        };
        let callers = check.context.cross_execution_counts.iter().filter(|(key, _)| names_this(key));
        callers.map(|(_, &count)| u64::try_from(count).unwrap_or(0)).fold(own as u64, u64::max)
    }
}

impl Condition for RateLimit {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(self.count(check) < self.limit)
    }

    fn describe(&self, check: &Check<'_>, _passed: bool) -> Finding {
        let (count, Self { counted, minutes, limit, .. }) = (self.count(check) + 1, self);
        Finding::new(format!(
            "this is the agent's {counted} number {count} in {minutes} minutes, and the limit is {limit}"
        ))
        .with("count", count)
        .with("limit", *limit)
    }
}
