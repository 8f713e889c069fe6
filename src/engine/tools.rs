//! Runs the lists of tool rules.

use super::Decision;
use crate::model::{Behavior, Object, json};
use crate::policy::{Effect, PolicySet, ToolList, ToolRule, Trigger};
use crate::rules::{Check, Undecided};

/// What the tool rules require besides allowing, warning or blocking.
#[derive(Default)]
pub(crate) struct Demand {
    /// The index, in the decision's results, of the rule that requires an approval.
    pub approval: Option<usize>,
    /// The index of the rewriting rule's result, then the tool name and arguments to use instead.
    pub rewrite: Option<Box<(usize, String, Object)>>,
    pub redact_result: bool,
}

/// Adds a result for each list's deciding rule, and raises the score to match. A rule that requires an
/// approval does not raise the score here, because the approval may already have been granted.
pub(super) fn run(set: &PolicySet, trigger: Trigger, check: &Check<'_>, decision: &mut Decision) {
    for list in set.tool_lists(trigger) {
        run_list(list, check, decision);
    }
}

fn run_list(list: &ToolList, check: &Check<'_>, decision: &mut Decision) {
    let (mut is_decided, mut shadow_has_matched, mut is_restricted) = (false, false, false);
    for (index, rule) in list.candidates(&check.step.step_name) {
        let ToolRule { listing, effect, .. } = rule;
        if (listing.shadow && shadow_has_matched)
            || (is_decided && !matches!(effect, Effect::RedactResult))
            || listing.agent_id.as_deref().is_some_and(|agent| agent != check.step.agent_id)
        {
            continue;
        }
        let matched = match matches(rule, check) {
            Ok(false) => false,
            Ok(true) if is_restricted && matches!(effect, Effect::Allow) => true,
            // Most calls end here.
            Ok(true) if matches!(effect, Effect::Allow) => {
                list.matched(index).into_iter().for_each(|result| decision.policies.share(result));
                true
            }
            Ok(true) => apply(list, (index, rule), None, check.step, decision),
            // The rule may not really match, so keep looking: a later rule may be stricter.
            Err(undecided) => {
                let applied = apply(list, (index, rule), Some(undecided), check.step, decision);
                is_restricted |= applied && !listing.shadow;
                applied && matches!(effect, Effect::Deny)
            }
        };
        if !matched {
            continue;
        }
        if listing.shadow {
            shadow_has_matched = true;
        } else if list.trigger != Trigger::AfterCall || decision.demand.redact_result {
            return;
        } else {
            // Keep looking for a redaction rule, so that an earlier warning cannot mask it.
            is_decided = true;
        }
    }
}

/// A tool may read an argument as another type. A permissive rule must match under every such reading; a
/// restrictive rule matches if any reading does.
fn matches(rule: &ToolRule, check: &Check<'_>) -> Result<bool, Undecided> {
    if !rule.effect.is_restrictive() {
        return rule.when.passes(check);
    }
    let may_match = check.negating(|| rule.when.passes(check))?;
    // Nothing is stricter than a denial, so for a denial a possible match is enough.
    if may_match && !matches!(rule.effect, Effect::Deny) && !rule.when.passes(check)? {
        return Err(Undecided::new("the tool may read an argument as another type"));
    }
    Ok(may_match)
}

/// Applies the effect of a rule whose condition passed or is `undecided`. Returns false if it was skipped.
fn apply(
    list: &ToolList,
    (index, rule): (usize, &ToolRule),
    undecided: Option<Undecided>,
    step: &Behavior,
    decision: &mut Decision,
) -> bool {
    let rewritten = rewrite(&rule.effect, step);
    if (undecided.is_some() && !rule.effect.is_restrictive())
        || rewritten.as_ref().is_some_and(|(tool, input)| is_same_call(tool, input, step))
    {
        return false;
    }
    let Decision { score, policies, demand, .. } = decision;
    let place = policies.len();
    match list.matched(index).filter(|_| undecided.is_none()) {
        _ if matches!(rule.effect, Effect::Exempt) => {}
        Some(result) => policies.share(result),
        None => policies.edit(|policies| policies.push(rule.result(undecided))),
    }
    match rule.effect {
        _ if rule.listing.shadow => {}
        // A score that is not a number blocks, and must stay as it is.
        Effect::Deny | Effect::Warn | Effect::Escalate if *score < rule.effect.severity().weight() => {
            *score = rule.effect.severity().weight()
        }
        Effect::RequireApproval => demand.approval = demand.approval.or(Some(place)),
        Effect::RedactResult => demand.redact_result = true,
        _ if demand.rewrite.is_none() => {
            demand.rewrite = rewritten.map(|(tool, input)| Box::new((place, tool, input)))
        }
        _ => {}
    }
    true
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

/// Whether the rewrite would change nothing, which means that the call already obeys it.
fn is_same_call(tool: &str, input: &Object, step: &Behavior) -> bool {
    tool == step.step_name
        && step.input.as_ref().map_or(input.is_empty(), |own| json::objects_equal(own, input))
}
