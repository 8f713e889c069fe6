//! The bodies that the sinks send.

use std::sync::Arc;

use bytes::Bytes;
use chrono::SecondsFormat;
use serde_json::{Value, json};

use crate::actors::scrubber::Scrubber;
use crate::model::{Behavior, Error, EvalResult, Object, PolicyScope, StepType, Time, named};
use crate::policy::{Classifier, PolicySet};
use crate::store::{StoredStep, TaskKey};

named! {
    /// How much of a step's input and output is logged.
    pub(crate) enum Payloads as "payload mode" {
        Full = "full",
        MetadataOnly = "metadata_only",
    }
}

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
}

fn timestamp(time: Time) -> String {
    time.to_rfc3339_opts(SecondsFormat::AutoSi, false)
}

impl Message {
    /// With no step, it is about a registration.
    pub fn incident(
        set: &PolicySet,
        agent: &str,
        step: Option<&Behavior>,
        result: &EvalResult,
        now: Time,
    ) -> Self {
        let violations = result.violations().map(|policy| {
            let details = policy.violation_details.as_deref().cloned().unwrap_or_default();
            json!({"policy_name": policy.name, "severity": policy.severity, "details": details})
        });
        let scope = if step.is_some() { PolicyScope::StepExecution } else { PolicyScope::AgentRegistration };
        let members = [
            ("agent_id", Some(agent.into())),
            ("scope", Some(json!(scope))),
            ("task_id", step.map(|step| json!(step.task_id))),
            ("step_name", step.map(|step| json!(step.step_name))),
            ("step_type", step.map(|step| json!(step.step_type))),
            ("action", Some(json!(result.action))),
            ("risk_score", Some(result.risk_score.into())),
            ("violations", Some(violations.collect())),
            ("timestamp", Some(timestamp(now).into())),
            ("escalation", result.escalated().then_some(Value::Bool(true))),
        ];
        let body: Value = members.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        let sensitive = step.into_iter().flat_map(|step| {
            let is_sensitive =
                |key| set.sensitive_arguments(&step.step_name).any(|name| name.eq_ignore_ascii_case(key));
            step.input.iter().flatten().filter(move |(key, _)| is_sensitive(key))
        });
        let sensitive: Value = sensitive.map(|(key, value)| (key, value.clone())).collect();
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

#[derive(Clone)]
pub(crate) struct Encoder {
    pub scrubber: Arc<Scrubber>,
    pub payloads: Payloads,
}

impl Encoder {
    pub(super) async fn encode(&self, message: Message) -> anyhow::Result<Payload> {
        let body = match message {
            Message::Incident { body, sensitive_arguments } => self.incident(&body, &sensitive_arguments)?,
            Message::Steps { agent, task, steps, inventories } => {
                self.steps(TaskKey { agent: &agent, task: &task }, steps, &inventories).await?
            }
        };
        Ok(Payload { id: uuid::Uuid::new_v4().to_string(), body: body.into() })
    }

    /// A reason can quote an argument, as that of a refused host does. So the details are redacted
    /// as a part of a step with the same sensitive arguments would be.
    fn incident(&self, body: &str, sensitive: &str) -> serde_json::Result<String> {
        let (mut body, arguments): (Value, Object) =
            (serde_json::from_str(body)?, serde_json::from_str(sensitive)?);
        let names: Vec<_> = arguments.keys().map(String::as_str).collect();
        let violations = body.get_mut("violations").and_then(Value::as_array_mut).into_iter().flatten();
        for details in violations.filter_map(|violation| violation.get_mut("details")?.as_object_mut()) {
            let mut step = Behavior::new("", "", StepType::Unknown, "");
            (step.input, step.meta) = (Some(arguments.clone()), Some(std::mem::take(details)));
            self.scrubber.redactor.redact_step(&mut step, &names);
            *details = step.meta.unwrap_or_default();
        }
        Ok(body.to_string())
    }

    /// One step is decoded at a time: a long task would take many times its size as a tree.
    async fn steps(
        &self,
        key: TaskKey<'_>,
        steps: Vec<StoredStep>,
        inventories: &[Arc<dyn Classifier>],
    ) -> Result<String, Error> {
        let mut body =
            format!(r#"{{"agent_id":{},"task_id":{},"steps":["#, json!(key.agent), json!(key.task));
        for (place, stored) in steps.into_iter().enumerate() {
            let (step, _) = stored.decode(key)?;
            let sensitive: Vec<_> = inventories
                .iter()
                .flat_map(|one| one.sensitive_arguments(&step.step_name))
                .cloned()
                .collect();
            body.extend((place > 0).then_some(','));
            body.push_str(&self.step(step, &sensitive).await.to_string());
            // Decisions share this thread.
            tokio::task::yield_now().await;
        }
        Ok(body + "]}")
    }

    async fn step(&self, mut step: Behavior, sensitive: &[String]) -> Value {
        let is_full = self.payloads == Payloads::Full;
        if !is_full {
            // An analyzer need not see what will not be logged. But the properties may repeat a
            // sensitive argument, and that can be found only while the argument is there.
            let names: Vec<_> = sensitive.iter().map(String::as_str).collect();
            self.scrubber.redactor.redact_step(&mut step, &names);
            let payloads = step.input.iter_mut().chain(&mut step.output);
            payloads.flat_map(Object::values_mut).for_each(|value| *value = Value::Null);
        }
        let step = self.scrubber.step(step, sensitive).await;
        let shown = |payload: Option<Object>| match payload {
            Some(payload) if !is_full => {
                json!({"redacted": true, "keys": payload.keys().collect::<Vec<_>>(), "length": payload.len()})
            }
            payload => payload.into(),
        };
        Value::from_iter([
            ("step_type", json!(step.step_type)),
            ("verb", json!(step.verb)),
            ("step_name", step.step_name.into()),
            ("properties", step.properties.unwrap_or_default().into()),
            ("meta", step.meta.into()),
            ("input", shown(step.input)),
            ("output", shown(step.output)),
            ("timestamp", step.timestamp.map(timestamp).into()),
        ])
    }
}
