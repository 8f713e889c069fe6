use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Approval, Object, PolicyResults, named};

named! {
    /// The answer to "may this step run?", from mildest to strictest. There will never be a fourth.
    pub enum Action as "action" {
        /// Run the step.
        Allow = "allow",
        /// Run the step; a policy objects.
        Warn = "warn",
        /// Do not run the step.
        Block = "block",
    }
}

named! {
    /// How much a violation weighs.
    #[non_exhaustive]
    pub enum Severity as "severity" {
        /// Weighs 0.25.
        Low = "low",
        /// Weighs 0.5.
        Medium = "medium",
        /// Weighs 0.75.
        High = "high",
        /// Weighs 1.
        Critical = "critical",
    }
}

impl Severity {
    /// Its share of the risk score.
    pub fn weight(self) -> f64 {
        match self {
            Self::Low => 0.25,
            Self::Medium => 0.5,
            Self::High => 0.75,
            Self::Critical => 1.0,
        }
    }
}

/// A decision and its reasons.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EvalResult {
    /// What to do.
    pub action: Action,
    /// From 0 (allow) to 1 (block).
    pub risk_score: f64,
    /// Whether the action is a block.
    pub blocked: bool,
    /// One entry for each policy that applies, in load order.
    pub policies: PolicyResults,
    /// Identifies the policies that decided.
    pub policy_set_version: Arc<str>,
    /// Set when an approval is all that the step lacks, or when one let it pass.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approval: Option<Box<Approval>>,
    /// Set when the step may run only in this changed form.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub obligation: Option<Box<Obligation>>,
}

impl EvalResult {
    pub(crate) fn new(risk_score: f64, policies: PolicyResults, policy_set_version: Arc<str>) -> Self {
        // Anything but a number below 1, NaN included, blocks.
        let (action, risk_score) = match risk_score {
            score if score <= 0.0 => (Action::Allow, 0.0),
            score if score < 1.0 => (Action::Warn, score),
            _ => (Action::Block, 1.0),
        };
        let blocked = action == Action::Block;
        Self { action, risk_score, blocked, policies, policy_set_version, approval: None, obligation: None }
    }

    /// The violated policies that had a part in the action.
    pub fn violations(&self) -> impl Iterator<Item = &PolicyResult> {
        self.policies.iter().filter(|policy| policy.violated && !policy.shadow)
    }

    /// Whether a tool policy asks for the step to be escalated.
    pub(crate) fn escalated(&self) -> bool {
        self.violations().any(|policy| policy.effect.as_deref() == Some("escalate"))
    }
}

/// What one policy said.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PolicyResult {
    /// The policy's `id`, if it has one.
    pub policy_id: Option<i64>,
    /// The policy's name.
    pub name: Arc<str>,
    /// The policy's severity.
    pub severity: Severity,
    /// Whether the policy objects.
    pub violated: bool,
    /// For a violation: its `reason`, the earlier `step` and `step_name` that caused it, and a
    /// compound's `sub_results`.
    pub violation_details: Option<Box<Object>>,
    /// The policy is in shadow mode: it had no part in the action.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
    /// What a tool policy asks for, such as `deny` or `modify_args`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub effect: Option<std::borrow::Cow<'static, str>>,
    #[serde(flatten)]
    pub(crate) provenance: Option<Arc<Provenance>>,
}

/// What the result of a policy in the current dialect says of the policy, besides its name.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Provenance {
    pub rule_type: String,
    /// As the platform gave it.
    #[serde(default)]
    pub manifest_id: Value,
    pub manifest_name: Option<String>,
}

impl PolicyResult {
    /// Why the policy is violated.
    pub fn reason(&self) -> Option<&str> {
        self.violation_details.as_ref()?.get("reason").and_then(Value::as_str)
    }
}

/// The call to make in place of the intended one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Obligation {
    /// The tool to call.
    pub step_name: String,
    /// All of its arguments.
    pub input: Object,
    /// The policy that asks for the change.
    pub policy: String,
}
