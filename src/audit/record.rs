//! What a line says. The names of its members are a stored format: add, and never change.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Fingerprint;
use super::chain::VERSION;
use crate::model::{
    Action, ApprovalState, Behavior, EvalContext, EvalResult, Event, Named, Object, Obligation, PolicyResult,
    Severity, Time, Unreported, named,
};

named! {
    #[derive(Default)]
    pub(crate) enum Kind as "event" {
        /// Kvlar's lines name no event, and are all decisions.
        #[default]
        Decision = "decision",
        Step = "step",
        Release = "release",
        Incomplete = "incomplete",
        TaskEnd = "task_end",
        Approval = "approval",
        Policies = "policies",
        Refused = "refused",
        Start = "start",
        Stop = "stop",
        Rotated = "rotated",
        Recovered = "recovered",
        Gap = "gap",
        OutcomeUnknown = "outcome_unknown",
    }
}

impl Kind {
    /// What counts and exports call a line, so that a step that never ran is not taken for one that did.
    pub fn label(self, unreported: Option<Unreported>) -> &'static str {
        match unreported {
            Some(Unreported::Blocked) => "step_blocked",
            Some(Unreported::Abandoned) => "step_abandoned",
            None => self.name(),
        }
    }
}

named! {
    /// Kvlar's three words, and one for a warning.
    pub(crate) enum Outcome as "outcome" {
        Allowed = "allowed",
        Warned = "warned",
        PendingApproval = "pending_approval",
        Denied = "denied",
    }
}

impl Outcome {
    pub fn of(result: &EvalResult) -> Self {
        match result.action {
            Action::Allow => Self::Allowed,
            Action::Warn => Self::Warned,
            Action::Block if result.approval.as_ref().is_some_and(|a| a.state == ApprovalState::Pending) => {
                Self::PendingApproval
            }
            Action::Block => Self::Denied,
        }
    }

    pub fn blocks(self) -> bool {
        matches!(self, Self::Denied | Self::PendingApproval)
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Allowed => "Allowed",
            Self::Warned => "Warned",
            Self::PendingApproval => "Pending Approval",
            Self::Denied => "Denied",
        }
    }
}

named! {
    /// What the caller asked to become of a step that is not blocked.
    pub(crate) enum Admitted as "admission" {
        Hold = "hold",
        Record = "record",
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Declares a struct whose fields after the `;` are left out of a line while they are empty.
macro_rules! sparse {
    ($(#[$meta:meta])* struct $name:ident {
        $($(#[$first_meta:meta])* $first:ident: $first_type:ty),*;
        $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        pub(crate) struct $name {
            $($(#[$first_meta])* pub $first: $first_type,)*
            $($(#[$field_meta])* #[serde(default, skip_serializing_if = "is_default")] pub $field: $type,)*
        }
    };
}

sparse! {
    /// What queries read of a line, which is also all that a line of Kvlar's has.
    #[derive(Default)]
    struct Summary {
        #[serde(default)]
        event: Kind,
        timestamp: Time;
        /// These two come from the envelope.
        v: Option<u64>,
        seq: Option<u64>,
        /// Kvlar's own.
        id: Option<String>,
        agent_id: Option<String>,
        task_id: Option<String>,
        /// The step's type and verb.
        action_type: Option<String>,
        /// The step's name.
        resource: Option<String>,
        action_id: Option<String>,
        /// A recorded step's number, or the one that a judged step would get.
        step_number: Option<u64>,
        /// A Record that was a retry.
        repeated: bool,
        /// Set for a step that the service itself recorded, and no caller reported as run.
        unreported: Option<Unreported>,
        outcome: Option<Outcome>,
        /// The policy with the most say in the outcome.
        matched_rule: Option<String>,
        reason: Option<String>,
        policies: Vec<Fired>,
        policy_set_version: Option<String>,
        /// How many events the line stands for, where they have no line of their own.
        count: Option<u64>,
        trace_id: Option<String>,
        caller: Option<String>,
    }
}

impl Summary {
    pub fn read(line: &[u8]) -> Result<Self, String> {
        let summary: Self = parse(line)?;
        match summary.v {
            Some(version) if version != VERSION => Err(newer(version)),
            _ if summary.event == Kind::Decision && summary.outcome.is_none() => {
                Err("this is not an audit record: it has no `outcome`".into())
            }
            _ => Ok(summary),
        }
    }
}

pub(super) fn newer(version: u64) -> String {
    format!("this line has format version {version}, and this Pathwarden reads version {VERSION}")
}

fn parse<'a, T: Deserialize<'a>>(line: &'a [u8]) -> Result<T, String> {
    let text = str::from_utf8(line).map_err(|_| "this line is not UTF-8 text")?;
    serde_json::from_str(text).map_err(|error| {
        format!("this is not an audit record: {}", error.to_string().replace("line 1 column", "column"))
    })
}

sparse! {
    /// A policy that was violated, or a tool rule that matched.
    struct Fired {
        name: String,
        severity: Severity,
        violated: bool;
        policy_id: Option<i64>,
        shadow: bool,
        effect: Option<String>,
        reason: Option<String>,
        /// The earlier step that caused it: its number, or its action id while it is in flight.
        step: Option<u64>,
        in_flight: Option<String>,
        step_name: Option<String>,
        /// Set when that step is a parent task's.
        task_id: Option<String>,
    }
}

impl Fired {
    pub fn all(result: &EvalResult) -> Vec<Self> {
        result
            .policies
            .iter()
            .filter(|policy| policy.violated || policy.effect.is_some())
            .map(Self::of)
            .collect()
    }

    pub fn of(policy: &PolicyResult) -> Self {
        let detail = |key| policy.violation_details.as_ref()?.get(key);
        let text = |key| detail(key).and_then(Value::as_str).map(String::from);
        Self {
            name: policy.name.to_string(),
            severity: policy.severity,
            violated: policy.violated,
            policy_id: policy.policy_id,
            shadow: policy.shadow,
            effect: policy.effect.as_deref().map(String::from),
            reason: text("reason"),
            step: detail("step").and_then(Value::as_u64),
            in_flight: text("in_flight"),
            step_name: text("step_name"),
            task_id: text("task_id"),
        }
    }
}

sparse! {
    /// The rest of a line. With it, a backtest can make the call again.
    #[derive(Default)]
    struct Detail {
        ;
        front: Option<String>,
        method: Option<String>,
        action: Option<Action>,
        risk_score: Option<f64>,
        admission: Option<Admitted>,
        accepts_obligations: bool,
        /// The step was blocked for its agent's registration, and no other policy was asked.
        barred: bool,
        /// How many steps the task had in flight.
        steps_in_flight: u64,
        step: Option<Behavior>,
        sent: Option<Sent>,
        /// Beside `sent`: the source of each label. It is text, so that a later release can add sources.
        labels: BTreeMap<String, String>,
        agent_data: Option<Object>,
        context: EvalContext,
        obligation: Option<Obligation>,
        approval: Option<ApprovalNote>,
        /// How many steps a task had at its end.
        steps: Option<u64>,
        /// The task was ended as abandoned.
        swept: bool,
        /// The code that a call was refused with.
        error: Option<String>,
        scoring: Option<Scoring>,
        policy_set: Option<Fingerprint>,
    }
}

impl Detail {
    pub fn read(line: &[u8]) -> Result<Self, String> {
        parse(line)
    }
}

sparse! {
    /// Present where the inventory classified a step: what the caller's `step.unknown` had instead.
    struct Sent {
        ;
        properties: Option<Object>,
        event: Option<Event>,
    }
}

sparse! {
    /// The call's arguments are in the decision that has this id.
    struct ApprovalNote {
        id: String,
        state: ApprovalState,
        expires_at: Time;
        resolved_by: Option<String>,
    }
}

sparse! {
    /// How violations became a score, and what was blocked whatever the score.
    struct Scoring {
        aggregator: String;
        weights: Vec<(i64, f64)>,
        blocks_unlabelled: bool,
    }
}

/// One line, without its envelope.
#[derive(Debug, Serialize)]
pub(crate) struct Record {
    #[serde(flatten)]
    pub summary: Summary,
    #[serde(flatten)]
    pub detail: Detail,
}

impl Record {
    pub fn new(event: Kind, timestamp: Time) -> Self {
        Self { summary: Summary { event, timestamp, ..Summary::default() }, detail: Detail::default() }
    }

    /// A line of the log's own.
    pub fn note(event: Kind, reason: Option<String>, count: Option<u64>) -> Self {
        let mut record = Self::new(event, chrono::Utc::now());
        (record.summary.reason, record.summary.count) = (reason, count);
        record
    }
}
