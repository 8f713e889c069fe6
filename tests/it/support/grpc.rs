//! Stubs generated as a user's would be, and messages built from the JSON that HTTP takes.

use prost_types::value::Kind;
use prost_types::{ListValue, Struct};
use serde_json::Value;

#[allow(clippy::all, clippy::restriction, missing_docs, dead_code)]
pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/stock/pathwarden.v1.rs"));
}

pub fn to_struct(object: &Value) -> Option<Struct> {
    fn convert(value: &Value) -> prost_types::Value {
        let kind = match value {
            Value::Null => Kind::NullValue(0),
            Value::Bool(flag) => Kind::BoolValue(*flag),
            Value::Number(number) => Kind::NumberValue(number.as_f64().unwrap()),
            Value::String(text) => Kind::StringValue(text.clone()),
            Value::Array(items) => Kind::ListValue(ListValue { values: items.iter().map(convert).collect() }),
            Value::Object(_) => Kind::StructValue(to_struct(value).unwrap()),
        };
        prost_types::Value { kind: Some(kind) }
    }
    Some(Struct {
        fields: object.as_object()?.iter().map(|(key, value)| (key.clone(), convert(value))).collect(),
    })
}

/// A step in the form of [`super::step`], with its JSON parts as Structs.
pub fn behavior(step: &Value) -> Option<pb::Behavior> {
    let text = |key: &str| step[key].as_str().unwrap_or_default().to_string();
    let constant = |prefix: &str, key| {
        format!("{prefix}_{}", text(key).trim_start_matches("step.").replace('.', "_").to_uppercase())
    };
    let is_current = step["step_type"].is_null() && !step["kind"].is_null();
    Some(pb::Behavior {
        dialect: if is_current { pb::Dialect::Current } else { pb::Dialect::Unspecified }.into(),
        agent_id: text("agent_id"),
        task_id: text("task_id"),
        step_type: pb::StepType::from_str_name(&constant(
            "STEP_TYPE",
            if is_current { "kind" } else { "step_type" },
        ))
        .unwrap_or_default()
        .into(),
        verb: pb::Verb::from_str_name(&constant("VERB", "verb")).unwrap_or_default().into(),
        event: pb::Event::from_str_name(&constant("EVENT", "event")).unwrap_or_default().into(),
        step_name: text("step_name"),
        action_id: text("action_id"),
        inherit: step["inherit"] == true,
        input: to_struct(&step["input"]),
        output: to_struct(&step["output"]),
        properties: to_struct(&step["properties"]),
        meta: to_struct(&step["meta"]),
        ..Default::default()
    })
}

pub fn evaluate(step: &Value) -> pb::EvaluateRequest {
    pb::EvaluateRequest { intended: behavior(step), ..Default::default() }
}

pub fn record(step: &Value) -> pb::RecordRequest {
    pb::RecordRequest { step: behavior(step), context: None }
}
