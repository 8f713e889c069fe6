//! Makes each logged call again, under its own clock and context.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use arc_swap::ArcSwap;
use serde_json::Value;

use super::compare::{Comparison, Rival, TASK_FAULTS, Verdict, rewrites};
use super::doubt::{Case, Doubt, Doubts};
use super::history;
use super::reads::{Paths, may_equal};
use crate::audit::{Admitted, Detail, Fingerprint, Fired, Kind, Sent, Summary};
use crate::cli::offline::Offline;
use crate::cli::options::deciding::Scoring;
use crate::decider::{Admission, Call, Decider, Evaluation, Limits, Settings};
use crate::embedded::at_once;
use crate::engine::{self, Aggregator, Max};
use crate::model::{Action, Behavior, Error, EvalResult, Event, Obligation, PolicyResult, StepType};
use crate::policy::{Policies, PolicySet, Trigger};
use crate::store::{Change, StoredStep, TaskKey};

/// A call may finish on a set that has been replaced, so a few earlier ones are remembered.
const MAX_SETS: usize = 16;
/// A tool rule that rewrites a call is not violated, and must be listed all the same.
const IN_FULL: engine::Detail = engine::Detail { violations_only: false, explain: false };

/// The aggregator, which can change with each start of the service.
#[derive(Clone)]
struct Current(Arc<ArcSwap<Box<dyn Aggregator>>>);

impl Aggregator for Current {
    fn score(&self, violated: &[&PolicyResult]) -> f64 {
        self.0.load().score(violated)
    }
}

pub(super) struct Replay {
    decider: Decider,
    aggregator: Current,
    follows_logged_scoring: bool,
    fingerprint: Fingerprint,
    /// By version, newest first.
    logged_sets: VecDeque<(String, Fingerprint)>,
    doubts: Doubts,
    last_seq: u64,
}

/// A logged call.
struct Logged<'a> {
    summary: &'a Summary,
    detail: Detail,
    call: Call,
}

fn key_of(step: &Behavior) -> TaskKey<'_> {
    TaskKey { agent: &step.agent_id, task: &step.task_id }
}

/// The step as its caller sent it, before any inventory.
fn as_sent(step: &Behavior, sent: Option<&Sent>) -> Behavior {
    let Some(Sent { properties, event }) = sent.cloned() else { return step.clone() };
    Behavior { step_type: StepType::Unknown, verb: None, properties, event, ..step.clone() }
}

impl Replay {
    /// With no `aggregator`, the one in the log scores.
    pub fn new(policies: Policies, aggregator: Option<Box<dyn Aggregator>>, memory_bytes: usize) -> Self {
        let follows_logged_scoring = aggregator.is_none();
        let aggregator =
            Current(Arc::new(ArcSwap::from_pointee(aggregator.unwrap_or_else(|| Box::new(Max)))));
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
        let (fingerprint, doubts) = (Fingerprint::of(&set), Doubts::new(&set));
        Self {
            decider,
            aggregator,
            follows_logged_scoring,
            fingerprint,
            logged_sets: VecDeque::new(),
            doubts,
            last_seq: 0,
        }
    }

    /// Plays one line, and compares it if it holds a decision. An error says why it cannot be played.
    pub fn play(&mut self, summary: &Summary, mut detail: Detail) -> Result<Option<Comparison>, String> {
        let (seq, now) = (summary.seq.unwrap_or_default(), summary.timestamp);
        // A restart may or may not have kept what the agents did before it.
        let is_break = matches!(summary.event, Kind::Gap | Kind::OutcomeUnknown)
            || (summary.event == Kind::Start && seq > 1);
        if is_break || seq.wrapping_sub(self.last_seq) != 1 {
            self.doubts.add_break(now);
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
            (Kind::Step, Some(step), _) if !summary.repeated => self.record(&logged, step),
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
        if let Some(scoring) = detail.scoring.as_ref().filter(|_| self.follows_logged_scoring) {
            let aggregator = scoring.aggregator.parse::<Scoring>()?.aggregator(&scoring.weights);
            self.aggregator.0.store(Arc::new(aggregator.map_err(|error| error.to_string())?));
        }
        if let Some((version, logged)) = summary.policy_set_version.clone().zip(detail.policy_set.take()) {
            let set = self.decider.policies();
            if logged.fail_mode != set.fail_mode {
                self.decider.swap_policies(PolicySet::new(set.policies.clone(), logged.fail_mode));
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
        self.doubts.end_task(key);
        at_once(self.decider.end_task(call, key))
    }

    /// The step for the new policies, and what is masked in it. The logged classification was made
    /// from the real arguments, so it stands unless the inventory has changed.
    fn step_for(&self, logged: &Logged<'_>, step: &Behavior) -> (Behavior, Paths) {
        let keeps = self.has_same_inventory(logged.summary);
        self.classified(if keeps { step.clone() } else { as_sent(step, logged.detail.sent.as_ref()) })
    }

    fn classified(&self, step: Behavior) -> (Behavior, Paths) {
        let mut masked = Paths::masked_in(&step);
        let classified = self.decider.policies().classify(&step);
        // An inventory can take properties from arguments.
        if classified.is_some() && masked.any_within("input") {
            masked.add("properties");
        }
        (classified.map_or(step, |classified| *classified), masked)
    }

    /// Checks the replayed task against the length that the service saw. Says whether it is a subtask.
    fn align(&mut self, logged: &Logged<'_>, key: TaskKey<'_>) -> Result<bool, Error> {
        let shape = history::shape(&self.decider, key, logged.call.now)?;
        let recorded = logged.summary.step_number.unwrap_or(1).saturating_sub(1);
        let in_flight = if logged.summary.event == Kind::Decision {
            logged.detail.steps_in_flight
        } else {
            shape.in_flight
        };
        if (recorded, in_flight) != (shape.recorded, shape.in_flight) {
            // The service forgot the task, as a restart with the memory store does.
            if (recorded, in_flight) == (0, 0) {
                return self.end(&logged.call, key).map(|()| false);
            }
            self.doubts.mark_partial(key);
        }
        self.inherit(key, &shape);
        Ok(!shape.ancestors.is_empty())
    }

    fn inherit(&mut self, key: TaskKey<'_>, shape: &history::Shape) {
        shape.ancestors.iter().for_each(|(agent, task)| self.doubts.inherit(key, TaskKey { agent, task }));
    }

    fn decision(&mut self, logged: &Logged<'_>, logged_step: &Behavior) -> Result<Comparison, Error> {
        let Logged { summary, detail, call } = logged;
        let (key, was) = (key_of(logged_step), Verdict::logged(detail, &summary.policies));
        let mut is_subtask = self.align(logged, key)?;
        if summary.policies.iter().any(|policy| TASK_FAULTS.contains(&policy.name.as_str())) {
            return Ok(Comparison::same(was));
        }
        let (step, masked) = self.step_for(logged, logged_step);
        let outcome = self.evaluate(logged, &step);
        if step.step_type == StepType::TaskStart {
            let shape = history::shape(&self.decider, key, call.now)?;
            self.inherit(key, &shape);
            is_subtask = !shape.ancestors.is_empty();
        }
        let comparison = match outcome {
            Ok(result) => self.compare(logged, Some(&step), masked.clone(), Some(&result), is_subtask),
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
            let (stored, id) =
                (StoredStep::encode(&held, call.now)?, held.action_id.as_deref().unwrap_or_default());
            history::edit(&self.decider, key, call.now, |task| {
                Vec::from_iter(task.place_in_flight(id).is_none().then(|| Change::Hold(stored.clone())))
            })?;
            self.doubts.add_step(&held, &masked, call.now);
        }
        Ok(comparison)
    }

    /// Judges a step, and leaves the task's steps as they were.
    fn evaluate(
        &self,
        Logged { detail, call, .. }: &Logged<'_>,
        step: &Behavior,
    ) -> Result<EvalResult, Error> {
        // A step that is in flight already must not count against itself, however it is rewritten.
        let (key, mut own_hold) = (key_of(step), None);
        if let Some(id) = step.action_id.as_ref().filter(|_| detail.steps_in_flight > 0) {
            history::edit(&self.decider, key, call.now, |task| {
                own_hold = task.place_in_flight(id).and_then(|place| task.holds().get(place).cloned());
                Vec::from_iter(own_hold.as_ref().map(|_| Change::Release(id.clone())))
            })?;
        }
        // Only a call that may admit a task.start ties it to its parent.
        let links = step.step_type == StepType::TaskStart && detail.admission.is_some();
        let request = Evaluation {
            step: if links {
                Cow::Owned(Behavior { action_id: None, ..step.clone() })
            } else {
                Cow::Borrowed(step)
            },
            context: Cow::Borrowed(&detail.context),
            admission: if links { Admission::Hold } else { Admission::None },
            detail: IN_FULL,
            accepts_obligations: detail.accepts_obligations,
        };
        let evaluated = at_once(self.decider.evaluate(call, request));
        let passing =
            evaluated.as_ref().ok().and_then(|evaluated| evaluated.action_id.clone()).filter(|_| links);
        let changes: Vec<_> =
            passing.map(Change::Release).into_iter().chain(own_hold.map(Change::Hold)).collect();
        if !changes.is_empty() {
            history::edit(&self.decider, key, call.now, |_| changes.clone())?;
        }
        Ok(evaluated?.result)
    }

    fn registration(&mut self, logged: &Logged<'_>) -> Result<Comparison, Error> {
        let Logged { detail, call, .. } = logged;
        let agent_data = detail.agent_data.as_ref().ok_or_else(|| Error::invalid("step", "is missing"))?;
        let result = self.decider.evaluate_registration(call, agent_data, &detail.context, IN_FULL)?.result;
        let mut masked = Paths::default();
        masked.add_masked("agent_data", Some(agent_data));
        Ok(self.compare(logged, None, masked, Some(&result), false))
    }

    /// What the rules that run after a tool call say counts as a decision only where one speaks.
    fn record(&mut self, logged: &Logged<'_>, step: &Behavior) -> Result<Option<Comparison>, Error> {
        let (key, call) = (key_of(step), &logged.call);
        self.align(logged, key)?;
        let (step, masked) = self.step_for(logged, step);
        let Ok(recorded) = at_once(self.decider.record(call, &step, &logged.detail.context)) else {
            self.doubts.mark_partial(key);
            self.doubts.add_break(call.now);
            return Ok(None);
        };
        self.doubts.add_step(&step, &masked, call.now);
        if step.step_type == StepType::TaskStart {
            self.inherit(key, &history::shape(&self.decider, key, call.now)?);
        }
        let comparison = self.compare(logged, Some(&step), masked, recorded.result.as_ref(), false);
        Ok((comparison.differs || logged.detail.action.is_some()).then_some(comparison))
    }

    fn compare(
        &mut self,
        Logged { summary, detail, call }: &Logged<'_>,
        step: Option<&Behavior>,
        mut masked: Paths,
        result: Option<&EvalResult>,
        is_subtask: bool,
    ) -> Comparison {
        let mut replayed = result.map(Fired::all).unwrap_or_default();
        // The service saw no such fault, so it is the replay that lacks a parent task, or memory.
        let is_lacking =
            replayed.extract_if(.., |policy| TASK_FAULTS.contains(&policy.name.as_str())).count() > 0;
        step.into_iter().filter(|_| is_lacking).for_each(|step| self.doubts.mark_partial(key_of(step)));

        let (context, has_run) = (&detail.context, summary.event == Kind::Step);
        masked.add_masked("context", serde_json::to_value(context).unwrap_or_default().as_object());
        let is_rewritten = !has_run && (rewrites(&replayed) || rewrites(&summary.policies));
        if is_rewritten
            && !self.decider.policies().policies.classifiers.is_empty()
            && masked.any_within("input")
        {
            masked.add("properties");
        }
        let agent = summary.agent_id.as_deref().unwrap_or_default();
        let case = Case { step, agent, context, now: call.now, masked: &masked, is_rewritten, is_subtask };
        let mut doubts = if has_run { Vec::new() } else { self.doubts.of_path_policies(&case) };
        let trigger = match step.and_then(Behavior::tool_event) {
            Some(Event::ToolCall) => Some(if has_run { Trigger::AfterCall } else { Trigger::BeforeCall }),
            Some(Event::FinalResponse) if !has_run => Some(Trigger::FinalResponse),
            _ => None,
        };
        doubts.extend(
            trigger
                .into_iter()
                .flat_map(|trigger| self.doubts.of_tool_rules(&self.decider.policies(), trigger, &case)),
        );

        let (ours, theirs) =
            (&self.fingerprint, self.set_of(summary).filter(|_| self.has_same_inventory(summary)));
        let is_unchanged = |Doubt { listing, is_tool_rule, .. }: &Doubt| {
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
        let (was, logged) = (Verdict::logged(detail, &summary.policies), &summary.policies);
        // A block ends the judging of a rewritten call, so a doubtful one hides all that would follow.
        let is_suspect = |doubt: &&Doubt| {
            is_lacking || replayed.iter().any(|p| p.violated && p.name == *doubt.listing.name)
        };
        if is_rewritten && (is_lacking || doubts.iter().any(|doubt| is_suspect(&doubt))) {
            let suspects = doubts.iter().filter(is_suspect).map(Doubt::blame);
            return if theirs == Some(ours) {
                Comparison::same(was)
            } else {
                Comparison::unknown(was, suspects)
            };
        }
        let strictest = if has_run { Verdict::Warn } else { Verdict::Block };
        Rival { was, logged, replayed, rewrites_differ, strictest }.compare(
            &doubts,
            is_unchanged,
            &self.aggregator,
        )
    }
}
