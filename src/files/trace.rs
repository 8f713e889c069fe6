//! Reads a trace or a step log as the calls that it stands for.

use std::collections::{HashMap, VecDeque};
use std::path::Path;

use serde_json::Value;

use super::input::{JsonLines, step_and_context};
use crate::decider::Limits;
use crate::model::members::Members;
use crate::model::{Behavior, Error, EvalContext, Event, Object, StepType};

/// Past this many tasks, a further one's id cannot be used twice.
const MAX_TASKS: usize = 200_000;

pub(crate) enum Entry {
    Step {
        step: Box<Behavior>,
        /// It starts a task under an id that the trace has finished with. A trace does not show the
        /// EndTask between the two.
        reuses_task: bool,
    },
    /// The `agent_data` of `POST /register_agent`.
    Registration(Object),
}

type WithContext = (Entry, Option<EvalContext>);

pub(crate) struct Trace {
    pub lines: JsonLines,
    /// The rest of the line last read, if it is a batch.
    pending: VecDeque<WithContext>,
    /// By agent and task, whether a task that the trace has started is still open.
    started: HashMap<(String, String), bool>,
}

impl Trace {
    pub fn open(path: &Path, limits: Limits) -> anyhow::Result<Self> {
        Ok(Self { lines: JsonLines::open(path, limits)?, pending: VecDeque::new(), started: HashMap::new() })
    }

    pub fn next(&mut self) -> anyhow::Result<Option<WithContext>> {
        while self.pending.is_empty() {
            let Some(entries) = self.lines.next(read_line)? else { return Ok(None) };
            self.pending = entries;
        }
        let mut next = self.pending.pop_front();
        if let Some((Entry::Step { step, reuses_task }, _)) = &mut next {
            *reuses_task = self.follow(step);
        }
        Ok(next)
    }

    /// Notes where tasks start and close, and says whether `step` uses a task's id again.
    fn follow(&mut self, step: &Behavior) -> bool {
        let starts = step.step_type == StepType::TaskStart;
        if step.dialect.is_earlier() || !(starts || step.step_type.closes_task()) {
            return false;
        }
        let (key, has_room) = ((step.agent_id.clone(), step.task_id.clone()), self.started.len() < MAX_TASKS);
        let Some(is_open) = self.started.get_mut(&key) else {
            self.started.extend((starts && has_room).then_some((key, true)));
            return false;
        };
        let was_open = std::mem::replace(is_open, starts);
        starts && (!was_open || step.step == Some(1))
    }
}

fn read_line(mut line: Members) -> Result<VecDeque<WithContext>, Error> {
    let has = |key: &str| line.0.get(key).is_some_and(|value| !value.is_null());
    let is_step = ["step_type", "kind", "intended", "step"].into_iter().any(has);
    // Incidents share the step log's file unless they are given their own.
    if has("violations") && (has("enforcement_point") || has("scope")) {
        return Ok(VecDeque::new());
    }
    if !is_step && let Some(agent_data) = line.object("agent_data")? {
        return Ok([(Entry::Registration(agent_data), line.nested("context", EvalContext::read)?)].into());
    }
    let Some(Value::Array(batch)) = (!is_step).then(|| line.take("steps")).flatten() else {
        return Ok([read_step(line)?].into());
    };
    let read = |(place, step)| {
        let name = format!("steps[{place}]");
        let mut step = Members::of(step, &name)?;
        for (key, shared) in
            ["agent_id", "task_id"].into_iter().filter_map(|key| Some((key, line.0.get(key)?)))
        {
            step.0.entry(key).or_insert_with(|| shared.clone());
        }
        read_step(step).map_err(|error| error.within(&name))
    };
    batch.into_iter().enumerate().map(read).collect()
}

fn read_step(members: Members) -> Result<WithContext, Error> {
    let verdict = members.0.get("meta").and_then(|meta| meta.get("kyvvu.eval")?.get("action"));
    let was_blocked = verdict.map(|action| action == "block");
    let (mut step, context) = step_and_context(members)?;
    if !step.dialect.is_earlier() && !step.step_type.is_task_event() {
        step = as_it_was_recorded(step, was_blocked);
    }
    Ok((Entry::Step { step: Box::new(step), reuses_task: false }, context))
}

/// Restores what a step log does not spell out. `was_blocked` is the verdict that it shows, if any.
fn as_it_was_recorded(mut step: Behavior, was_blocked: Option<bool>) -> Behavior {
    // The log gives every step a `kind`, so the command may be in either dialect's place. A tool call's is
    // looked for in both.
    if step.step.is_some() && step.step_type == StepType::Exec {
        step.event.get_or_insert(Event::ToolCall);
    }
    let said = |key| step.output.as_ref()?.get(key)?.as_str();
    match was_blocked {
        // The verdict is there even when `metadata_only` has left the status out.
        Some(true) => step.blocked(said("error").unwrap_or_default()),
        Some(false) if said("status") == Some("abandoned") => step.abandoned(),
        _ => step,
    }
}
