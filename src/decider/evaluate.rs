//! Judges a step before it runs.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::lineage::{Update, is_up_to_date};
use super::record::{Recording, Report};
use super::{Call, Decider, Event, Recorded, Role, Subject, key_of, life_cycle};
use crate::engine::{Decision, Detail, Fault, Past, Path, Question, Topic};
use crate::model::json::excerpt;
use crate::model::{Approval, ApprovalState, Behavior, Error, EvalContext, EvalResult, Obligation, StepType};
use crate::policy::{Labelling, PolicySet, labels};
use crate::rules::Cells;
use crate::store::{
    Ancestor, AncestorState, Change, Note, Phase, Reads, Registration, Standing, StoredStep, TaskState, View,
};

/// Policies that keep rewriting each other's calls are cut off here.
const MAX_REWRITES: usize = 8;

/// What becomes of a step that is not blocked. Unless it is `None`, a blocked step of the current dialect is
/// recorded as an attempt.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Admission {
    #[default]
    None,
    /// It stays in flight until it is recorded or released.
    Hold,
    Record,
}

#[derive(Debug, Clone)]
pub(crate) struct Evaluation<'a> {
    pub step: Cow<'a, Behavior>,
    pub context: Cow<'a, EvalContext>,
    pub admission: Admission,
    pub detail: Detail,
    /// The caller agrees to make the rewritten call, if the result carries one as an obligation.
    pub accepts_obligations: bool,
}

impl<'a> Evaluation<'a> {
    pub fn of(step: Cow<'a, Behavior>, context: Cow<'a, EvalContext>) -> Self {
        Self {
            step,
            context,
            admission: Admission::None,
            detail: Detail::default(),
            accepts_obligations: false,
        }
    }

    /// The name of the step's field in the request, for error messages.
    fn field(&self) -> &'static str {
        if self.admission == Admission::Record { "step" } else { "intended" }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Evaluated {
    pub result: EvalResult,
    /// The step's own action id, or the id generated for its hold.
    pub action_id: Option<String>,
    pub explanation: Option<String>,
    /// Set if the step was recorded, as run or as blocked.
    pub recorded: Option<Box<Recorded>>,
}

/// One evaluation, checked and ready for the task's turn.
struct Prepared<'a> {
    call: &'a Call,
    set: &'a PolicySet,
    request: &'a Evaluation<'a>,
    /// The request's step, with the inventory's labels added.
    step: &'a Behavior,
    /// Set if an inventory or a guess labelled the step.
    labelling: Option<Labelling<'a>>,
}

impl Prepared<'_> {
    fn question(&self) -> Question<'_> {
        Question { context: &self.request.context, now: self.call.now, detail: self.request.detail }
    }
}

enum Outcome {
    Decided(Decided),
    /// The task is a subtask, and the tasks above it must be read first.
    Inherits(Vec<Update>),
}

struct Decided {
    result: EvalResult,
    explanation: Option<String>,
    /// An approval that this call made or used.
    approval: Option<Box<Approval>>,
    recording: Option<Box<Recording>>,
    /// The task's [`lengths`] before this call.
    history: (usize, usize),
}

/// How many steps a task has recorded, and how many in flight.
fn lengths(task: &TaskState) -> (usize, usize) {
    (task.steps().len(), task.in_flight().len())
}

fn inherited_path<'a>(ancestor: &'a Ancestor, above: &'a [Update]) -> Path<'a> {
    // Once an ancestor has ended, the steps that it had in flight have all been recorded or released.
    let update =
        above.iter().find(|update| update.id == ancestor.id && ancestor.state != AncestorState::Ended);
    Path { in_flight: update.map_or(&[], |update| &update.in_flight), ..ancestor.path() }
}

/// The reason of the weightiest violation.
fn reason_of(result: &EvalResult) -> String {
    let weightiest = result.violations().min_by_key(|policy| std::cmp::Reverse(policy.severity));
    weightiest.map_or_else(String::new, |policy| {
        format!("{}: {}", policy.name, policy.reason().unwrap_or_default())
    })
}

impl Decider {
    pub async fn evaluate(&self, call: &Call, mut request: Evaluation<'_>) -> Result<Evaluated, Error> {
        let outcome = self.try_evaluate(call, &mut request).await;
        outcome.map_err(|error| self.refuse(call, Some(key_of(&request.step)), error))
    }

    async fn try_evaluate(&self, call: &Call, request: &mut Evaluation<'_>) -> Result<Evaluated, Error> {
        self.settings.limits.check_step(request.field(), &request.step, &request.context)?;
        self.complete_context(&request.step.agent_id, &mut request.context);
        // In the current dialect, asking about a `task.*` step changes nothing.
        if !request.step.dialect.is_earlier()
            && request.step.step_type.is_task_event()
            && request.admission != Admission::Record
        {
            (request.admission, request.step.to_mut().action_id) = (Admission::None, None);
        }
        if request.admission == Admission::Hold && request.step.action_id.is_none() {
            request.step.to_mut().action_id = Some(uuid::Uuid::new_v4().to_string());
        }
        let set = self.set.load_full();
        let classified = set.classify_with_source(&request.step);
        let labelling = Labelling::of(&request.step, classified.as_ref());
        let step = labelling.map_or(&*request.step, |labelling| labelling.labelled);
        let (prepared, key) = (Prepared { call, set: &set, request, step, labelling }, key_of(step));
        match request.admission {
            Admission::Record => self.require_right_to_record(call, step)?,
            _ => call.caller.require(&[Role::Agent], key.agent)?,
        }
        self.admit()?;
        if request.admission != Admission::None && step.step_type == StepType::TaskStart {
            Box::pin(self.link_to_parent(call, step)).await.map_err(|error| error.within(request.field()))?;
        }

        let judge = self.judge(&set, key.agent, step.dialect);
        let reads = Reads {
            agent: set.uses_approvals || judge.spans_tasks(step),
            registration: judge.plans.can_bar(),
        };
        let mut above = Vec::new();
        let Decided { mut result, explanation, recording, .. } = loop {
            let decide = |view: View<'_>| self.decide(&prepared, &above, view);
            let announce = |outcome: &Outcome, task: &mut TaskState| self.announce(&prepared, outcome, task);
            match self.take_turn(call, key, reads, decide, announce).await? {
                Outcome::Decided(decided) => break decided,
                Outcome::Inherits(known) => above = Box::pin(self.inherit(call, key, known)).await?,
            }
        };
        if request.detail.violations_only {
            result.policies.keep_violated();
        }
        let recorded = recording.map(|recording| Box::new(recording.recorded));
        Ok(Evaluated { result, action_id: step.action_id.clone(), explanation, recorded })
    }

    fn decide(
        &self,
        prepared: &Prepared<'_>,
        above: &[Update],
        view: View<'_>,
    ) -> Result<(Outcome, Vec<Change>), Error> {
        let Prepared { call, set, request, step, labelling } = *prepared;
        let View { task, mut agent, registration, notes, room } = view;
        life_cycle::check_order(step, task)?;
        life_cycle::check_action_id(step, task).map_err(|error| error.within(request.field()))?;
        if !is_up_to_date(task, above) {
            return Ok((Outcome::Inherits(Update::all(task)), Vec::new()));
        }
        let (key, plans) = (key_of(step), set.plans(&step.agent_id));
        task.catch_up(plans, key, call.now)?;
        agent.iter_mut().try_for_each(|agent| agent.catch_up(plans, key.agent, call.now))?;
        let (task, agent) = (&*task, agent.as_deref());

        // A step that is asked about again while in flight must not count against itself.
        let own_place = step.action_id.as_deref().and_then(|id| task.place_in_flight(id));
        let mut others = Cow::Borrowed(task.in_flight());
        let own = own_place.map(|place| others.to_mut().remove(place));
        let past = Past {
            own: Path { in_flight: &others, ..task.path() },
            inherited: task.ancestors().iter().map(|ancestor| inherited_path(ancestor, above)).collect(),
            lineage_cells: task.lineage_cells(),
            agent_cells: agent.map_or(Cells::EMPTY, |agent| agent.cells()),
            own_hold: own.as_ref().and_then(|_| agent?.hold_serial(key.task, step.action_id.as_deref()?)),
        };

        let bar = registration.and_then(|registration| self.bar(prepared, registration));
        let is_barred = bar.is_some();
        let (mut decision, rewritten) =
            bar.map_or_else(|| self.judge_with_rewrites(prepared, &past), |bar| (bar, None));
        let admitted = rewritten.as_deref().map_or(step, |(step, _)| step);
        if own.as_ref().is_some_and(|own| !own.same_call(admitted)) {
            return Err(
                Error::invalid("action_id", "is in flight for a different step").within(request.field())
            );
        }
        if !is_barred {
            self.block_if_unsound(prepared, (task, notes), above, &mut decision);
            if self.settings.blocks_unlabelled && labelling.is_none() && labels::is_bare_call(step) {
                decision.block(Fault::unlabelled(step));
            }
        }
        let approval = self.settle_approval(call, set, admitted, &mut decision, agent, room)?;

        let subject = request.detail.explain.then(|| {
            let (name, number) = (excerpt(&step.step_name), task.steps().len() + 1);
            let title = format!("{} \"{name}\" (task={} step={number})", step.kind(), step.task_id);
            // With no classifier, every label is the caller's.
            let has_sources = !set.policies.classifiers.is_empty() && step.tool_event().is_some();
            Topic { title, origins: if has_sources { labels::origins(step, labelling) } else { Vec::new() } }
        });
        let (mut result, explanation) = decision.finish(set, subject);
        result.approval = approval.as_ref().map(|(approval, _)| approval.clone());
        let (mut changes, recording) = match request.admission {
            Admission::None => (Vec::new(), None),
            Admission::Hold if own.is_some() => (Vec::new(), None),
            _ => self.admit_step(prepared, admitted, &result, task, room)?,
        };
        result.obligation = rewritten.filter(|_| !result.blocked).map(|rewritten| {
            let (step, policy) = *rewritten;
            Box::new(Obligation { step_name: step.step_name, input: step.input.unwrap_or_default(), policy })
        });
        let approval = approval.and_then(|(approval, changed)| changed.then_some(approval));
        changes.extend(approval.clone().map(Change::Approval));
        let decided = Decided { result, explanation, approval, recording, history: lengths(task) };
        Ok((Outcome::Decided(decided), changes))
    }

    /// Judges the step, then each rewrite of it that a policy demands. Returns the final decision and, if the
    /// step was rewritten, its final form and the name of the first policy that rewrote it.
    fn judge_with_rewrites(
        &self,
        prepared: &Prepared<'_>,
        past: &Past<'_>,
    ) -> (Decision, Option<Box<(Behavior, String)>>) {
        let Prepared { set, request, step, .. } = *prepared;
        let (judge, question) = (self.judge(set, &step.agent_id, step.dialect), prepared.question());
        let mut decision = judge.step(step, false, past, question);
        if decision.demand.rewrite.is_none() {
            return (decision, None);
        }
        let (mut rewriters, mut rewritten) = (Vec::new(), None);
        while !decision.blocks()
            && let Some(rewrite) = decision.demand.rewrite.take()
        {
            let (place, step_name, input) = *rewrite;
            let policy = decision.policies.get(place).cloned();
            if !request.accepts_obligations || rewriters.len() >= MAX_REWRITES {
                let reason = match (request.accepts_obligations, policy) {
                    (false, Some(policy)) => {
                        format!(
                            "{} changes this call, and the caller has not set `accepts_obligations`",
                            policy.name
                        )
                    }
                    _ => format!("policies changed this call {MAX_REWRITES} times without agreeing"),
                };
                decision.block(Fault { name: "obligation_not_met", reason });
                break;
            }
            rewriters.extend(policy);
            // Start from the caller's step: the inventory's labels for the old call must not carry over.
            let changed = Behavior { step_name, input: Some(input), ..request.step.as_ref().clone() };
            let changed = set.classify(&changed).map_or(changed, |classified| *classified);
            decision = judge.step(&changed, true, past, question);
            rewritten = Some(changed);
        }
        let first = rewriters.first().map(|policy| policy.name.to_string());
        decision.policies.edit(|policies| policies.extend(rewriters));
        (decision, rewritten.zip(first).map(Box::new))
    }

    /// Blocks the step for reasons other than policy, such as an expired task or an incomplete history.
    fn block_if_unsound(
        &self,
        &Prepared { call, set, request, step, .. }: &Prepared<'_>,
        (task, notes): (&TaskState, &[Note]),
        above: &[Update],
        decision: &mut Decision,
    ) {
        let mut block = |name, reason: &str| decision.block(Fault { name, reason: reason.into() });
        match task.standing() {
            Standing::Expired => block(
                "task_expired",
                "this task was idle for too long and its history was dropped; end it and start anew",
            ),
            Standing::Incomplete => block(
                "history_incomplete",
                "steps of this task, or of the task that it inherits from, are missing from its history; end it and start anew",
            ),
            Standing::Sound => {
                let own = self.missing_step(key_of(step), task, call.now).map(|step| step.to_string());
                let inherited = |update: &Update| {
                    Some(format!("{} in the parent task {}", update.missing.as_ref()?, update.id.task))
                };
                if let Some(step) = own.or_else(|| above.iter().find_map(inherited)) {
                    let reason = format!(
                        "the Record of {step} was refused, so the history lacks it; record that step again, or end the task"
                    );
                    block("history_incomplete", &reason);
                }
            }
        }
        if self.settings.require_task_start
            && task.phase() == Phase::Unstarted
            && step.step_type != StepType::TaskStart
        {
            block("task_not_started", "no task.start is recorded for this task, so its history may be lost");
        }
        if let Some(reason) = set.policies.inventory.as_ref().and_then(|own| own.broken_pin(step)) {
            block("tool_changed", &reason);
        }
        let releases_it =
            |note: &Note| matches!(note, Note::Released(id) if step.action_id.as_ref() == Some(id));
        if request.admission == Admission::Hold && notes.iter().any(releases_it) {
            block("already_released", "this action_id was released before its hold arrived; use a new one");
        }
    }

    /// The verdict on the step if the agent's `registration` bars it.
    fn bar(&self, prepared: &Prepared<'_>, registration: &Registration) -> Option<Decision> {
        let Prepared { call, set, step, .. } = *prepared;
        if step.step_type.is_task_event() || !registration.is_kept_at(call.now) {
            return None;
        }
        let question = Question { context: &registration.context, now: call.now, detail: Detail::default() };
        self.judge(set, &step.agent_id, step.dialect).bar(&registration.agent_data, question)
    }

    /// Holds or records the step, which is `admitted` after any rewrite, as far as `result` lets it.
    fn admit_step(
        &self,
        &Prepared { call, set, request, step, .. }: &Prepared<'_>,
        admitted: &Behavior,
        result: &EvalResult,
        task: &TaskState,
        room: usize,
    ) -> Result<(Vec<Change>, Option<Box<Recording>>), Error> {
        let is_waiting = result.approval.as_ref().is_some_and(|asked| asked.state == ApprovalState::Pending);
        // A full task admits no more steps, so there the reasons for a block matter more than its record.
        let has_room = self.check_task_has_room(task.steps().len()).is_ok();
        if result.blocked && (is_waiting || !has_room || !life_cycle::records_block(step, task)) {
            return Ok((Vec::new(), None));
        }
        let verdict = self.verdict_to_keep(set, result);
        if !result.blocked && request.admission == Admission::Hold {
            return Ok((vec![self.hold(call, (admitted, verdict.as_deref()), task, room)?], None));
        }
        let attempt = result.blocked.then(|| step.blocked(&reason_of(result)));
        let report = Report {
            step: attempt.as_ref().unwrap_or(step),
            context: &request.context,
            verdict: verdict.as_deref(),
        };
        let (mut recording, changes) = self.plan_record(call, set, report, task, room)?;
        recording.attempt = attempt;
        Ok((changes, Some(Box::new(recording))))
    }

    fn hold(
        &self,
        call: &Call,
        (step, verdict): (&Behavior, Option<&RawValue>),
        task: &TaskState,
        room: usize,
    ) -> Result<Change, Error> {
        let limits = &self.settings.limits;
        // With a reused id, the step's Record would look like a retry, and the step would never be counted.
        if let Some(number) = step.action_id.as_deref().and_then(|id| task.number_of(id)) {
            return Err(Error::invalid(
                "intended.action_id",
                format!("is recorded already, as step {number}"),
            ));
        }
        if task.in_flight().len() >= limits.task_in_flight {
            let limit = limits.task_in_flight;
            return Err(Error::Full(format!(
                "the task is at its limit of {limit} steps in flight (--max-in-flight)"
            )));
        }
        self.check_task_has_room(task.steps().len() + task.in_flight().len())?;
        let stored = StoredStep::encode(step, verdict, call.now)?;
        limits.check_room(TaskState::hold_bytes(&stored), room)?;
        Ok(Change::Hold(stored))
    }

    fn announce(&self, prepared: &Prepared<'_>, outcome: &Outcome, task: &mut TaskState) {
        let Prepared { call, set, request, step, labelling } = *prepared;
        let Outcome::Decided(decided) = outcome else { return };
        if let Some(approval) = &decided.approval {
            self.emit(Event::ApprovalChanged { call, approval });
        }
        let Evaluation { admission, accepts_obligations, .. } = *request;
        if let (Admission::Hold, Some(action_id)) = (admission, &step.action_id) {
            self.answered.add(key_of(step), action_id);
        }
        let subject =
            Subject::Step { step, admission, accepts_obligations, labelling, history: decided.history };
        self.emit(Event::Decided { call, set, subject, context: &request.context, result: &decided.result });
        if let Some(recording) = &decided.recording {
            self.announce_record(call, set, (step, labelling), &request.context, recording, task);
        }
    }
}
