//! Gathers an inventory from logged calls. It keeps names and types, and never a value.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::ensure;
use serde_json::{Value, json};

use crate::model::{Behavior, Dialect, Event, Kind, Named, Object, StepType, Verb};

/// Of agents, tools and arguments together.
const MAX_NAMES: usize = 100_000;

#[derive(Default)]
pub(crate) struct Draft {
    agents: BTreeSet<String>,
    tools: BTreeMap<String, ToolCalls>,
    names: usize,
}

#[derive(Default)]
struct ToolCalls {
    /// The JSON types of each argument.
    arguments: BTreeMap<String, BTreeSet<&'static str>>,
    kinds: Vec<Kind>,
}

impl Draft {
    /// A line that holds no tool call adds nothing.
    pub fn add(&mut self, line: &Object) -> anyhow::Result<()> {
        self.add_within(line, None);
        ensure!(self.names <= MAX_NAMES, "the traces name more than {MAX_NAMES} agents, tools and arguments");
        Ok(())
    }

    fn add_within(&mut self, record: &Object, outer_agent: Option<&str>) {
        let text = |key| record.get(key).and_then(Value::as_str).filter(|text| !text.trim().is_empty());
        let agent = text("agent_id").or(outer_agent);
        let steps = record.get("steps").and_then(Value::as_array).into_iter().flatten();
        let inner: Vec<_> = ["intended", "step"]
            .iter()
            .filter_map(|key| record.get(*key))
            .chain(steps)
            .filter_map(Value::as_object)
            .collect();
        if !inner.is_empty() {
            return inner.into_iter().for_each(|step| self.add_within(step, agent));
        }
        let Some(tool) = ["step_name", "tool_id", "resource"].into_iter().find_map(text) else { return };
        let dialect = if text("step_type").is_some() { Dialect::Earlier } else { Dialect::Current };
        let step_type =
            text("step_type").or(text("kind")).and_then(StepType::parse).unwrap_or(StepType::Unknown);
        let step =
            Behavior { event: text("event").and_then(Event::parse), ..Behavior::new("", "", step_type, "") };
        if step.tool_event() != Some(Event::ToolCall) {
            return;
        }
        self.names += usize::from(agent.is_some_and(|agent| self.agents.insert(agent.into())));
        self.names += usize::from(!self.tools.contains_key(tool));
        let seen = self.tools.entry(tool.into()).or_default();
        let verb = text("verb").and_then(Verb::parse);
        let kind = Kind::of(step_type, verb);
        if step_type != StepType::Unknown
            && step_type.scope() == "step"
            && dialect.check_verb(step_type, verb).is_ok()
            && !seen.kinds.contains(&kind)
        {
            seen.kinds.push(kind);
        }
        let arguments =
            ["input", "tool_args", "parameters"].iter().find_map(|key| record.get(*key)?.as_object());
        for (name, value) in arguments.into_iter().flatten() {
            self.names += usize::from(!seen.arguments.contains_key(name));
            seen.arguments.entry(name.clone()).or_default().extend(type_of(value));
        }
    }

    pub fn finish(self) -> anyhow::Result<Value> {
        ensure!(!self.tools.is_empty(), "the traces hold no tool call");
        let agents: Value = self.agents.into_iter().map(|id| json!({"id": id})).collect();
        Ok(
            json!({"agents": agents, "tools": self.tools.into_iter().map(|(id, seen)| seen.into_tool(id)).collect::<Value>()}),
        )
    }
}

impl ToolCalls {
    /// What the calls disagree on, or an inventory cannot say, is left for a person to fill in.
    fn into_tool(self, id: String) -> Value {
        let mut tool = Object::from_iter([("id".into(), id.into())]);
        if let [kind] = self.kinds.as_slice()
            && kind.check().is_ok()
        {
            tool.insert("step_type".into(), kind.step_type.name().into());
            tool.extend(kind.verb.map(|verb| ("verb".into(), verb.name().into())));
        }
        let argument = |(name, types): (String, BTreeSet<_>)| {
            (name, if types.len() == 1 { json!({"type": types.first()}) } else { json!({}) })
        };
        tool.insert("arguments".into(), self.arguments.into_iter().map(argument).collect::<Object>().into());
        tool.into()
    }
}

fn type_of(value: &Value) -> Option<&'static str> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    })
}
