//! One judged line of a trace, as a row of the table or as JSON.

use std::io::{self, Write};

use serde_json::{Value, json};

use crate::model::json::{excerpt, printable};
use crate::model::{Behavior, EvalResult, Kind, Status};

pub(super) const HEADER: &str =
    " LINE  TASK          STEP  TYPE                  NAME                    ACTION";

pub(super) enum Subject {
    /// With its number, if it was recorded.
    Step(Box<Behavior>, Option<u32>),
    /// With the agent's id, if the line names one.
    Registration(Option<String>),
}

pub(super) struct Row {
    pub line: usize,
    pub subject: Subject,
    pub result: EvalResult,
}

impl Row {
    /// Whether a current step is in its task's history without being done.
    fn is_attempt(&self) -> bool {
        matches!(&self.subject, Subject::Step(step, Some(_))
            if !step.dialect.is_earlier()
                && !step.step_type.is_task_event()
                && (self.result.blocked || step.status() != Status::Done))
    }

    pub fn print_json(&self, out: &mut dyn Write) -> io::Result<()> {
        let line = self.line;
        let mut row = match &self.subject {
            Subject::Step(step, number) if step.dialect.is_earlier() => json!({
                "line": line, "agent_id": step.agent_id, "task_id": step.task_id, "step": number,
                "step_type": step.step_type, "verb": step.verb, "step_name": step.step_name,
            }),
            Subject::Step(step, number) => json!({
                "line": line, "agent_id": step.agent_id, "task_id": step.task_id, "seq": number,
                "kind": step.step_type, "verb": step.written_verb(), "step_name": step.step_name,
                "attempt": self.is_attempt(),
            }),
            Subject::Registration(agent) => json!({"line": line, "agent_id": agent, "registration": true}),
        };
        if let (Some(row), Value::Object(result)) = (row.as_object_mut(), serde_json::to_value(&self.result)?)
        {
            row.extend(result);
        }
        writeln!(out, "{row}")
    }

    pub fn print(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self { line, subject, result } = self;
        let (task, number, kind, name) = match subject {
            Subject::Step(step, number) => {
                let kind = Kind { step_type: step.step_type, verb: step.written_verb() };
                (step.task_id.as_str(), *number, kind.to_string(), step.step_name.as_str())
            }
            Subject::Registration(agent) => {
                ("-", None, "registration".into(), agent.as_deref().unwrap_or("-"))
            }
        };
        let (number, name) = (number.map_or("-".into(), |number| number.to_string()), excerpt(name));
        let (task, name, action) = (printable(task), printable(&name), result.action);
        let attempt = if self.is_attempt() { " (an attempt)" } else { "" };
        writeln!(out, "{line:>5}  {task:<12}  {number:>4}  {kind:<20}  {name:<22}  {action}{attempt}")?;
        for policy in result.policies.iter().filter(|policy| policy.violated) {
            let shadow = if policy.shadow { ", shadow" } else { "" };
            let reason = printable(policy.reason().unwrap_or_default());
            writeln!(out, "{:7}✗ {} ({}{shadow}): {reason}", "", printable(&policy.name), policy.severity)?;
        }
        Ok(())
    }
}
