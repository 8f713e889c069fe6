//! Makes each logged call again, under its own clock and context.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use arc_swap::ArcSwap;
use serde_json::Value;

use super::bars::Bars;
use super::compare::{Comparison, DecisionPair, Enforcement, TASK_FAULTS, rewrites};
use super::masked::{Masked, may_equal};
use super::reliability::{Reliability, ReplayedCall, UnreliablePolicy};
use crate::audit::{Admitted, Detail, Fingerprint, Fired, Kind, Sent, Summary};
use crate::decider::{Admission, Call, Decider, Evaluation, Limits, Settings, key_of};
use crate::embedded::at_once;
use crate::engine::{self, Aggregator, AggregatorName, Fault, Max};
use crate::model::{
    Action, Behavior, Error, EvalResult, Event, Obligation, PolicyResult, PolicyScope, StepType, Unreported,
};
use crate::offline::{Offline, registered_agent, start_for};
use crate::policy::{Policies, PolicySet, Trigger, labels};
use crate::store::{Phase, TaskKey};

/// A call may finish on a set that has been replaced, so a few earlier ones are remembered.
const MAX_SETS: usize = 16;
/// A tool rule that rewrites a call is not violated, and must be listed all the same.
const IN_FULL: engine::Detail = engine::Detail { violations_only: false, explain: false };

/// The aggregator, which can change with each start of the service.
#[derive(Clone)]
struct SwappableAggregator(Arc<ArcSwap<Box<dyn Aggregator>>>);

impl Aggregator for SwappableAggregator {
    fn score(&self, violated: &[&PolicyResult]) -> f64 {
        self.0.load().score(violated)
    }
}

pub(crate) struct Replay {
    decider: Decider,
    aggregator: SwappableAggregator,
    follows_logged_scoring: bool,
    /// Whether the service ran with `--block-unlabelled`.
    blocks_unlabelled: bool,
    fingerprint: Fingerprint,
    /// By version, newest first.
    logged_sets: VecDeque<(String, Fingerprint)>,
    reliability: Reliability,
    bars: Bars,
    last_seq: u64,
}

/// A logged call.
struct Logged<'a> {
    summary: &'a Summary,
    detail: Detail,
    call: Call,
}

/// The step as its caller sent it, before any inventory.
fn as_sent(step: &Behavior, sent: Option<&Sent>) -> Behavior {
    let Some(Sent { properties, event }) = sent.cloned() else { return step.clone() };
    Behavior { step_type: StepType::Unknown, verb: None, properties, event, ..step.clone() }
}

/// The step of a `step` line. Redaction may have masked the status that the service gave it.
fn as_recorded(step: &Behavior, unreported: Option<Unreported>) -> Cow<'_, Behavior> {
    let reason = || step.output.as_ref()?.get("error")?.as_str();
    match unreported {
        Some(Unreported::Blocked) => Cow::Owned(step.blocked(reason().unwrap_or_default())),
        Some(Unreported::Abandoned) => Cow::Owned(step.abandoned()),
        None => Cow::Borrowed(step),
    }
}

impl Replay {
    /// With no `aggregator`, the one in the log scores.
    pub fn new(policies: Policies, aggregator: Option<Box<dyn Aggregator>>, memory_bytes: usize) -> Self {
        let follows_logged_scoring = aggregator.is_none();
        let aggregator =
            SwappableAggregator(Arc::new(ArcSwap::from_pointee(aggregator.unwrap_or_else(|| Box::new(Max)))));
        // The service has applied its own limits already.
        let most = u32::MAX as usize;
        let limits = Limits {
            json_depth: 128,
            id_bytes: most,
            task_steps: most,
            task_in_flight: most,
            memory_bytes,
            ..Limits::DEFAULT
        };
        let settings = Settings { limits, aggregator: Box::new(aggregator.clone()), ..Settings::default() };
        let decider = Offline::new(policies, settings).decider;
        let set = decider.policies();
        let (fingerprint, reliability) = (Fingerprint::of(&set), Reliability::new(&set));
        Self {
            decider,
            aggregator,
            follows_logged_scoring,
            blocks_unlabelled: false,
            fingerprint,
            logged_sets: VecDeque::new(),
            reliability,
            bars: Bars::default(),
            last_seq: 0,
        }
    }

    /// Plays one line, and compares it if it holds a decision. An error says why it cannot be played.
    pub fn play(&mut self, summary: &Summary, mut detail: Detail) -> Result<Option<Comparison>, String> {
        let (seq, now) = (summary.seq.unwrap_or_default(), summary.timestamp);
        let follows_gap = matches!(summary.event, Kind::Gap | Kind::OutcomeUnknown)
            || (summary.event == Kind::Start && summary.reason.is_some())
            || seq.wrapping_sub(self.last_seq) != 1;
        // A restart may or may not have kept what the agents did before it.
        let is_restart = summary.event == Kind::Start && seq > 1;
        if follows_gap || is_restart {
            self.reliability.mark_steps_lost(now);
            if follows_gap { self.bars.note_gap(seq) } else { self.bars.note_start(seq) }
        }
        self.last_seq = seq;
        self.adopt_settings(summary, &mut detail)?;

        let key = summary
            .agent_id
            .as_deref()
            .zip(summary.task_id.as_deref())
            .map(|(agent, task)| TaskKey { agent, task });
        let logged = Logged { summary, detail, call: Call { now, ..Call::local("Backtest") } };
        let played = match (summary.event, &logged.detail.step, key) {
            (Kind::Decision, Some(step), _) => self.decision(&logged, step).map(Some),
            (Kind::Decision, None, _) => self.registration(&logged).map(Some),
            (Kind::Step, Some(step), _) if !summary.repeated => {
                self.record(&logged, &as_recorded(step, summary.unreported))
            }
            (Kind::Release, _, Some(key)) => {
                let action_id = summary.action_id.as_deref().unwrap_or_default();
                at_once(self.decider.release(&logged.call, key, action_id)).map(|()| None)
            }
            (Kind::TaskEnd, _, Some(key)) => self.end(&logged.call, key).map(|()| None),
            _ => Ok(None),
        };
        played.map_err(|error| format!("this line cannot be replayed: {error}"))
    }

    fn adopt_settings(&mut self, summary: &Summary, detail: &mut Detail) -> Result<(), String> {
        self.blocks_unlabelled =
            detail.scoring.as_ref().map_or(self.blocks_unlabelled, |it| it.blocks_unlabelled);
        if let Some(scoring) = detail.scoring.as_ref().filter(|_| self.follows_logged_scoring) {
            let aggregator = scoring.aggregator.parse::<AggregatorName>()?.build(&scoring.weights)?;
            self.aggregator.0.store(Arc::new(aggregator));
        }
        if let Some((version, logged)) = summary.policy_set_version.clone().zip(detail.policy_set.take()) {
            let set = self.decider.policies();
            if logged.chosen_fail_mode() != set.chosen_fail_mode {
                self.decider.swap_policies(PolicySet::new(set.policies.clone(), logged.chosen_fail_mode()));
            }
            self.logged_sets.truncate(MAX_SETS);
            self.logged_sets.push_front((version, logged));
        }
        Ok(())
    }

    /// The set that made a line.
    fn set_of(&self, summary: &Summary) -> Option<&Fingerprint> {
        let version = summary.policy_set_version.as_deref()?;
        let logged = self.logged_sets.iter().find(|(own, _)| own == version).map(|(_, set)| set);
        logged.or_else(|| (*self.decider.policies().version == *version).then_some(&self.fingerprint))
    }

    fn has_same_inventory(&self, summary: &Summary) -> bool {
        self.set_of(summary).is_some_and(|logged| logged.inventory == self.fingerprint.inventory)
    }

    fn end(&mut self, call: &Call, key: TaskKey<'_>) -> Result<(), Error> {
        self.reliability.end_task(key);
        at_once(self.decider.end_task(call, key))
    }

    /// The step for the new policies, and what is masked in it. The logged classification was made
    /// from the real arguments, so it stands unless the inventory has changed.
    fn step_for(&self, logged: &Logged<'_>, step: &Behavior) -> (Behavior, Masked) {
        let keeps = self.has_same_inventory(logged.summary);
        self.classified(if keeps { step.clone() } else { as_sent(step, logged.detail.sent.as_ref()) })
    }

    fn classified(&self, step: Behavior) -> (Behavior, Masked) {
        let mut masked = Masked::in_step(&step);
        let classified = self.decider.policies().classify(&step);
        // An inventory can take properties from arguments.
        if classified.is_some() && masked.any_within("input") {
            masked.add("properties");
        }
        (classified.map_or(step, |classified| *classified), masked)
    }

    /// Checks the replayed task against what the service saw when it took `step`. Says whether it is a subtask.
    fn check_task(&mut self, logged: &Logged<'_>, step: &Behavior) -> Result<bool, Error> {
        let (key, call) = (key_of(step), &logged.call);
        let is_subtask = self.check_length(logged, key)?;
        if step.dialect.is_earlier() {
            return Ok(is_subtask);
        }
        // The service takes a current step only in order, so the log lacks any start or end that is wanted here.
        let starts = step.step_type == StepType::TaskStart;
        match (at_once(self.decider.outline(call, key))?.phase, starts) {
            (Phase::Unstarted, true) | (Phase::Open, false) => return Ok(is_subtask),
            (Phase::Unstarted, false) => {}
            _ => self.end(call, key)?,
        }
        if !starts {
            at_once(self.decider.record(call, &start_for(step), &logged.detail.context))?;
            self.reliability.mark_partial(key);
        }
        Ok(false)
    }

    fn check_length(&mut self, logged: &Logged<'_>, key: TaskKey<'_>) -> Result<bool, Error> {
        let outline = at_once(self.decider.outline(&logged.call, key))?;
        let recorded = logged.summary.step_number.unwrap_or(1).saturating_sub(1);
        let in_flight = if logged.summary.event == Kind::Decision {
            logged.detail.steps_in_flight
        } else {
            outline.in_flight
        };
        if (recorded, in_flight) != (outline.recorded, outline.in_flight) {
            // The service forgot the task, as a restart with the memory store does.
            if (recorded, in_flight) == (0, 0) {
                return self.end(&logged.call, key).map(|()| false);
            }
            self.reliability.mark_partial(key);
        }
        Ok(self.inherit(key, &outline.ancestors))
    }

    /// What is missing from the tasks above this one is missing from it too. Says whether there are any.
    fn inherit(&mut self, key: TaskKey<'_>, ancestors: &[(String, String)]) -> bool {
        ancestors.iter().for_each(|(agent, task)| self.reliability.inherit(key, TaskKey { agent, task }));
        !ancestors.is_empty()
    }

    fn decision(&mut self, logged: &Logged<'_>, logged_step: &Behavior) -> Result<Comparison, Error> {
        let Logged { summary, detail, call } = logged;
        let (key, was) = (key_of(logged_step), Enforcement::logged(detail, &summary.policies));
        let mut is_subtask = self.check_task(logged, logged_step)?;
        if summary.policies.iter().any(|policy| TASK_FAULTS.contains(&policy.name.as_str())) {
            return Ok(Comparison::same(was));
        }
        let (step, masked) = self.step_for(logged, logged_step);
        let keeps_bar = self.keeps_logged_bar(logged, &step);
        if keeps_bar && detail.barred {
            return Ok(Comparison::same(was));
        }
        let mut outcome = self.evaluate(logged, &step);
        if keeps_bar && outcome.as_ref().is_ok_and(|result| self.decider.policies().is_bar(result)) {
            at_once(self.decider.forget_registration(call, key.agent))?;
            self.bars.note_superseded(key.agent, self.last_seq);
            outcome = self.evaluate(logged, &step);
        }
        if step.step_type == StepType::TaskStart {
            is_subtask = self.inherit(key, &at_once(self.decider.outline(call, key))?.ancestors);
        }
        let comparison = match outcome {
            Ok(result) => {
                let comparison = match self.decider.policies().is_bar(&result) {
                    true => Comparison::barred(was, &Fired::all(&result)),
                    false => self.compare(logged, Some(&step), masked.clone(), Some(&result), is_subtask),
                };
                let doubt = (!keeps_bar).then(|| self.doubt_of_bar(logged, &step, &result, &comparison));
                doubt.flatten().unwrap_or(comparison)
            }
            Err(_) if self.set_of(summary) == Some(&self.fingerprint) => Comparison::same(was),
            Err(error) => Comparison::unknown(was, [("(the replay)".into(), error.to_string())]),
        };
        if detail.admission == Some(Admitted::Hold) && detail.action != Some(Action::Block) {
            let (held, masked) = match detail.obligation.clone() {
                Some(Obligation { step_name, input, .. }) => self.classified(Behavior {
                    step_name,
                    input: Some(input),
                    ..as_sent(logged_step, detail.sent.as_ref())
                }),
                None => (step, masked),
            };
            at_once(self.decider.force_hold(call, &held))?;
            self.reliability.add_step(&held, &masked, call.now);
        }
        Ok(comparison)
    }

    fn evaluate(
        &self,
        Logged { detail, call, .. }: &Logged<'_>,
        step: &Behavior,
    ) -> Result<EvalResult, Error> {
        let request = Evaluation {
            admission: if detail.admission.is_some() { Admission::Hold } else { Admission::None },
            detail: IN_FULL,
            accepts_obligations: detail.accepts_obligations,
            ..Evaluation::of(Cow::Borrowed(step), Cow::Borrowed(&detail.context))
        };
        at_once(self.decider.evaluate_again(call, request))
    }

    /// Whether the log settles if the step's agent is barred. It does while the registration policies are
    /// unchanged, since the service knew the real registration.
    fn keeps_logged_bar(&self, Logged { summary, detail, .. }: &Logged<'_>, step: &Behavior) -> bool {
        self.set_of(summary).is_some_and(|theirs| theirs.bars == self.fingerprint.bars)
            && (self.follows_logged_scoring || self.bars.doubt(&step.agent_id, detail.barred, true).is_some())
    }

    /// An unknown result, if `comparison` hangs on a registration that the replay may not have.
    fn doubt_of_bar(
        &self,
        logged: &Logged<'_>,
        step: &Behavior,
        result: &EvalResult,
        comparison: &Comparison,
    ) -> Option<Comparison> {
        let set = self.decider.policies();
        let is_barred = set.is_bar(result);
        if step.step_type.is_task_event() || (!is_barred && comparison.now == Some(Enforcement::Block)) {
            return None;
        }
        let why = self.bars.doubt(&step.agent_id, logged.detail.barred, is_barred)?;
        let places = set.plans(&step.agent_id).in_scope(PolicyScope::AgentRegistration);
        let barring = places.filter_map(|place| set.policies.paths.get(place)).filter(|one| one.can_bar());
        let named: Vec<_> = barring.map(|policy| (policy.listing.name.to_string(), why.clone())).collect();
        (!named.is_empty()).then(|| Comparison::unknown(comparison.was, named))
    }

    fn registration(&mut self, logged: &Logged<'_>) -> Result<Comparison, Error> {
        let Logged { detail, call, .. } = logged;
        let agent_data = detail.agent_data.as_ref().ok_or_else(|| Error::invalid("step", "is missing"))?;
        let result =
            at_once(self.decider.evaluate_registration(call, agent_data, &detail.context, IN_FULL))?.result;
        let mut masked = Masked::default();
        masked.add_from("agent_data", Some(agent_data));
        if let Some(agent) = registered_agent(agent_data, &detail.context) {
            let (context, now, masked) = (&detail.context, call.now, &masked);
            let call = ReplayedCall {
                step: None,
                agent,
                context,
                now,
                masked,
                is_rewritten: false,
                is_subtask: false,
            };
            let flaw =
                self.reliability.unreliable_path_policies(&call).into_iter().find_map(|policy| policy.why);
            self.bars.note_registration(agent, self.last_seq, flaw);
        }
        Ok(self.compare(logged, None, masked, Some(&result), false))
    }

    /// A Record counts as a decision only if an after-call rule matched, then or now.
    fn record(&mut self, logged: &Logged<'_>, step: &Behavior) -> Result<Option<Comparison>, Error> {
        let (key, call) = (key_of(step), &logged.call);
        self.check_task(logged, step)?;
        let (step, masked) = self.step_for(logged, step);
        let Ok(recorded) = at_once(self.decider.record(call, &step, &logged.detail.context)) else {
            self.reliability.mark_partial(key);
            self.reliability.mark_steps_lost(call.now);
            return Ok(None);
        };
        self.reliability.add_step(&step, &masked, call.now);
        if step.step_type == StepType::TaskStart {
            self.inherit(key, &at_once(self.decider.outline(call, key))?.ancestors);
        }
        if step.unreported.is_some() {
            return Ok(None);
        }
        let comparison = self.compare(logged, Some(&step), masked, recorded.result.as_ref(), false);
        Ok((comparison.differs || logged.detail.action.is_some()).then_some(comparison))
    }

    fn compare(
        &mut self,
        Logged { summary, detail, call }: &Logged<'_>,
        step: Option<&Behavior>,
        mut masked: Masked,
        result: Option<&EvalResult>,
        is_subtask: bool,
    ) -> Comparison {
        let mut replayed = result.map(Fired::all).unwrap_or_default();
        // The service saw no such fault, so it is the replay that lacks a parent task, or memory.
        let is_lacking =
            replayed.extract_if(.., |policy| TASK_FAULTS.contains(&policy.name.as_str())).count() > 0;
        step.into_iter().filter(|_| is_lacking).for_each(|step| self.reliability.mark_partial(key_of(step)));

        let (context, has_run) = (&detail.context, summary.event == Kind::Step);
        masked.add_from("context", serde_json::to_value(context).unwrap_or_default().as_object());
        let is_rewritten = !has_run && (rewrites(&replayed) || rewrites(&summary.policies));
        let set = self.decider.policies();
        let is_unlabelled = |step: &&Behavior| labels::is_bare_call(step) && set.classify(step).is_none();
        if let Some(step) = step.filter(|_| self.blocks_unlabelled && !has_run).filter(is_unlabelled) {
            replayed.push(Fired::of(&Fault::unlabelled(step).into()));
        }
        if is_rewritten && !set.policies.classifiers.is_empty() && masked.any_within("input") {
            masked.add("properties");
        }
        let agent = summary.agent_id.as_deref().unwrap_or_default();
        let replayed_call =
            ReplayedCall { step, agent, context, now: call.now, masked: &masked, is_rewritten, is_subtask };
        let mut unreliable =
            if has_run { Vec::new() } else { self.reliability.unreliable_path_policies(&replayed_call) };
        let trigger = match step.and_then(Behavior::tool_event) {
            Some(Event::ToolCall) => Some(if has_run { Trigger::AfterCall } else { Trigger::BeforeCall }),
            Some(Event::FinalResponse) if !has_run => Some(Trigger::FinalResponse),
            _ => None,
        };
        if let Some(trigger) = trigger {
            unreliable.extend(self.reliability.unreliable_tool_rules(&set, trigger, &replayed_call));
        }

        // No policy has a logged result to keep for the step of a barred agent.
        let ours = &self.fingerprint;
        let theirs = self.set_of(summary).filter(|_| self.has_same_inventory(summary) && !detail.barred);
        let is_unchanged = |UnreliablePolicy { listing, is_tool_rule, .. }: &UnreliablePolicy| {
            theirs.is_some_and(|theirs| {
                let name = listing.name.as_ref();
                (theirs.tool_rules == ours.tool_rules || !(*is_tool_rule || is_rewritten))
                    && (*is_tool_rule || theirs.path_policies.get(name) == ours.path_policies.get(name))
            })
        };
        let obligations =
            detail.obligation.as_ref().zip(result.and_then(|result| result.obligation.as_deref()));
        let rewrites_differ = obligations.is_some_and(|(old, new)| {
            old.step_name != new.step_name
                || !may_equal(&Value::from(old.input.clone()), &new.input.clone().into())
        });
        let (was, logged) = (Enforcement::logged(detail, &summary.policies), &summary.policies);
        // A block ends the judging of a rewritten call, so an unreliable block hides all that would follow.
        let is_suspect = |policy: &&UnreliablePolicy| {
            is_lacking || replayed.iter().any(|p| p.violated && p.name == *policy.listing.name)
        };
        if is_rewritten && (is_lacking || unreliable.iter().any(|policy| is_suspect(&policy))) {
            let suspects = unreliable.iter().filter(is_suspect).map(UnreliablePolicy::name_and_reason);
            return if theirs == Some(ours) {
                Comparison::same(was)
            } else {
                Comparison::unknown(was, suspects)
            };
        }
        let strictest = if has_run { Enforcement::Warn } else { Enforcement::Block };
        DecisionPair { was, logged, replayed, rewrites_differ, strictest }.compare(
            &unreliable,
            is_unchanged,
            &self.aggregator,
        )
    }
}
