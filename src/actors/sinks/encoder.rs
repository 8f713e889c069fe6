//! Redacts a message, and makes the bodies that are sent.

use std::sync::Arc;

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::message::{Message, Payload, sensitive_arguments};
use super::shape;
use crate::actors::scrubber::Scrubber;
use crate::model::{Behavior, Dialect, Object, StepType, named};
use crate::policy::Classifier;
use crate::privacy::Part;
use crate::store::{StoredStep, TaskKey};

/// The most steps in one body of the current dialect.
const BATCH_STEPS: usize = 1_000;

named! {
    /// How much of a step's input and output is logged.
    pub(crate) enum Payloads as "payload mode" {
        Full = "full",
        MetadataOnly = "metadata_only",
    }
}

pub(super) struct Encoder {
    pub scrubber: Arc<Scrubber>,
    pub payloads: Payloads,
    pub dialect: Dialect,
}

/// The objects under `key` in the items of the list `list` of `holder`.
fn objects_in<'a>(holder: &'a mut Value, list: &str, key: &str) -> Vec<&'a mut Object> {
    let items = holder.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten();
    items.filter_map(|item| item.get_mut(key)?.as_object_mut()).collect()
}

impl Encoder {
    pub async fn encode(&self, message: Message) -> anyhow::Result<Vec<Payload>> {
        let bodies = match message {
            Message::Incident { body, sensitive_arguments } => {
                vec![self.incident(&body, &sensitive_arguments)?]
            }
            Message::Steps { agent, task, steps, inventories } => {
                self.batches(TaskKey { agent: &agent, task: &task }, &steps, &inventories).await?
            }
        };
        let payload = |body: String| Payload {
            id: uuid::Uuid::new_v4().to_string(),
            body: body.into(),
            dialect: self.dialect,
        };
        Ok(bodies.into_iter().map(payload).collect())
    }

    fn incident(&self, body: &str, sensitive: &str) -> serde_json::Result<String> {
        let (mut body, arguments): (Value, Object) =
            (serde_json::from_str(body)?, serde_json::from_str(sensitive)?);
        for details in objects_in(&mut body, "violations", "details") {
            self.redact_details(details, &arguments);
        }
        Ok(body.to_string())
    }

    /// A reason can quote an argument, as that of a refused host does. So the details are redacted
    /// as a part of a step with the same sensitive arguments would be.
    fn redact_details(&self, details: &mut Object, sensitive: &Object) {
        let names: Vec<_> = sensitive.keys().map(String::as_str).collect();
        let mut step = Behavior::new("", "", StepType::Unknown, "");
        (step.input, step.meta) = (Some(sensitive.clone()), Some(std::mem::take(details)));
        self.scrubber.redactor.redact_step(&mut step, &names);
        *details = step.meta.unwrap_or_default();
    }

    /// One step is decoded at a time: a long task would take many times its size as a tree.
    async fn batches(
        &self,
        key: TaskKey<'_>,
        steps: &[StoredStep],
        inventories: &[Arc<dyn Classifier>],
    ) -> anyhow::Result<Vec<String>> {
        let most = if self.dialect.is_earlier() { usize::MAX } else { BATCH_STEPS };
        let mut bodies = Vec::new();
        for batch in steps.chunks(most) {
            let mut body =
                format!(r#"{{"agent_id":{},"task_id":{},"steps":["#, json!(key.agent), json!(key.task));
            for (place, stored) in batch.iter().enumerate() {
                let step = stored.numbered(key, bodies.len() * most + place)?;
                let sensitive: Vec<_> = inventories
                    .iter()
                    .flat_map(|one| one.sensitive_arguments(&step.step_name))
                    .cloned()
                    .collect();
                let shown = if self.dialect.is_earlier() {
                    shape::earlier_step(self.step(step, &sensitive).await)
                } else {
                    let verdict = self.verdict(stored.verdict()?, &step, &sensitive).await?;
                    shape::current_step(self.step(step, &sensitive).await, verdict)
                };
                body.extend((place > 0).then_some(','));
                body.push_str(&shown.to_string());
                // Decisions share this thread.
                tokio::task::yield_now().await;
            }
            bodies.push(body + "]}");
        }
        Ok(bodies)
    }

    /// Only the details are redacted: the rest is the operator's, and has keys that an argument may share.
    async fn verdict(
        &self,
        stored: Option<&RawValue>,
        step: &Behavior,
        sensitive: &[String],
    ) -> serde_json::Result<Option<Value>> {
        let Some(stored) = stored else { return Ok(None) };
        let mut verdict = serde_json::from_str(stored.get())?;
        let arguments = sensitive_arguments(step, sensitive);
        for details in objects_in(&mut verdict, "policies", "violation_details") {
            self.redact_details(details, &arguments);
            *details = self.scrubber.object(std::mem::take(details), Part::Other).await;
        }
        Ok(Some(verdict))
    }

    /// `step` as it may be logged.
    async fn step(&self, mut step: Behavior, sensitive: &[String]) -> Behavior {
        if self.payloads == Payloads::Full {
            return self.scrubber.step(step, sensitive).await;
        }
        // An analyzer need not see what will not be logged. But the properties may repeat a
        // sensitive argument, and that can be found only while the argument is there.
        let names: Vec<_> = sensitive.iter().map(String::as_str).collect();
        self.scrubber.redactor.redact_step(&mut step, &names);
        let keeps_decision = self.dialect == Dialect::Current && step.step_type == StepType::Gate;
        let is_kept = |key: &str, value: &Value| keeps_decision && key == "decision" && value.is_string();
        step.input.iter_mut().flat_map(Object::values_mut).for_each(|value| *value = Value::Null);
        for (_, value) in step.output.iter_mut().flatten().filter(|(key, value)| !is_kept(key, value)) {
            *value = Value::Null;
        }
        let mut step = self.scrubber.step(step, sensitive).await;
        let decision = step.output.as_ref().and_then(|output| output.get("decision"));
        let decision = decision.filter(|decision| is_kept("decision", decision)).cloned();
        step.input = step.input.map(|input| outline(&input, None));
        step.output = step.output.map(|output| outline(&output, decision));
        step
    }
}

/// What `metadata_only` shows of a payload: its keys, and a gate's `decision`.
fn outline(payload: &Object, decision: Option<Value>) -> Object {
    let mut shown = Object::from_iter([
        ("redacted".into(), true.into()),
        ("keys".into(), payload.keys().map(String::as_str).collect()),
        ("length".into(), payload.len().into()),
    ]);
    shown.extend(decision.map(|decision| ("decision".into(), decision)));
    shown
}
