//! Runs the lists of tool rules.

use crate::model::{Behavior, Object, PolicyResult, json};
use crate::policy::{Effect, PolicySet, ToolRule, Trigger};
use crate::rules::{Check, Finding, Undecided};

/// What the tool rules want done, beyond the action.
#[derive(Default)]
pub(crate) struct Demand {
    /// The place among the results of the rule that requires an approval.
    pub approval: Option<usize>,
    /// The call to make instead, and the place of the rule that wants it.
    pub rewrite: Option<Box<(usize, String, Object)>>,
    pub redact_result: bool,
}

/// Adds a result for each list's deciding rule. Returns the least score that they call for; an
/// approval is left out of it, because one may have been granted.
pub(super) fn run(
    set: &PolicySet,
    trigger: Trigger,
    check: &Check<'_>,
    results: &mut Vec<PolicyResult>,
) -> (f64, Demand) {
    let (mut score, mut demand) = (0.0_f64, Demand::default());
    for list in set.tool_lists(trigger) {
        let (mut is_decided, mut shadow_has_matched) = (false, false);
        for rule in list {
            if (rule.listing.shadow && shadow_has_matched)
                || (is_decided && rule.effect != Effect::RedactResult)
            {
                continue;
            }
            let Some(doubt) = matches(rule, check) else { continue };
            let rewritten = rewrite(&rule.effect, check.step);
            if rewritten.as_ref().is_some_and(|(tool, input)| is_same_call(tool, input, check.step)) {
                continue;
            }
            let place = results.len();
            results.extend((rule.effect != Effect::Exempt).then(|| result(rule, doubt)));
            if rule.listing.shadow {
                shadow_has_matched = true;
                continue;
            }
            match rule.effect {
                Effect::Deny | Effect::Warn | Effect::Escalate => {
                    score = score.max(rule.effect.severity().weight())
                }
                Effect::RequireApproval => demand.approval = demand.approval.or(Some(place)),
                Effect::RedactResult => demand.redact_result = true,
                _ => {
                    demand.rewrite =
                        demand.rewrite.or(rewritten.map(|(tool, input)| Box::new((place, tool, input))))
                }
            }
            // A warning about a result must not be the reason that it goes out unredacted.
            is_decided = true;
            if trigger != Trigger::AfterCall || demand.redact_result {
                break;
            }
        }
    }
    (score, demand)
}

/// `Some` if the rule matches, with the doubt if it only counts as matched for being undecided.
fn matches(rule: &ToolRule, check: &Check<'_>) -> Option<Option<Undecided>> {
    if rule.listing.agent_id.as_deref().is_some_and(|agent| agent != check.step.agent_id) {
        return None;
    }
    match rule.when.passes(check) {
        Ok(matched) => matched.then_some(None),
        Err(doubt) => rule.effect.is_restrictive().then_some(Some(doubt)),
    }
}

fn rewrite(effect: &Effect, step: &Behavior) -> Option<(String, Object)> {
    let (tool, set) = match effect {
        Effect::Redirect { tool, set } => (tool, set),
        Effect::Modify { set } => (&step.step_name, set),
        _ => return None,
    };
    let mut input = step.input.clone().unwrap_or_default();
    input.extend(set.clone());
    Some((tool.clone(), input))
}

/// A rewrite that changes nothing has been obeyed already.
fn is_same_call(tool: &str, input: &Object, step: &Behavior) -> bool {
    tool == step.step_name
        && step.input.as_ref().map_or(input.is_empty(), |own| json::objects_equal(own, input))
}

fn result(rule: &ToolRule, doubt: Option<Undecided>) -> PolicyResult {
    let ToolRule { listing, effect, message, .. } = rule;
    let details = effect.is_restrictive().then(|| {
        let reason = message.clone().unwrap_or_else(|| format!("the rule {} matches", listing.name));
        match doubt {
            Some(Undecided(why)) => {
                Finding::new(format!("{reason} (counted as matched: {why})")).with("undecided", true)
            }
            None => Finding::new(reason),
        }
    });
    PolicyResult {
        violated: matches!(effect, Effect::Deny | Effect::RequireApproval | Effect::Warn | Effect::Escalate),
        violation_details: details.map(|finding| Box::new(finding.into_details())),
        effect: Some(effect.name().into()),
        ..super::decision::passed(listing)
    }
}
