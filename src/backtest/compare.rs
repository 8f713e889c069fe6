//! Compares a replayed decision with the logged one.

use std::collections::BTreeMap;

use super::reliability::UnreliablePolicy;
use crate::audit::{Detail, Fired};
use crate::engine::{Aggregator, Fault};
use crate::model::{Action, PolicyResult, Severity, named};

/// The service's own violations that no policy has a part in.
pub(super) const TASK_FAULTS: [&str; 5] =
    ["history_incomplete", "task_expired", "task_not_started", "already_released", "tool_changed"];
const POLICY_FAULTS: [&str; 3] = ["no_policies_available", "obligation_not_met", Fault::UNLABELLED];

named! {
    /// What the policies demand, from mildest to strictest. Whether an approval was then granted
    /// is no policy's doing, and is not compared.
    pub(crate) enum Enforcement as "enforcement" {
        Allow = "allow",
        /// Allowed in a changed form, or with its result redacted.
        Rewrite = "rewrite",
        Warn = "warn",
        Approval = "require_approval",
        Block = "block",
    }
}

impl Enforcement {
    fn of_effect(policy: &Fired) -> Self {
        match policy.effect.as_deref() {
            _ if policy.shadow => Self::Allow,
            None if POLICY_FAULTS.contains(&policy.name.as_str()) => Self::Block,
            None | Some("allow" | "log_only") => Self::Allow,
            Some("modify_args" | "redirect_tool" | "redact_result") => Self::Rewrite,
            Some("warn" | "escalate") => Self::Warn,
            Some("require_approval") => Self::Approval,
            Some(_) => Self::Block,
        }
    }

    pub fn logged(detail: &Detail, policies: &[Fired]) -> Self {
        match detail.action {
            _ if detail.approval.is_some() => Self::Approval,
            Some(Action::Block) => Self::Block,
            Some(Action::Warn) => Self::Warn,
            _ if rewrites(policies) => Self::Rewrite,
            _ => Self::Allow,
        }
    }

    fn of(policies: &[Fired], aggregator: &dyn Aggregator) -> Self {
        let scored = policies.iter().filter(|policy| policy.effect.is_none()).map(|policy| PolicyResult {
            policy_id: policy.policy_id,
            name: policy.name.as_str().into(),
            severity: policy.severity,
            violated: true,
            violation_details: None,
            shadow: false,
            effect: None,
            provenance: None,
        });
        let scored: Vec<_> = scored.collect();
        let by_score = match if scored.is_empty() { 0.0 } else { aggregator.score(&Vec::from_iter(&scored)) }
        {
            ..=0.0 => Self::Allow,
            ..1.0 => Self::Warn,
            _ => Self::Block,
        };
        policies.iter().map(Self::of_effect).fold(by_score, Self::max)
    }
}

pub(super) fn rewrites(policies: &[Fired]) -> bool {
    policies.iter().any(|policy| Enforcement::of_effect(policy) == Enforcement::Rewrite)
}

fn is_tool_rule(policy: &Fired) -> bool {
    policy.effect.is_some() || policy.name == "obligation_not_met"
}

/// Whether it had a part in its decision.
fn objects(policy: &Fired) -> bool {
    !policy.shadow && (policy.violated || Enforcement::of_effect(policy) != Enforcement::Allow)
}

pub(crate) struct Comparison {
    pub was: Enforcement,
    /// `None` is unknown.
    pub now: Option<Enforcement>,
    pub differs: bool,
    /// The policies behind the difference, each with its reason.
    pub policies: BTreeMap<String, String>,
}

impl Comparison {
    pub fn same(was: Enforcement) -> Self {
        Self { was, now: Some(was), differs: false, policies: BTreeMap::new() }
    }

    /// The replay bars the agent, which blocks whatever the aggregator.
    pub fn barred(was: Enforcement, policies: &[Fired]) -> Self {
        if was == Enforcement::Block {
            return Self::same(was);
        }
        let policies = differences(&[], &Vec::from_iter(policies), true);
        Self { was, now: Some(Enforcement::Block), differs: true, policies }
    }

    pub fn unknown(was: Enforcement, policies: impl IntoIterator<Item = (String, String)>) -> Self {
        Self { was, now: None, differs: true, policies: policies.into_iter().collect() }
    }
}

/// One call's decision as it was logged, and as it is replayed.
pub(super) struct DecisionPair<'a> {
    pub was: Enforcement,
    pub logged: &'a [Fired],
    pub replayed: Vec<Fired>,
    /// Both rewrite the call, each in its own way.
    pub rewrites_differ: bool,
    /// The cap on the result: nothing can block a step that has run.
    pub strictest: Enforcement,
}

impl DecisionPair<'_> {
    /// An unreliable policy that `is_unchanged` keeps its logged result, which came from the real values.
    /// Any other could pass or fail, and the decision is known only if that makes no difference.
    pub fn compare(
        self,
        unreliable: &[UnreliablePolicy],
        is_unchanged: impl Fn(&UnreliablePolicy) -> bool,
        aggregator: &dyn Aggregator,
    ) -> Comparison {
        let Self { was, logged, replayed: mut policies, mut rewrites_differ, strictest } = self;
        let mut unknown = Vec::new();
        for suspect in unreliable {
            let is_its = |policy: &Fired| match suspect.is_tool_rule {
                true => is_tool_rule(policy),
                false => !is_tool_rule(policy) && policy.name == *suspect.listing.name,
            };
            if is_unchanged(suspect) {
                policies.retain(|policy| !is_its(policy));
                policies.extend(logged.iter().filter(|policy| is_its(policy)).cloned());
                rewrites_differ &= !suspect.is_tool_rule;
            } else if suspect.why.is_some() {
                policies.retain(|policy| !is_its(policy));
                unknown.push(suspect);
            }
        }
        policies.retain(|policy| !policy.shadow);
        let now = Enforcement::of(&policies, aggregator).min(strictest);
        if !unknown.is_empty() {
            let worst: Vec<_> =
                policies.iter().cloned().chain(unknown.iter().copied().map(worst_result)).collect();
            if Enforcement::of(&worst, aggregator).min(strictest) != now {
                return Comparison::unknown(was, unknown.into_iter().map(UnreliablePolicy::name_and_reason));
            }
        }
        if now == was && !rewrites_differ {
            return Comparison::same(was);
        }
        let is_unknown = |policy: &Fired| unknown.iter().any(|suspect| policy.name == *suspect.listing.name);
        let before: Vec<_> = logged.iter().filter(|policy| objects(policy) && !is_unknown(policy)).collect();
        let after: Vec<_> = policies.iter().filter(|policy| objects(policy)).collect();
        Comparison { was, now: Some(now), differs: true, policies: differences(&before, &after, now >= was) }
    }
}

/// The strictest result that it could have. A tool rule counts as a denial, as it may hide or expose one.
fn worst_result(UnreliablePolicy { listing, is_tool_rule, .. }: &UnreliablePolicy) -> Fired {
    let result = PolicyResult { violated: true, ..listing.passed() };
    let denial = PolicyResult { severity: Severity::Critical, effect: Some("deny".into()), ..result.clone() };
    Fired::of(if *is_tool_rule { &denial } else { &result })
}

/// The policies that object anew or differently and, unless that explains a stricter result,
/// those that no longer do. If none differs, the scoring has, and all that object are named.
fn differences(before: &[&Fired], after: &[&Fired], is_stricter: bool) -> BTreeMap<String, String> {
    let is_in = |others: &[&Fired], one: &Fired| {
        others.iter().any(|other| {
            (&other.name, other.severity, &other.effect) == (&one.name, one.severity, &one.effect)
        })
    };
    let with_reason =
        |policy: &&Fired| (policy.name.clone(), policy.reason.clone().unwrap_or_else(|| "it matches".into()));
    let anew: Vec<_> = after.iter().filter(|policy| !is_in(before, policy)).map(with_reason).collect();
    let gone = before.iter().filter(|policy| (anew.is_empty() || !is_stricter) && !is_in(after, policy));
    let mut named: BTreeMap<_, _> =
        gone.map(|policy| (policy.name.clone(), "it no longer objects".into())).collect();
    named.extend(anew);
    if named.is_empty() {
        named.extend(after.iter().map(with_reason));
    }
    named
}
