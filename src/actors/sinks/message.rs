//! The bodies that the sinks send.

use std::sync::Arc;

use bytes::Bytes;
use chrono::SecondsFormat;
use serde_json::{Value, json};

use crate::actors::scrubber::Scrubber;
use crate::model::{Behavior, Error, EvalResult, Object, PolicyScope, Time, named};
use crate::policy::{Classifier, PolicySet};
use crate::privacy::Part;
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
    /// JSON text, which is compact and has a known size.
    Incident(String),
    Steps {
        agent: String,
        task: String,
        steps: Vec<StoredStep>,
        inventories: Vec<Arc<dyn Classifier>>,
    },
}

/// A finished body, on one line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Parcel {
    /// The same at every attempt, so that a receiver can tell a repeat.
    pub id: String,
    pub body: Bytes,
}

fn timestamp(time: Time) -> String {
    time.to_rfc3339_opts(SecondsFormat::AutoSi, false)
}

impl Message {
    /// With no step, it is about a registration.
    pub fn incident(agent: &str, step: Option<&Behavior>, result: &EvalResult, now: Time) -> Self {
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
        Self::Incident(body.to_string())
    }

    pub fn steps(set: &PolicySet, key: TaskKey<'_>, steps: &[StoredStep]) -> Self {
        let inventories = set.policies.classifiers.clone();
        Self::Steps { agent: key.agent.into(), task: key.task.into(), steps: steps.to_vec(), inventories }
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Incident(text) => text.len(),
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
    pub(super) async fn encode(&self, message: Message) -> anyhow::Result<Parcel> {
        let body = match message {
            Message::Incident(text) => self.incident(&text)?,
            Message::Steps { agent, task, steps, inventories } => {
                self.steps(TaskKey { agent: &agent, task: &task }, steps, &inventories).await?
            }
        };
        Ok(Parcel { id: uuid::Uuid::new_v4().to_string(), body: body.into() })
    }

    /// A reason can quote the step, as a refused host or a tool policy's message does.
    fn incident(&self, text: &str) -> serde_json::Result<String> {
        let mut body: Value = serde_json::from_str(text)?;
        let violations = body.get_mut("violations").and_then(Value::as_array_mut).into_iter().flatten();
        for details in violations.filter_map(|violation| violation.get_mut("details")?.as_object_mut()) {
            *details = self.scrubber.redactor.redact(details, Part::Other, &[]).into_owned();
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
            // What will not be logged need not be searched, or shown to an analyzer.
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
