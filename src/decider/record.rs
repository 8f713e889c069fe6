//! Adds a step that has run to its task's history.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::lineage::{Update, parent_of};
use super::{Call, Decider, Event, RefusedRecord, Role, key_of, life_cycle};
use crate::engine::{Detail, Question};
use crate::model::{
    Behavior, Error, EvalContext, EvalResult, Object, Status, StepType, Time, Unreported, json,
};
use crate::policy::{Labelling, PolicySet};
use crate::privacy::Part;
use crate::store::{AncestorState, Change, Phase, Reads, StoredStep, TaskState, View};

/// What became of a step that was recorded.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Recorded {
    /// Its number in the task, from 1.
    pub number: u32,
    /// The result of the rules that run after a tool call, if any matched.
    pub result: Option<EvalResult>,
    /// The output to pass on in place of the step's, if a rule redacts it.
    pub output: Option<Object>,
}

pub(super) struct Recording {
    pub recorded: Recorded,
    /// The step was recorded before, and this is a retry.
    repeated: bool,
    /// The steps in flight that are recorded before it.
    abandoned: Vec<Behavior>,
    /// What is recorded in the step's place, if it was blocked.
    pub attempt: Option<Behavior>,
}

/// A step to record.
#[derive(Clone, Copy)]
pub(super) struct Report<'a> {
    pub step: &'a Behavior,
    pub context: &'a EvalContext,
    /// With none, it keeps the verdict of its hold.
    pub verdict: Option<&'a RawValue>,
}

/// The recorded step that has the action id of `step`, and its number.
fn recorded_under_id(step: &Behavior, task: &TaskState) -> Result<Option<(u32, Behavior)>, Error> {
    let number = step.action_id.as_deref().and_then(|id| task.number_of(id));
    let stored = number.and_then(|number| Some((number, task.steps().get(number as usize - 1)?)));
    stored.map(|(number, stored)| Ok((number, stored.decode(key_of(step))?.0))).transpose()
}

/// The number of the step that `step` is a retry of; `None` if it is new. Fails if its action id is taken.
fn retried(step: &Behavior, task: &TaskState) -> Result<Option<u32>, Error> {
    let Some((number, recorded)) = recorded_under_id(step, task)? else { return Ok(None) };
    let fault = match recorded.unreported {
        // An earlier step may be reported at any time, even after its task has closed.
        Some(Unreported::Abandoned) if step.dialect.is_earlier() => return Ok(None),
        Some(cause) => format!("was {cause}"),
        None if is_retry(recorded, step) => return Ok(Some(number)),
        None => "is a different step".into(),
    };
    let fault =
        format!("belongs to step {number}, which {fault}; if this step ran, record it under a new id");
    Err(Error::invalid("step.action_id", fault))
}

/// Whether `step` only reports an attempt that the service has recorded as blocked.
fn echoes_block(step: &Behavior, task: &TaskState) -> Result<bool, Error> {
    Ok(recorded_under_id(step, task)?.is_some_and(|(_, recorded)| {
        recorded.unreported == Some(Unreported::Blocked)
            && recorded.step_name == step.step_name
            && step.status() != Status::Done
    }))
}

/// Whether `step` repeats the step recorded under its action id. A `task.start` may differ in name, because
/// processes that share a task each start it under their own.
fn is_retry(mut recorded: Behavior, step: &Behavior) -> bool {
    if step.step_type == StepType::TaskStart {
        recorded.step_name.clone_from(&step.step_name);
        // Not a retry if it names a new parent: the history would never show that parent.
        if matches!(parent_of(step), Ok(Some(parent)) if parent_of(&recorded).ok() != Some(Some(parent))) {
            return false;
        }
    }
    recorded.same_call(step)
}

/// Fills in the input and properties that a Record omits from the step's hold; `None` if nothing is added.
/// `sent` is the step without the inventory's labels. Gates are skipped: their Record must state the result.
fn completed_from_hold(
    set: &PolicySet,
    step: &Behavior,
    sent: &Behavior,
    task: &TaskState,
) -> Option<Behavior> {
    let id = step.action_id.as_deref()?;
    let earlier = match task.place_in_flight(id) {
        Some(place) => Cow::Borrowed(&**task.in_flight().get(place)?),
        // A retry has no hold any more, so fill it in from the step that was recorded.
        None => Cow::Owned(recorded_under_id(step, task).ok()??.1),
    };
    let inputs = [&sent.input, &earlier.input].map(|input| input.as_ref().filter(|input| !input.is_empty()));
    let is_same = (earlier.kind() == step.kind() || sent.step_type == StepType::Unknown)
        && earlier.step_name == step.step_name
        && !matches!(inputs, [Some(one), Some(other)] if !json::objects_equal(one, other));
    if !is_same || earlier.step_type == StepType::Gate || earlier.same_call(step) {
        return None;
    }
    let mut filled = Behavior { input: inputs.into_iter().flatten().next().cloned(), ..sent.clone() };
    earlier
        .properties
        .iter()
        .for_each(|earlier| json::fill(filled.properties.get_or_insert_default(), earlier));
    // A retry keeps the labels that it was recorded with, even if the inventory has changed.
    if task.number_of(id).is_some() && filled.properties == earlier.properties {
        return Some(Behavior {
            step_type: earlier.step_type,
            verb: earlier.verb,
            event: step.event,
            ..filled
        });
    }
    Some(set.classify(&filled).map_or(filled, |classified| *classified))
}

impl Decider {
    /// Records a step. A refusal blocks the task until the step is recorded successfully.
    pub async fn record(
        &self,
        call: &Call,
        step: &Behavior,
        context: &EvalContext,
    ) -> Result<Recorded, Error> {
        match self.try_record(call, step, context).await {
            Err(error) => Err(Box::pin(self.refuse_step(call, step, error)).await),
            recorded => recorded,
        }
    }

    /// Refuses the Record of `step`, and marks its task if the history now lacks the step.
    async fn refuse_step(&self, call: &Call, step: &Behavior, error: Error) -> Error {
        let key = key_of(step);
        // After a conflict the task is not open, or is another agent's.
        let lacks_nothing = matches!(error, Error::Conflict(_))
            || (error.field() == Some("step.action_id")
                && self.read(call, key, |task| echoes_block(step, task)).await.unwrap_or(false));
        if lacks_nothing {
            return self.refuse(call, Some(key), error);
        }
        self.refuse_record(call, &RefusedRecord::with_input(step, &error), error).await
    }

    pub(super) async fn try_record(
        &self,
        call: &Call,
        step: &Behavior,
        context: &EvalContext,
    ) -> Result<Recorded, Error> {
        self.settings.limits.check_step("step", step, context)?;
        let set = self.set.load_full();
        let classified = set.classify_with_source(step);
        let (sent, labelling) = (step, Labelling::of(step, classified.as_ref()));
        let step = labelling.map_or(sent, |labelling| labelling.labelled);
        let (key, mut context) = (key_of(step), Cow::Borrowed(context));
        self.complete_context(key.agent, &mut context);
        self.require_right_to_record(call, step)?;
        self.observers.iter().try_for_each(|observer| observer.admit_record())?;
        if step.step_type == StepType::TaskStart {
            Box::pin(self.link_to_parent(call, step)).await.map_err(|error| error.within("step"))?;
        }

        let decide = |view: View<'_>| {
            view.task.catch_up(set.plans(key.agent), key, call.now)?;
            let completed = completed_from_hold(&set, step, sent, view.task).map(Box::new);
            let step = completed.as_deref().unwrap_or(step);
            let report = Report { step, context: &context, verdict: None };
            let (recording, changes) = self.plan_record(call, &set, report, view.task, view.room)?;
            let is_old = view.task.ancestors().iter().any(|above| above.state == AncestorState::Unknown);
            Ok(((recording, completed, is_old.then(|| Update::all(view.task))), changes))
        };
        let announce = |(recording, completed, _): &(_, Option<Box<Behavior>>, _), task: &mut TaskState| {
            let step = completed.as_deref().unwrap_or(step);
            self.announce_record(call, &set, (step, labelling), &context, recording, task)
        };
        let (recording, _, unlinked) = self.take_turn(call, key, Reads::TASK, decide, announce).await?;
        if let Some(ancestors) = unlinked {
            // Format 1 did not tell a parent of its subtasks. If this fails, the next decision tries again.
            let _ = Box::pin(self.inherit(call, key, ancestors)).await;
        }
        Ok(recording.recorded)
    }

    pub(super) fn require_right_to_record(&self, call: &Call, step: &Behavior) -> Result<(), Error> {
        let roles: &[Role] = match step.step_type {
            StepType::Gate if self.settings.gates_need_approver => &[Role::Approver],
            StepType::Gate => &[Role::Agent, Role::Approver],
            _ => &[Role::Agent],
        };
        call.caller.require(roles, &step.agent_id)
    }

    pub(super) fn check_task_has_room(&self, steps: usize) -> Result<(), Error> {
        let limit = self.settings.limits.task_steps;
        if steps >= limit {
            return Err(Error::Full(format!("the task is at its limit of {limit} steps (--max-task-steps)")));
        }
        Ok(())
    }

    /// Works out the Record's reply and the changes to commit. A retry needs none.
    pub(super) fn plan_record(
        &self,
        call: &Call,
        set: &PolicySet,
        report: Report<'_>,
        task: &TaskState,
        room: usize,
    ) -> Result<(Recording, Vec<Change>), Error> {
        let Report { step, context, verdict } = report;
        // A retry is harmless even once the task has closed.
        let earlier = retried(step, task)
            .map_err(|error| life_cycle::check_order(step, task).err().unwrap_or(error))?;
        let (mut abandoned, mut changes) = (Vec::new(), Vec::new());
        if earlier.is_none() {
            life_cycle::check_order(step, task)?;
            if life_cycle::abandons_steps(step) {
                let others = task.in_flight().iter().filter(|held| held.action_id != step.action_id);
                abandoned.extend(others.map(|held| held.abandoned()));
            }
            // A full task can still be closed, which happens only once.
            if !life_cycle::abandons_steps(step) || task.phase() != Phase::Open {
                self.check_task_has_room(task.steps().len())?;
            }
            for (step, verdict) in abandoned.iter().map(|step| (step, None)).chain([(step, verdict)]) {
                changes.push(self.append(call, set, Report { step, context, verdict }, task, room)?);
            }
        }
        let judge = self.judge(set, &step.agent_id, step.dialect);
        let question = Question { context, now: call.now, detail: Detail::default() };
        let after = step.unreported.is_none().then(|| judge.completed(step, question)).flatten();
        let redacts = after.as_ref().is_some_and(|decision| decision.demand.redact_result);
        let recorded = Recorded {
            number: earlier.unwrap_or((task.steps().len() + changes.len()) as u32),
            output: redacts.then(|| self.redact(set, step, step.output.as_ref(), Part::ToolResult)),
            result: after.map(|decision| decision.into_result(set)),
        };
        Ok((Recording { recorded, repeated: changes.is_empty(), abandoned, attempt: None }, changes))
    }

    /// The change that appends a step to the history.
    fn append(
        &self,
        call: &Call,
        set: &PolicySet,
        Report { step, verdict, .. }: Report<'_>,
        task: &TaskState,
        room: usize,
    ) -> Result<Change, Error> {
        let held = step.action_id.as_deref().and_then(|id| task.holds().get(task.place_in_flight(id)?));
        let of_hold = held.filter(|_| self.settings.keeps_verdicts).map(StoredStep::verdict).transpose()?;
        let stored = StoredStep::encode(step, verdict.or(of_hold.flatten()), call.now)?;
        self.settings.limits.check_room(stored.size(), room + held.map_or(0, TaskState::hold_bytes))?;
        let window = set
            .plans(&step.agent_id)
            .window_for(step)
            .filter(|_| step.unreported != Some(Unreported::Blocked));
        let counts_until = window.map(|window| call.now.checked_add_signed(window).unwrap_or(Time::MAX_UTC));
        Ok(Change::Record { step: stored, counts_until })
    }

    pub(super) fn announce_record(
        &self,
        call: &Call,
        set: &PolicySet,
        (step, labelling): (&Behavior, Option<Labelling<'_>>),
        context: &EvalContext,
        recording: &Recording,
        task: &mut TaskState,
    ) {
        let Recording { recorded: Recorded { number, ref result, .. }, repeated, ref abandoned, ref attempt } =
            *recording;
        for (step, number) in abandoned.iter().zip(number - abandoned.len() as u32..) {
            self.emit(Event::Recorded {
                call,
                set,
                step,
                labelling: None,
                number,
                context,
                result: None,
                repeated,
            });
        }
        let step = attempt.as_ref().unwrap_or(step);
        if !repeated && number as usize == task.steps().len() {
            task.observe_newest(set.plans(&step.agent_id), step, call.now);
        }
        if !repeated && step.unreported.is_none() {
            self.unsaved.remove(key_of(step), |missing| missing.is(step));
        }
        let result = result.as_ref();
        self.emit(Event::Recorded { call, set, step, labelling, number, context, result, repeated });
    }
}
