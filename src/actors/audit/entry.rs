//! Copies an event into a record, and later redacts it.

use std::borrow::Cow;

use crate::actors::scrubber::Scrubber;
use crate::audit::{Admitted, ApprovalNote, Fingerprint, Fired, Kind, Outcome, Record, Sent};
use crate::decider::{Admission, Call, Event, Subject};
use crate::model::json::{excerpt, weigh};
use crate::model::{Approval, Behavior, EvalContext, EvalResult, Obligation, StepType};
use crate::policy::{Labelling, PolicySet, labels};
use crate::privacy::Part;
use crate::store::{MissingStep, TaskKey};

/// A record that is not redacted yet.
pub(super) struct Entry {
    pub record: Record,
    /// The arguments that the inventory marks as sensitive.
    sensitive: Vec<String>,
    /// About how much memory it takes.
    pub bytes: usize,
}

impl From<Record> for Entry {
    fn from(record: Record) -> Self {
        Self { record, sensitive: Vec::new(), bytes: size_of::<Self>() + 512 }
    }
}

/// The trace id of a well-formed W3C `traceparent`.
fn trace_id(traceparent: &str) -> Option<String> {
    let id = traceparent.trim().split('-').nth(1)?;
    let is_valid =
        id.len() == 32 && id.bytes().all(|b| b.is_ascii_hexdigit()) && id.bytes().any(|b| b != b'0');
    is_valid.then(|| id.to_ascii_lowercase())
}

fn weigh_context(context: &EvalContext) -> usize {
    let EvalContext {
        environment,
        risk_classification,
        user_id,
        agent_name,
        agent_purpose,
        agent_owner,
        project_root,
        ..
    } = context;
    let texts =
        [environment, risk_classification, user_id, agent_name, agent_purpose, agent_owner, project_root];
    let lists = context.agent_allowed_tools.iter().flatten().chain(context.cross_execution_counts.keys());
    let objects = context.metadata.iter().chain(&context.user_settings).map(weigh);
    texts.into_iter().flatten().chain(lists).map(|text| 32 + text.len()).chain(objects).sum()
}

fn note_of(approval: &Approval) -> ApprovalNote {
    let Approval { id, state, expires_at, resolved_by, .. } = approval;
    ApprovalNote { id: id.clone(), state: *state, expires_at: *expires_at, resolved_by: resolved_by.clone() }
}

impl Entry {
    pub fn of(event: &Event<'_>) -> Self {
        match *event {
            Event::Decided { call, set, subject, context, result } => {
                let mut entry = Self::called(Kind::Decision, call, None);
                entry.add_subject(set, subject, context);
                entry.add_result(set, context, Some(result));
                entry.record.summary.outcome = Some(Outcome::of(result));
                entry.record.detail.barred = matches!(subject, Subject::Step { .. }) && set.is_bar(result);
                entry
            }
            Event::Recorded { call, set, step, labelling, number, context, result, repeated } => {
                let mut entry = Self::called(Kind::Step, call, None);
                // A retry's output is not the one in the history, and may be of any size.
                let bare = repeated.then(|| Behavior { output: None, ..step.clone() });
                entry.add_step(set, bare.as_ref().unwrap_or(step), labelling);
                entry.add_result(set, context, result);
                (entry.record.summary.step_number, entry.record.summary.repeated) =
                    (Some(number.into()), repeated);
                entry.record.summary.unreported = step.unreported;
                entry
            }
            Event::Released { call, key, action_id } => {
                let mut entry = Self::called(Kind::Release, call, Some(key));
                entry.record.summary.action_id = Some(action_id.into());
                entry
            }
            Event::MarkedIncomplete { call, key, step } => {
                let mut entry = Self::called(Kind::Incomplete, call, Some(key));
                if let Some(MissingStep { action_id, step_name, .. }) = step.cloned() {
                    (entry.record.summary.action_id, entry.record.summary.resource) = (action_id, step_name);
                }
                entry
            }
            Event::OutcomeUnknown { call, key, step } => {
                let mut entry = Self::called(Kind::OutcomeUnknown, call, Some(key));
                let summary = &mut entry.record.summary;
                summary.reason = Some("the store never said whether this call took effect".into());
                if let Some(header) = step.and_then(|step| step.header().ok()) {
                    summary.action_id = header.action_id.map(Cow::into_owned);
                    summary.resource = Some(excerpt(&header.step_name).into());
                }
                entry
            }
            Event::Ended { call, now, set, key, steps } => {
                let swept = || Record::new(Kind::TaskEnd, now).into();
                let mut entry = call.map_or_else(swept, |call| Self::called(Kind::TaskEnd, call, None));
                entry.add_key(key);
                entry.record.summary.policy_set_version = Some(set.version.to_string());
                (entry.record.detail.steps, entry.record.detail.swept) =
                    (Some(steps.len() as u64), call.is_none());
                entry
            }
            Event::ApprovalChanged { call, approval } => {
                let key = TaskKey { agent: &approval.agent_id, task: &approval.task_id };
                let mut entry = Self::called(Kind::Approval, call, Some(key));
                let Record { summary, detail } = &mut entry.record;
                summary.resource = Some(excerpt(&approval.step_name).into());
                summary.matched_rule = Some(approval.policy.clone());
                let said = approval.resolution.as_ref().unwrap_or(&approval.reason);
                summary.reason = Some(format!("{}: {said}", approval.state));
                detail.approval = Some(note_of(approval));
                entry
            }
            Event::Refused { call, key, error } => {
                let mut entry = Self::called(Kind::Refused, call, None);
                // Nothing about a refused call has been checked, the length of its ids included.
                if let Some(TaskKey { agent, task }) = key {
                    entry.add_key(TaskKey { agent: &excerpt(agent), task: &excerpt(task) });
                }
                entry.record.summary.reason = Some(error.to_string().chars().take(500).collect());
                entry.record.detail.error = Some(error.code().into());
                entry
            }
            Event::PoliciesChanged { set } => {
                let mut entry = Self::from(Record::note(Kind::Policies, None, None));
                entry.record.summary.policy_set_version = Some(set.version.to_string());
                entry.record.detail.policy_set = Some(Fingerprint::of(set));
                entry.bytes += 128 * set.policies.paths.len();
                entry
            }
        }
    }

    fn called(kind: Kind, call: &Call, key: Option<TaskKey<'_>>) -> Self {
        let mut entry = Self::from(Record::new(kind, call.now));
        let Record { summary, detail } = &mut entry.record;
        summary.caller = Some(call.caller.name.clone());
        summary.trace_id = call.traceparent.as_deref().and_then(trace_id);
        (detail.front, detail.method) = (Some(call.front.into()), Some(call.method.into()));
        key.into_iter().for_each(|key| entry.add_key(key));
        entry
    }

    fn add_key(&mut self, key: TaskKey<'_>) {
        let summary = &mut self.record.summary;
        (summary.agent_id, summary.task_id) = (Some(key.agent.into()), Some(key.task.into()));
    }

    fn add_subject(&mut self, set: &PolicySet, subject: Subject<'_>, context: &EvalContext) {
        let Record { summary, detail } = &mut self.record;
        match subject {
            Subject::Step {
                step,
                admission,
                accepts_obligations,
                labelling,
                history: (recorded, in_flight),
            } => {
                summary.step_number = Some(recorded as u64 + 1);
                (detail.accepts_obligations, detail.steps_in_flight) =
                    (accepts_obligations, in_flight as u64);
                detail.admission = match admission {
                    Admission::None => None,
                    Admission::Hold => Some(Admitted::Hold),
                    Admission::Record => Some(Admitted::Record),
                };
                self.add_step(set, step, labelling);
            }
            Subject::Registration { agent_data } => {
                (summary.agent_id, summary.action_type) =
                    (context.agent_id.clone(), Some("registration".into()));
                detail.agent_data = Some(agent_data.clone());
                self.bytes += weigh(agent_data);
            }
        }
    }

    fn add_step(&mut self, set: &PolicySet, step: &Behavior, labelling: Option<Labelling<'_>>) {
        self.add_key(TaskKey { agent: &step.agent_id, task: &step.task_id });
        let Record { summary, detail } = &mut self.record;
        (summary.action_type, summary.resource) =
            (Some(step.kind().to_string()), Some(step.step_name.clone()));
        summary.action_id.clone_from(&step.action_id);
        detail.step = Some(step.clone());
        let sent = labelling.map(|labelling| labelling.sent);
        if labelling.is_some() {
            let origins = labels::origins(step, labelling).into_iter();
            detail.labels = origins.map(|(label, source)| (label, source.to_string())).collect();
            self.bytes += 256 * detail.labels.len();
        }
        detail.sent = sent.map(|sent| Sent { properties: sent.properties.clone(), event: sent.event });
        self.sensitive = Scrubber::sensitive_arguments(set, &step.step_name);
        let parts = step
            .parts()
            .into_iter()
            .filter_map(|(_, part)| part)
            .chain(sent.and_then(|s| s.properties.as_ref()));
        self.bytes += 2 * step.step_name.len() + parts.map(weigh).sum::<usize>();
    }

    fn add_result(&mut self, set: &PolicySet, context: &EvalContext, result: Option<&EvalResult>) {
        let Record { summary, detail } = &mut self.record;
        (summary.policy_set_version, detail.context) = (Some(set.version.to_string()), context.clone());
        self.bytes += weigh_context(context);
        let Some(result) = result else { return };
        (detail.action, detail.risk_score) = (Some(result.action), Some(result.risk_score));
        detail.approval = result.approval.as_deref().map(note_of);
        summary.policies = Fired::all(result);
        self.bytes += 512 * summary.policies.len();
        if let Some(obligation) = &result.obligation {
            self.sensitive.extend(Scrubber::sensitive_arguments(set, &obligation.step_name));
            self.bytes += weigh(&obligation.input);
            detail.obligation = Some(obligation.as_ref().clone());
        }
    }

    /// The record as it may be written. This may wait for an analyzer.
    pub async fn redacted(self, scrubber: &Scrubber) -> Record {
        let Self { record: Record { mut summary, mut detail }, sensitive, .. } = self;
        let stand_in = |input, properties| Behavior {
            input,
            properties,
            ..Behavior::new("", "", StepType::Unknown, "")
        };
        if let Some(sent) = detail.sent.as_mut().filter(|sent| sent.properties.is_some()) {
            // With the arguments, so that a sensitive one is masked where a property repeats it.
            let input =
                detail.step.as_ref().filter(|_| !sensitive.is_empty()).and_then(|step| step.input.clone());
            sent.properties =
                scrubber.step(stand_in(input, sent.properties.take()), &sensitive).await.properties;
        }
        // The names of a caller's properties can hold anything.
        let shown = |(label, source): (String, _)| (scrubber.redactor.text(&label).into_owned(), source);
        detail.labels = std::mem::take(&mut detail.labels).into_iter().map(shown).collect();
        if let Some(step) = detail.step.take() {
            detail.step = Some(scrubber.step(step, &sensitive).await);
        }
        if let Some(Obligation { input, .. }) = detail.obligation.as_mut() {
            let call = stand_in(Some(std::mem::take(input)), None);
            *input = scrubber.step(call, &sensitive).await.input.unwrap_or_default();
        }
        let objects =
            [&mut detail.agent_data, &mut detail.context.metadata, &mut detail.context.user_settings];
        for object in objects.into_iter().flatten() {
            *object = scrubber.object(std::mem::take(object), Part::Other).await;
        }
        // An approver's words, and an error that quotes a request, can hold anything.
        let reasons =
            summary.policies.iter_mut().map(|policy| &mut policy.reason).chain([&mut summary.reason]);
        let EvalContext { user_id, agent_name, agent_purpose, agent_owner, .. } = &mut detail.context;
        for text in reasons.chain([user_id, agent_name, agent_purpose, agent_owner]).flatten() {
            if let Cow::Owned(shown) = scrubber.redactor.text(text) {
                *text = shown;
            }
        }
        if let Some(policy) = deciding(&summary.policies, detail.approval.is_some()) {
            (summary.matched_rule, summary.reason) = (Some(policy.name.clone()), policy.reason.clone());
        }
        Record { summary, detail }
    }
}

/// The policy that decided: violated first, then by severity. Approval rules lead only if `has_approval`.
fn deciding(policies: &[Fired], has_approval: bool) -> Option<&Fired> {
    let weight = |policy: &&Fired| {
        let asks = policy.effect.as_deref() == Some("require_approval");
        (asks == has_approval, policy.violated, policy.severity)
    };
    policies.iter().rev().filter(|policy| !policy.shadow).max_by_key(weight)
}
