//! Tracks what the log lacks, to tell for which policies a replayed result cannot be trusted.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use chrono::TimeDelta;

use super::masked::Masked;
use crate::decider::key_of;
use crate::model::json::excerpt;
use crate::model::{Behavior, EvalContext, KindSet, PolicyScope, Time, Unreported};
use crate::policy::{Effect, Listing, PolicySet, Trigger};
use crate::rules::Check;
use crate::rules::tool::Glob;
use crate::store::TaskKey;

/// Past this many open tasks with missing data, every task's history counts as partial.
const MAX_TASKS: usize = 200_000;
const PARTIAL: &str = "the log lacks earlier steps";

/// A policy whose replay cannot be trusted.
pub(super) struct UnreliablePolicy {
    pub listing: Listing,
    pub is_tool_rule: bool,
    /// `None` if nothing is missing, and only the order of calls in different tasks may be off.
    pub why: Option<String>,
}

impl UnreliablePolicy {
    /// The policy's name, and why its replay cannot be trusted.
    pub fn name_and_reason(&self) -> (String, String) {
        let why = self.why.as_deref().unwrap_or("calls in different tasks may be logged out of order");
        (self.listing.name.to_string(), why.into())
    }
}

/// A path policy, and what it looks at.
struct PolicyInputs {
    listing: Listing,
    scope: PolicyScope,
    may_fail: KindSet,
    reads: Vec<String>,
    /// The kinds of earlier step that it looks at, in the task and across tasks.
    in_task: KindSet,
    across_tasks: KindSet,
    window: Option<TimeDelta>,
}

#[derive(Default, Clone)]
struct MissingData {
    is_partial: bool,
    /// For each policy, by index, the redacted value of an earlier step that it would read.
    redacted: BTreeMap<usize, Arc<str>>,
}

/// The call that is being replayed.
pub(super) struct ReplayedCall<'a> {
    /// `None` for a registration.
    pub step: Option<&'a Behavior>,
    pub agent: &'a str,
    pub context: &'a EvalContext,
    pub now: Time,
    pub masked: &'a Masked,
    /// A policy changes the call, so that other policies may apply.
    pub is_rewritten: bool,
    pub is_subtask: bool,
}

#[derive(Default)]
pub(super) struct Reliability {
    policies: Vec<PolicyInputs>,
    tasks: HashMap<(String, String), MissingData>,
    has_overflowed: bool,
    /// For each policy that spans tasks, and each agent, the latest redacted value that it would read.
    last_redacted: HashMap<(usize, String), (Time, Arc<str>)>,
    /// The last time before which steps of any task may be missing.
    steps_lost_before: Option<Time>,
}

fn owned(key: TaskKey<'_>) -> (String, String) {
    (key.agent.into(), key.task.into())
}

fn concerns(listing: &Listing, agent: &str) -> bool {
    !listing.shadow && listing.agent_id.as_deref().is_none_or(|own| own == agent)
}

impl Reliability {
    pub fn new(set: &PolicySet) -> Self {
        let policies = set.policies.paths.iter().filter(|policy| policy.listing.enabled).map(|policy| {
            let kinds = |spans_tasks| {
                let monitors =
                    policy.needs.monitors.iter().filter(|monitor| monitor.window().is_some() == spans_tasks);
                monitors.fold(KindSet::NONE, |kinds, monitor| kinds.union(monitor.kinds))
            };
            let mut reads = policy.condition.reads();
            // This is what tells a current policy that an earlier step is only an attempt.
            if !policy.listing.dialect.is_earlier() && !policy.needs.monitors.is_empty() {
                reads.push("output.status".into());
            }
            PolicyInputs {
                listing: policy.listing.clone(),
                scope: policy.scope,
                may_fail: policy.condition.reach().may_fail,
                reads,
                in_task: kinds(false),
                across_tasks: kinds(true),
                window: policy.needs.monitors.iter().filter_map(|monitor| monitor.window()).max(),
            }
        });
        Self { policies: policies.collect(), ..Self::default() }
    }

    fn note(&mut self, key: TaskKey<'_>, more: MissingData) {
        if !more.is_partial && more.redacted.is_empty() {
            return;
        }
        self.has_overflowed |= self.tasks.len() >= MAX_TASKS;
        if !self.has_overflowed {
            let missing = self.tasks.entry(owned(key)).or_default();
            missing.is_partial |= more.is_partial;
            missing.redacted.extend(more.redacted);
        }
    }

    /// A step has become part of its task's history.
    pub fn add_step(&mut self, step: &Behavior, masked: &Masked, now: Time) {
        let mut redacted = BTreeMap::new();
        let is_blocked = step.unreported == Some(Unreported::Blocked);
        let sees_it = |policy: &PolicyInputs| !is_blocked || !policy.listing.dialect.is_earlier();
        for (place, policy) in self.policies.iter().enumerate().filter(|(_, policy)| sees_it(policy)) {
            let Some(path) = masked.overlap(&policy.reads) else { continue };
            let why = || Arc::from(format!("{} is redacted in an earlier step", excerpt(path)));
            if policy.in_task.contains(step.kind()) {
                redacted.insert(place, why());
            }
            if policy.across_tasks.contains(step.kind()) {
                self.last_redacted.insert((place, step.agent_id.clone()), (now, why()));
            }
        }
        if self.last_redacted.len() > MAX_TASKS {
            self.last_redacted.clear();
            self.mark_steps_lost(now);
        }
        self.note(key_of(step), MissingData { is_partial: false, redacted });
    }

    /// The service knew steps of this task that the log does not hold.
    pub fn mark_partial(&mut self, key: TaskKey<'_>) {
        self.note(key, MissingData { is_partial: true, redacted: BTreeMap::new() });
    }

    pub fn inherit(&mut self, key: TaskKey<'_>, ancestor: TaskKey<'_>) {
        self.note(key, self.tasks.get(&owned(ancestor)).cloned().unwrap_or_default());
    }

    pub fn end_task(&mut self, key: TaskKey<'_>) {
        self.tasks.remove(&owned(key));
    }

    /// Steps of any task may be missing from the log before `now`.
    pub fn mark_steps_lost(&mut self, now: Time) {
        self.steps_lost_before = self.steps_lost_before.max(Some(now));
    }

    pub fn unreliable_path_policies(&self, call: &ReplayedCall<'_>) -> Vec<UnreliablePolicy> {
        let missing = call.step.and_then(|step| self.tasks.get(&owned(key_of(step))));
        let is_partial = self.has_overflowed || missing.is_some_and(|missing| missing.is_partial);
        let applies = |PolicyInputs { listing, scope, may_fail, .. }: &PolicyInputs| {
            concerns(listing, call.agent)
                && listing.covers_classification(call.context.classification())
                && (*scope == PolicyScope::StepExecution) == call.step.is_some()
                && call.step.is_none_or(|step| call.is_rewritten || may_fail.contains(step.kind()))
        };
        let assess = |(place, policy): (usize, &PolicyInputs)| {
            let has_history = policy.in_task != KindSet::NONE;
            let in_window = |then: Time| policy.window.is_some_and(|window| call.now - then <= window);
            let last_redacted =
                || self.last_redacted.get(&(place, call.agent.into())).filter(|(then, _)| in_window(*then));
            let why = (call.masked.overlap(&policy.reads).map(|path| format!("{path} is redacted")))
                .or_else(|| Some(missing?.redacted.get(&place)?.to_string()))
                .or_else(|| policy.window.and_then(|_| Some(last_redacted()?.1.to_string())))
                .or_else(|| {
                    ((has_history && is_partial) || self.steps_lost_before.is_some_and(in_window))
                        .then(|| PARTIAL.into())
                });
            let spans_tasks = policy.window.is_some() || (has_history && call.is_subtask);
            (why.is_some() || spans_tasks).then(|| UnreliablePolicy {
                listing: policy.listing.clone(),
                is_tool_rule: false,
                why,
            })
        };
        self.policies.iter().enumerate().filter(|(_, policy)| applies(policy)).filter_map(assess).collect()
    }

    /// In each list, the rules that read a masked value and come before the one that surely decides.
    pub fn unreliable_tool_rules(
        &self,
        set: &PolicySet,
        trigger: Trigger,
        call: &ReplayedCall<'_>,
    ) -> Vec<UnreliablePolicy> {
        let Some(step) = call.step.filter(|_| !call.masked.is_empty()) else { return Vec::new() };
        let (check, mut unreliable) = (Check::new(step, call.context, call.now, &set.screens), Vec::new());
        for list in set.tool_lists(trigger) {
            for rule in list.rules.iter().filter(|rule| concerns(&rule.listing, call.agent)) {
                let names_it = |names: &[Glob]| names.iter().any(|name| name.is_match(&step.step_name));
                if !call.is_rewritten && !rule.when.tool_names().is_none_or(names_it) {
                    continue;
                }
                let may_be_passed_over =
                    matches!(rule.effect, Effect::Modify { .. } | Effect::Redirect { .. });
                if let Some(path) = call.masked.overlap(&rule.reads()) {
                    let (listing, why) = (rule.listing.clone(), Some(format!("{path} is redacted")));
                    unreliable.push(UnreliablePolicy { listing, is_tool_rule: true, why });
                } else if !call.is_rewritten && !may_be_passed_over && rule.when.passes(&check) == Ok(true) {
                    break;
                }
            }
        }
        unreliable
    }
}
