//! The JSON of incidents and logged steps, in each dialect.

use chrono::SecondsFormat;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::model::{Behavior, Dialect, EvalResult, Object, PolicyResult, PolicyScope, StepType, Time};
use crate::policy::PolicySet;

/// Properties that repeat a payload, and so are not logged in the current dialect.
const UNLOGGED_PROPERTIES: [&str; 2] = ["tool_input", "proposed_tools"];

fn timestamp(time: Time) -> String {
    time.to_rfc3339_opts(SecondsFormat::AutoSi, false)
}

fn without_nulls<'a>(members: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    members.into_iter().filter(|(_, value)| !value.is_null()).collect()
}

pub(super) fn incident(
    dialect: Dialect,
    set: &PolicySet,
    agent: &str,
    step: Option<&Behavior>,
    result: &EvalResult,
    now: Time,
) -> Value {
    let scope = if step.is_some() { PolicyScope::StepExecution } else { PolicyScope::AgentRegistration };
    let (scope_key, type_key, action_id) = match dialect {
        Dialect::Earlier => ("scope", "step_type", None),
        Dialect::Current => ("enforcement_point", "kind", step.and_then(|step| step.action_id.as_deref())),
    };
    without_nulls([
        ("agent_id", agent.into()),
        (scope_key, json!(scope)),
        ("task_id", json!(step.map(|step| &step.task_id))),
        ("action_id", action_id.into()),
        ("step_name", json!(step.map(|step| &step.step_name))),
        (type_key, json!(step.map(|step| step.step_type))),
        ("action", json!(result.action)),
        ("risk_score", result.risk_score.into()),
        ("violations", result.violations().map(|policy| violation(dialect, set, policy)).collect()),
        ("timestamp", timestamp(now).into()),
        ("escalation", result.escalated().then_some(true).into()),
    ])
}

fn violation(dialect: Dialect, set: &PolicySet, policy: &PolicyResult) -> Value {
    let mut members = vec![
        ("policy_name", json!(policy.name)),
        ("severity", json!(policy.severity)),
        ("details", policy.violation_details.as_deref().cloned().unwrap_or_default().into()),
    ];
    if dialect == Dialect::Current {
        let provenance = policy.provenance.as_deref();
        members.extend([
            ("rule_type", set.rule_type_of(policy).into()),
            ("policy_id", policy.policy_id.into()),
            ("manifest_id", json!(provenance.map(|provenance| &provenance.manifest_id))),
            ("manifest_name", json!(provenance.map(|provenance| &provenance.manifest_name))),
        ]);
    }
    without_nulls(members)
}

pub(super) fn earlier_step(step: Behavior) -> Value {
    Value::from_iter([
        ("step_type", json!(step.step_type)),
        ("verb", json!(step.kind().verb)),
        ("step_name", step.step_name.into()),
        ("properties", step.properties.unwrap_or_default().into()),
        ("meta", step.meta.into()),
        ("input", step.input.into()),
        ("output", step.output.into()),
        ("timestamp", step.timestamp.map(timestamp).into()),
    ])
}

pub(super) fn current_step(mut step: Behavior, verdict: Option<Value>) -> Value {
    let verb = Dialect::Current.verb_of(step.kind());
    if step.step_type.is_task_event() {
        (step.action_id, step.input, step.output) = (None, None, None);
    }
    let (mut properties, mut meta) = (step.properties.unwrap_or_default(), step.meta.unwrap_or_default());
    properties.retain(|key, _| !UNLOGGED_PROPERTIES.contains(&key.as_str()));
    // A step of the earlier dialect is stored with all of its meta, and could bring a verdict of its own.
    meta.retain(|key, _| !key.starts_with("kyvvu."));
    meta.extend(verdict.map(|verdict| ("kyvvu.eval".into(), verdict)));
    let is_start = step.step_type == StepType::TaskStart;
    let parent = is_start.then(|| meta.shift_remove("parent_task_id")).flatten();
    without_nulls([
        ("action_id", step.action_id.into()),
        ("seq", step.step.into()),
        ("kind", json!(step.step_type)),
        ("verb", json!(verb)),
        ("step_name", step.step_name.into()),
        ("properties", properties.into()),
        ("meta", Some(meta).filter(|meta: &Object| !meta.is_empty()).into()),
        ("input", step.input.into()),
        ("output", step.output.into()),
        ("timestamp", step.timestamp.map(|time| time.to_rfc3339_opts(SecondsFormat::Micros, true)).into()),
        ("aag_version", json!(step.aag_version.filter(|_| is_start))),
        ("parent_task_id", parent.into()),
    ])
}

/// The dialect of an incident or a batch of steps. The spool keeps only the body.
pub(super) fn dialect_of(body: &[u8]) -> Dialect {
    #[derive(Deserialize)]
    struct Body {
        enforcement_point: Option<IgnoredAny>,
        #[serde(default)]
        steps: Vec<Step>,
    }
    #[derive(Deserialize)]
    struct Step {
        kind: Option<IgnoredAny>,
    }
    let is_current =
        |body: Body| body.enforcement_point.is_some() || body.steps.iter().any(|step| step.kind.is_some());
    if serde_json::from_slice(body).is_ok_and(is_current) { Dialect::Current } else { Dialect::Earlier }
}
