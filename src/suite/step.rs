//! Reads the steps of a case.

use chrono::TimeDelta;
use serde_json::Value;

use super::expectation::{self, Expectation};
use crate::decider::Admission;
use crate::document::{Node, Problem, Table};
use crate::model::members::{Members, parse_time};
use crate::model::{Behavior, Error, EvalContext, Event, Object, StepType, Time, named};

pub(super) const DEFAULT_AGENT: &str = "test-agent";
const DEFAULT_TASK: &str = "test-task";
const MAX_REPEATS: u64 = 100_000;

/// The calls that have a result.
const JUDGED: &[&str] = &["action", "evaluate", "hold", "run", "record", "register"];
const UNJUDGED: &[&str] = &["release", "end_task", "approval", "advance"];

#[rustfmt::skip]
const BEHAVIOR_KEYS: &[&str] = &[
    "agent_id", "task_id", "scope", "step_type", "verb", "step_name", "input", "output", "properties",
    "meta", "timestamp", "step", "action_id", "event", "inherit", "kind", "seq", "aag_version",
];

named! {
    enum Answer as "answer" {
        Approve = "approve",
        Deny = "deny",
    }
}

pub(super) enum Operation {
    Evaluate(Behavior, Admission),
    Record(Behavior),
    Register(Object),
    /// Releases this held step.
    Release(Behavior),
    /// Ends the task of this step.
    EndTask(Behavior),
    /// Settles the approval that was last asked for.
    Settle {
        approve: bool,
    },
    Advance(TimeDelta),
    /// The step only sets the clock.
    Nothing,
}

impl Operation {
    /// The step that is judged or recorded.
    pub fn step(&self) -> Option<&Behavior> {
        if let Self::Evaluate(step, _) | Self::Record(step) = self { Some(step) } else { None }
    }
}

pub(super) struct Step {
    pub line: u32,
    /// Sets the clock first.
    pub at: Option<Time>,
    pub operation: Operation,
    pub repeat: u64,
    pub context: EvalContext,
    pub expectation: Option<Expectation>,
}

/// Reads the steps of one case in order, since a step may refer to an earlier one.
pub(super) struct StepReader {
    context: Object,
    earlier: Vec<Behavior>,
}

impl StepReader {
    pub fn new(context: Object) -> Self {
        Self { context, earlier: Vec::new() }
    }

    /// `other_keys` are those of the case, where the step is written as one.
    pub fn read(&mut self, table: Table<'_>, other_keys: &[&str]) -> Result<Step, Problem> {
        let common = ["description", "context", "at", "repeat"];
        table.only("key", &[JUDGED, UNJUDGED, expectation::KEYS, &common, other_keys].concat())?;
        let context = EvalContext::read(Members(context_over(&self.context, table)?))
            .map_err(|error| problem_at_field(table, &error))?;
        let (at, expectation) = (table.optional("at", time)?, Expectation::read(table)?);
        let mut calls = table
            .entries
            .iter()
            .filter(|entry| JUDGED.contains(&entry.key.as_str()) || UNJUDGED.contains(&entry.key.as_str()));
        let operation = match (calls.next(), calls.next()) {
            (Some(first), Some(second)) => {
                let message = format!("`{}` and `{}` must be separate steps", first.key, second.key);
                return Err(Problem::new(second.key_at, message));
            }
            (Some(call), None) if expectation.is_some() && !JUDGED.contains(&call.key.as_str()) => {
                return Err(Problem::new(call.key_at, format!("`{}` has no result to expect", call.key)));
            }
            (Some(call), None) => self.operation(&call.key, &call.value, &context)?,
            (None, _) if at.is_some() && expectation.is_none() => Operation::Nothing,
            (None, _) => {
                return Err(Problem::new(table.at, "there is nothing to do here")
                    .help(format!("add one of: {}", JUDGED.join(", "))));
            }
        };
        self.earlier.extend(operation.step().cloned());
        let repeat = table.optional("repeat", repeats)?.unwrap_or(1);
        Ok(Step { line: table.at.line, at, operation, repeat, context, expectation })
    }

    fn operation(&self, key: &str, node: &Node, context: &EvalContext) -> Result<Operation, Problem> {
        let step = || behavior(node.table(key)?, context);
        Ok(match key {
            "action" => Operation::Evaluate(tool_call(node.table(key)?, context)?, Admission::None),
            "evaluate" => Operation::Evaluate(step()?, Admission::None),
            "hold" => Operation::Evaluate(step()?, Admission::Hold),
            "run" => Operation::Evaluate(step()?, Admission::Record),
            "record" => Operation::Record(step()?),
            "register" => Operation::Register(node.table(key)?.to_json()),
            "release" => Operation::Release(self.latest(node, "action_id", |step| step.action_id.as_ref())?),
            "end_task" => Operation::EndTask(self.latest(node, "task_id", |step| Some(&step.task_id))?),
            "approval" => Operation::Settle { approve: node.word::<Answer>(key)? == Answer::Approve },
            _ => Operation::Advance(duration(node, key)?),
        })
    }

    /// The latest step whose `field` is the id in `node`.
    fn latest(
        &self,
        node: &Node,
        field: &str,
        id_of: impl Fn(&Behavior) -> Option<&String>,
    ) -> Result<Behavior, Problem> {
        let id = node.label(field)?;
        self.earlier.iter().rfind(|step| id_of(step) == Some(&id)).cloned().ok_or_else(|| {
            let known: Vec<_> = self.earlier.iter().filter_map(&id_of).map(String::as_str).collect();
            Problem::unknown(node.at, field, &id, &known)
        })
    }
}

/// Places an error at the field that it names.
fn problem_at_field(table: Table<'_>, error: &Error) -> Problem {
    let key = error.field().and_then(|field| field.split(['.', '[']).next());
    Problem::new(table.position_of(key.unwrap_or_default()), error.to_string())
}

/// `outer`, with the fields of `table`'s own `context` set over it.
pub(super) fn context_over(outer: &Object, table: Table<'_>) -> Result<Object, Problem> {
    let mut context = outer.clone();
    if let Some(own) = table.optional("context", Node::table)? {
        own.only("context field", EvalContext::KEYS)?;
        EvalContext::read(Members(own.to_json())).map_err(|error| problem_at_field(own, &error))?;
        context.extend(own.to_json());
    }
    Ok(context)
}

fn ids(context: &EvalContext) -> (&str, &str) {
    (context.agent_id.as_deref().unwrap_or(DEFAULT_AGENT), context.task_id.as_deref().unwrap_or(DEFAULT_TASK))
}

fn behavior(table: Table<'_>, context: &EvalContext) -> Result<Behavior, Problem> {
    table.only("step field", BEHAVIOR_KEYS)?;
    let (agent, task) = ids(context);
    let type_key =
        if table.get("step_type").is_none() && table.get("kind").is_some() { "kind" } else { "step_type" };
    let name = table.optional(type_key, Node::text)?.map(|name| ("step_name", name));
    let defaults = [("agent_id", agent), ("task_id", task), (type_key, "step.unknown")];
    let mut fields = table.to_json();
    for (key, value) in defaults.into_iter().chain(name) {
        fields.entry(key).or_insert(value.into());
    }
    Behavior::read(Members(fields)).map_err(|error| problem_at_field(table, &error))
}

/// Kvlar's `action`, as the MCP proxy would see the call.
fn tool_call(table: Table<'_>, context: &EvalContext) -> Result<Behavior, Problem> {
    table.only("action field", &["resource", "action_type", "agent_id", "parameters"])?;
    let (agent, task) = ids(context);
    let agent = table.optional("agent_id", Node::label)?.unwrap_or_else(|| agent.into());
    let meta = |kind: &str| Object::from_iter([("action_type".into(), Value::from(kind))]);
    Ok(Behavior {
        input: table.optional("parameters", Node::table)?.map(Table::to_json),
        meta: table.optional("action_type", Node::text)?.map(meta),
        event: Some(Event::ToolCall),
        ..Behavior::new(agent, task, StepType::Unknown, table.required("resource", Node::label)?)
    })
}

pub(super) fn time(node: &Node, key: &str) -> Result<Time, Problem> {
    let time = node.text(key).ok().and_then(parse_time);
    time.ok_or_else(|| node.mistyped(key, "a time such as 2026-04-23T10:00:00Z"))
}

fn repeats(node: &Node, key: &str) -> Result<u64, Problem> {
    let count = node.count(key).ok().filter(|count| (1..=MAX_REPEATS).contains(count));
    count.ok_or_else(|| node.mistyped(key, &format!("a number from 1 to {MAX_REPEATS}")))
}

fn duration(node: &Node, key: &str) -> Result<TimeDelta, Problem> {
    let length = node.text(key).ok().and_then(parse_duration);
    length.ok_or_else(|| node.mistyped(key, "a length of time such as 90s, 15m, 1h30m or 2d"))
}

fn parse_duration(text: &str) -> Option<TimeDelta> {
    let part = |part: &str| {
        let units = [('s', 1), ('m', 60), ('h', 3_600), ('d', 86_400)];
        let (count, seconds) =
            units.into_iter().find_map(|(unit, seconds)| Some((part.strip_suffix(unit)?, seconds)))?;
        TimeDelta::try_seconds(i64::from(count.trim().parse::<u32>().ok()?) * seconds)
    };
    let mut parts = text.trim().split_inclusive(char::is_alphabetic).map(part);
    let first = parts.next()??;
    parts.try_fold(first, |sum, part| sum.checked_add(&part?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_needs_its_units() {
        assert_eq!(parse_duration("1h 30m5s"), Some(TimeDelta::seconds(5_405)));
        for text in ["", "90", "-5m", "5ms", "1.5h", "m", "1h30"] {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }
}
