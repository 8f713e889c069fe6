//! Says in the log what the decider does, at INFO and DEBUG.

use std::collections::HashSet;
use std::sync::Arc;

use tracing::{Level, debug, enabled, info, warn};

use crate::decider::{Event, Observer, Subject};
use crate::model::json::excerpt;
use crate::model::{Action, Behavior, EvalContext, EvalResult, Named, PolicyScope};
use crate::policy::PolicySet;
use crate::privacy::Redactor;
use crate::store::TaskKey;

/// No line holds a step's input or output, nor a violation's reason, which can quote them.
pub(crate) struct DecisionLog(pub Arc<Redactor>);

impl DecisionLog {
    pub fn is_wanted() -> bool {
        enabled!(Level::INFO)
    }
}

/// What a result is about; with no step, a registration.
#[derive(Clone, Copy)]
struct Judged<'a> {
    agent_id: &'a str,
    step: Option<&'a Behavior>,
    result: &'a EvalResult,
}

impl Judged<'_> {
    fn tell_policy(self, policy: &str, outcome: &str, effect: Option<&str>) {
        let (agent_id, task_id) = (self.agent_id, self.step.map(|step| step.task_id.as_str()));
        debug!(policy, outcome, effect, agent_id, task_id, "policy evaluated");
    }

    /// Logs the policies that passed but are not in the result, because the caller asked for violations only.
    fn tell_unlisted_passes(self, set: &PolicySet, context: &EvalContext) {
        let scope =
            if self.step.is_some() { PolicyScope::StepExecution } else { PolicyScope::AgentRegistration };
        let listed: HashSet<_> =
            self.result.policies.iter().map(|policy| (policy.policy_id, &policy.name)).collect();
        let paths =
            set.plans(self.agent_id).in_scope(scope).filter_map(|place| set.policies.paths.get(place));
        for listing in paths.map(|policy| &policy.listing) {
            if listing.covers_classification(context.classification())
                && !listed.contains(&(listing.id, &listing.name))
            {
                self.tell_policy(&listing.name, "pass", None);
            }
        }
    }

    fn tell(self, what: &str) {
        let Self { agent_id, step, result } = self;
        for policy in &result.policies {
            let outcome = match (policy.violated, policy.shadow) {
                (false, _) => "pass",
                (true, false) => "violated",
                (true, true) => "violated_in_shadow",
            };
            self.tell_policy(&policy.name, outcome, policy.effect.as_deref());
        }
        let (action, risk_score) = (result.action.name(), result.risk_score);
        let (task_id, step_type) = step.map(|step| (step.task_id.as_str(), step.step_type.name())).unzip();
        let name = step.map(|step| excerpt(&step.step_name));
        let step_name = name.as_deref();
        if result.action == Action::Allow {
            debug!(action, risk_score, agent_id, task_id, step_type, step_name, "{what}");
        } else {
            let violated = result.violations().map(|policy| &*policy.name).collect::<Vec<_>>().join(", ");
            info!(action, risk_score, agent_id, task_id, step_type, step_name, violated, "{what}");
        }
    }
}

impl Observer for DecisionLog {
    fn observe(&self, event: &Event<'_>) {
        match *event {
            Event::Decided { set, subject, context, result, .. } => {
                let step = if let Subject::Step { step, .. } = subject { Some(step) } else { None };
                let agent_id =
                    step.map_or(context.agent_id.as_deref().unwrap_or_default(), |step| &step.agent_id);
                let judged = Judged { agent_id, step, result };
                if enabled!(Level::DEBUG) {
                    judged.tell_unlisted_passes(set, context);
                }
                judged.tell("decided");
            }
            Event::Recorded { step, result: Some(result), repeated: false, .. } => {
                Judged { agent_id: &step.agent_id, step: Some(step), result }.tell("judged after the call");
            }
            Event::Refused { call, error, .. } => {
                let (code, caller) = (error.code(), call.caller.name.as_str());
                let message = error.to_string();
                let error = self.0.text(&message);
                info!(code, front = call.front, method = call.method, caller, %error, "refused a call");
            }
            Event::MarkedIncomplete { key: TaskKey { agent, task }, step, .. } => {
                let until = if step.is_some() { "a refused step is recorded" } else { "it is ended" };
                warn!(
                    agent_id = agent,
                    task_id = task,
                    "a task's history is incomplete; it is blocked until {until}"
                );
            }
            Event::OutcomeUnknown { call, key: TaskKey { agent, task }, .. } => {
                warn!(
                    method = call.method,
                    agent_id = agent,
                    task_id = task,
                    "the store never said whether a call took effect"
                );
            }
            Event::ApprovalChanged { approval, .. } => {
                let (id, state, by) = (&approval.id, approval.state.name(), approval.resolved_by.as_deref());
                info!(
                    id,
                    state,
                    by,
                    agent_id = approval.agent_id,
                    task_id = approval.task_id,
                    "an approval changed"
                );
            }
            Event::PoliciesChanged { set } => {
                info!(count = set.policies.len(), version = &*set.version, "policies are in force");
                for listing in set.policies.listings() {
                    let (policy, severity) = (&*listing.name, listing.severity.name());
                    let (id, scope, enabled, shadow) =
                        (listing.id, listing.scope, listing.enabled, listing.shadow);
                    debug!(
                        policy,
                        id,
                        rule_type = listing.rule_type,
                        severity,
                        scope,
                        enabled,
                        shadow,
                        "policy loaded"
                    );
                }
            }
            _ => {}
        }
    }
}
