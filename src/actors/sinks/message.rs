//! What a sink is given, and what it sends.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

use super::shape;
use crate::actors::scrubber::Scrubber;
use crate::model::{Behavior, Dialect, EvalResult, Object, Time};
use crate::policy::{Classifier, PolicySet};
use crate::store::{StoredStep, TaskKey};

/// What an observer hands over. Nothing in it is redacted yet.
pub(super) enum Message {
    /// Both are JSON text, which is compact and has a known size.
    Incident {
        body: String,
        sensitive_arguments: String,
    },
    Steps {
        agent: String,
        task: String,
        steps: Vec<StoredStep>,
        inventories: Vec<Arc<dyn Classifier>>,
    },
}

/// A finished body, on one line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Payload {
    /// The same at every attempt, so that a receiver can tell a repeat.
    pub id: String,
    pub body: Bytes,
    /// That of the body, which for one from the spool need not be the sink's.
    pub dialect: Dialect,
}

/// The arguments of `step` that have one of these names.
pub(super) fn sensitive_arguments(step: &Behavior, names: &[String]) -> Object {
    let is_named = |key: &str| names.iter().any(|name| name.eq_ignore_ascii_case(key));
    step.input
        .iter()
        .flatten()
        .filter(|(key, _)| is_named(key))
        .map(|(k, v)| (k.clone(), v.clone()))
        .collect()
}

impl Message {
    /// With no step, it is about a registration.
    pub fn incident(
        dialect: Dialect,
        set: &PolicySet,
        agent: &str,
        step: Option<&Behavior>,
        result: &EvalResult,
        now: Time,
    ) -> Self {
        let body = shape::incident(dialect, set, agent, step, result, now);
        let sensitive =
            step.map(|step| sensitive_arguments(step, &Scrubber::sensitive_arguments(set, &step.step_name)));
        let sensitive = Value::Object(sensitive.unwrap_or_default());
        Self::Incident { body: body.to_string(), sensitive_arguments: sensitive.to_string() }
    }

    pub fn steps(set: &PolicySet, key: TaskKey<'_>, steps: &[StoredStep]) -> Self {
        let inventories = set.policies.classifiers.clone();
        Self::Steps { agent: key.agent.into(), task: key.task.into(), steps: steps.to_vec(), inventories }
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Incident { body, sensitive_arguments } => body.len() + sensitive_arguments.len(),
            Self::Steps { agent, task, steps, .. } => {
                agent.len() + task.len() + steps.iter().map(StoredStep::size).sum::<usize>()
            }
        }
    }
}
