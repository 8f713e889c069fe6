//! Knows which policies cannot be judged from what the log holds.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use chrono::TimeDelta;

use super::reads::{Paths, is_for_other_tools};
use crate::model::{Behavior, EvalContext, KindSet, PolicyScope, Time};
use crate::policy::{Effect, Listing, PolicySet, Trigger};
use crate::rules::Check;
use crate::store::TaskKey;

/// Past this many open tasks with a doubt, every task's history is in doubt.
const MAX_TASKS: usize = 200_000;
const PARTIAL: &str = "the log lacks earlier steps";

/// A policy whose replay cannot be trusted.
pub(super) struct Doubt {
    pub listing: Listing,
    pub is_tool_rule: bool,
    /// `None` if nothing is missing, and only the order of calls in different tasks may be off.
    pub why: Option<String>,
}

impl Doubt {
    /// The policy's name, and why it is in doubt.
    pub fn blame(&self) -> (String, String) {
        let why = self.why.as_deref().unwrap_or("calls in different tasks may be logged out of order");
        (self.listing.name.to_string(), why.into())
    }
}

/// A path policy, and what it looks at.
struct Reader {
    listing: Listing,
    scope: PolicyScope,
    may_fail: KindSet,
    paths: Paths,
    /// The kinds of earlier step that it looks at, in the task and across tasks.
    in_task: KindSet,
    across_tasks: KindSet,
    window: Option<TimeDelta>,
}

/// Why a policy, by its place among the readers, cannot trust the earlier steps.
type Blind = BTreeMap<usize, Arc<str>>;

#[derive(Default, Clone)]
struct TaskNotes {
    is_partial: bool,
    blind: Blind,
}

/// What is to be judged.
pub(super) struct Case<'a> {
    /// `None` for a registration.
    pub step: Option<&'a Behavior>,
    pub agent: &'a str,
    pub context: &'a EvalContext,
    pub now: Time,
    pub masked: &'a Paths,
    /// A policy changes the call, so that other policies may apply.
    pub is_rewritten: bool,
    pub is_subtask: bool,
}

pub(super) struct Doubts {
    readers: Vec<Reader>,
    /// For each of the set's lists, by trigger, what each rule reads.
    tool_paths: HashMap<Trigger, Vec<Vec<Paths>>>,
    tasks: HashMap<(String, String), TaskNotes>,
    has_overflowed: bool,
    /// When each policy that spans tasks last missed a value of each agent's.
    missed: HashMap<(usize, String), (Time, Arc<str>)>,
    /// The last time before which steps of any task may be missing.
    last_break: Option<Time>,
}

fn owned(key: TaskKey<'_>) -> (String, String) {
    (key.agent.into(), key.task.into())
}

fn concerns(listing: &Listing, agent: &str) -> bool {
    !listing.shadow && listing.agent_id.as_deref().is_none_or(|own| own == agent)
}

impl Doubts {
    pub fn new(set: &PolicySet) -> Self {
        let readers = set.policies.paths.iter().filter(|policy| policy.listing.enabled).map(|policy| {
            let kinds = |spans_tasks| {
                let monitors =
                    policy.needs.monitors.iter().filter(|monitor| monitor.window().is_some() == spans_tasks);
                monitors.fold(KindSet::NONE, |kinds, monitor| kinds.union(monitor.kinds))
            };
            Reader {
                listing: policy.listing.clone(),
                scope: policy.scope,
                may_fail: policy.condition.reach().may_fail,
                paths: Paths::read_by(policy),
                in_task: kinds(false),
                across_tasks: kinds(true),
                window: policy.needs.monitors.iter().filter_map(|monitor| monitor.window()).max(),
            }
        });
        let lists = |trigger| {
            set.tool_lists(trigger).map(|list| list.rules.iter().map(Paths::read_by_tool_rule).collect())
        };
        let triggers = [Trigger::BeforeCall, Trigger::AfterCall, Trigger::FinalResponse];
        Self {
            readers: readers.collect(),
            tool_paths: triggers.into_iter().map(|trigger| (trigger, lists(trigger).collect())).collect(),
            tasks: HashMap::new(),
            has_overflowed: false,
            missed: HashMap::new(),
            last_break: None,
        }
    }

    fn note(&mut self, key: TaskKey<'_>, news: TaskNotes) {
        if !news.is_partial && news.blind.is_empty() {
            return;
        }
        self.has_overflowed |= self.tasks.len() >= MAX_TASKS;
        if !self.has_overflowed {
            let notes = self.tasks.entry(owned(key)).or_default();
            notes.is_partial |= news.is_partial;
            notes.blind.extend(news.blind);
        }
    }

    /// A step has become part of its task's history.
    pub fn add_step(&mut self, step: &Behavior, masked: &Paths, now: Time) {
        let mut blind = Blind::new();
        for (place, reader) in self.readers.iter().enumerate() {
            let Some(path) = masked.meeting(&reader.paths) else { continue };
            let why =
                || Arc::from(format!("{} is redacted in an earlier step", crate::model::json::excerpt(path)));
            if reader.in_task.contains(step.kind()) {
                blind.insert(place, why());
            }
            if reader.across_tasks.contains(step.kind()) {
                self.missed.insert((place, step.agent_id.clone()), (now, why()));
            }
        }
        if self.missed.len() > MAX_TASKS {
            self.missed.clear();
            self.add_break(now);
        }
        self.note(
            TaskKey { agent: &step.agent_id, task: &step.task_id },
            TaskNotes { is_partial: false, blind },
        );
    }

    /// The service knew steps of this task that the log does not hold.
    pub fn mark_partial(&mut self, key: TaskKey<'_>) {
        self.note(key, TaskNotes { is_partial: true, blind: Blind::new() });
    }

    pub fn inherit(&mut self, key: TaskKey<'_>, ancestor: TaskKey<'_>) {
        self.note(key, self.tasks.get(&owned(ancestor)).cloned().unwrap_or_default());
    }

    pub fn end_task(&mut self, key: TaskKey<'_>) {
        self.tasks.remove(&owned(key));
    }

    pub fn add_break(&mut self, now: Time) {
        self.last_break = self.last_break.max(Some(now));
    }

    pub fn of_path_policies(&self, case: &Case<'_>) -> Vec<Doubt> {
        let notes = case.step.and_then(|step| self.tasks.get(&(step.agent_id.clone(), step.task_id.clone())));
        let is_partial = self.has_overflowed || notes.is_some_and(|notes| notes.is_partial);
        let applies = |Reader { listing, scope, may_fail, .. }: &Reader| {
            concerns(listing, case.agent)
                && listing.covers_classification(case.context)
                && (*scope == PolicyScope::StepExecution) == case.step.is_some()
                && case.step.is_none_or(|step| case.is_rewritten || may_fail.contains(step.kind()))
        };
        let doubt = |(place, reader): (usize, &Reader)| {
            let has_history = reader.in_task != KindSet::NONE;
            let in_window = |then: Time| reader.window.is_some_and(|window| case.now - then <= window);
            let missed = || self.missed.get(&(place, case.agent.into())).filter(|(then, _)| in_window(*then));
            let why = (case.masked.meeting(&reader.paths).map(|path| format!("{path} is redacted")))
                .or_else(|| Some(notes?.blind.get(&place)?.to_string()))
                .or_else(|| reader.window.and_then(|_| Some(missed()?.1.to_string())))
                .or_else(|| {
                    ((has_history && is_partial) || self.last_break.is_some_and(in_window))
                        .then(|| PARTIAL.into())
                });
            let spans_tasks = reader.window.is_some() || (has_history && case.is_subtask);
            (why.is_some() || spans_tasks).then(|| Doubt {
                listing: reader.listing.clone(),
                is_tool_rule: false,
                why,
            })
        };
        self.readers.iter().enumerate().filter(|(_, reader)| applies(reader)).filter_map(doubt).collect()
    }

    /// In each list, the rules that read a masked value and come before the one that surely decides.
    pub fn of_tool_rules(&self, set: &PolicySet, trigger: Trigger, case: &Case<'_>) -> Vec<Doubt> {
        let (Some(step), Some(paths)) = (case.step, self.tool_paths.get(&trigger)) else { return Vec::new() };
        let (check, mut doubts) = (Check::new(step, case.context, case.now, &set.screens), Vec::new());
        for (list, paths) in set.tool_lists(trigger).zip(paths) {
            for (rule, paths) in
                list.rules.iter().zip(paths).filter(|(rule, _)| concerns(&rule.listing, case.agent))
            {
                if !case.is_rewritten && is_for_other_tools(rule, &step.step_name) {
                    continue;
                }
                let may_be_passed_over =
                    matches!(rule.effect, Effect::Modify { .. } | Effect::Redirect { .. });
                if let Some(path) = case.masked.meeting(paths) {
                    let why = Some(format!("{path} is redacted"));
                    doubts.push(Doubt { listing: rule.listing.clone(), is_tool_rule: true, why });
                } else if !case.is_rewritten && !may_be_passed_over && rule.when.passes(&check) == Ok(true) {
                    break;
                }
            }
        }
        doubts
    }
}
