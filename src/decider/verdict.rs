//! The verdict that is stored with a step, until the step log shows it.

use serde::Serialize;
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};

use super::Decider;
use crate::model::{Action, EvalResult, Object, PolicyResult, Severity};
use crate::policy::PolicySet;

/// Durable stores keep this as JSON.
#[derive(Serialize)]
struct Verdict<'a> {
    action: Action,
    risk_score: f64,
    policies: Vec<Outcome<'a>>,
}

#[derive(Serialize)]
struct Outcome<'a> {
    name: &'a str,
    rule_type: &'a str,
    severity: Severity,
    violated: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    policy_id: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    manifest_id: Option<&'a Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    manifest_name: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    violation_details: Option<&'a Object>,
}

impl<'a> Outcome<'a> {
    fn of(set: &'a PolicySet, policy: &'a PolicyResult) -> Self {
        let provenance = policy.provenance.as_deref();
        Self {
            name: &policy.name,
            rule_type: set.rule_type_of(policy),
            severity: policy.severity,
            violated: policy.violated,
            policy_id: policy.policy_id,
            manifest_id: provenance.map(|provenance| &provenance.manifest_id).filter(|id| !id.is_null()),
            manifest_name: provenance.and_then(|provenance| provenance.manifest_name.as_deref()),
            violation_details: policy.violation_details.as_deref(),
        }
    }
}

impl Decider {
    /// `None` unless a sink shows verdicts.
    pub(super) fn verdict_to_keep(&self, set: &PolicySet, result: &EvalResult) -> Option<Box<RawValue>> {
        let EvalResult { action, risk_score, policies, .. } =
            Some(result).filter(|_| self.settings.keeps_verdicts)?;
        let policies = policies.iter().filter(|policy| !policy.shadow).map(|policy| Outcome::of(set, policy));
        to_raw_value(&Verdict { action: *action, risk_score: *risk_score, policies: policies.collect() }).ok()
    }
}
