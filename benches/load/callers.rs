//! Requests built from JSON, and the connections that send them.

use prost_types::value::Kind;
use prost_types::{ListValue, Struct};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tonic::transport::Channel;

use crate::pb::decision_service_client::DecisionServiceClient;
use crate::{Fallible, pb};

pub type Grpc = DecisionServiceClient<Channel>;

pub async fn grpc(port: u16) -> Fallible<Grpc> {
    Ok(Grpc::connect(format!("http://127.0.0.1:{port}")).await?)
}

fn to_struct(object: Option<&Value>) -> Option<Struct> {
    fn convert(value: &Value) -> prost_types::Value {
        let kind = match value {
            Value::Null => Some(Kind::NullValue(0)),
            Value::Bool(flag) => Some(Kind::BoolValue(*flag)),
            Value::Number(number) => number.as_f64().map(Kind::NumberValue),
            Value::String(text) => Some(Kind::StringValue(text.clone())),
            Value::Array(items) => {
                Some(Kind::ListValue(ListValue { values: items.iter().map(convert).collect() }))
            }
            Value::Object(_) => to_struct(Some(value)).map(Kind::StructValue),
        };
        prost_types::Value { kind }
    }
    Some(Struct {
        fields: object?.as_object()?.iter().map(|(key, value)| (key.clone(), convert(value))).collect(),
    })
}

fn text(object: &Value, key: &str) -> String {
    object.get(key).and_then(Value::as_str).unwrap_or_default().into()
}

/// With its JSON parts as Structs, which is the slower form.
pub fn behavior(step: &Value, task: &str) -> Option<pb::Behavior> {
    let step_type =
        format!("STEP_TYPE_{}", text(step, "step_type").trim_start_matches("step.").to_uppercase());
    Some(pb::Behavior {
        agent_id: text(step, "agent_id"),
        task_id: task.into(),
        step_type: pb::StepType::from_str_name(&step_type)?.into(),
        verb: pb::Verb::from_str_name(&format!("VERB_{}", text(step, "verb"))).unwrap_or_default().into(),
        step_name: text(step, "step_name"),
        input: to_struct(step.get("input")),
        output: to_struct(step.get("output")),
        properties: to_struct(step.get("properties")),
        ..Default::default()
    })
}

pub fn context(context: &Value) -> Option<pb::EvalContext> {
    Some(pb::EvalContext {
        agent_id: text(context, "agent_id"),
        risk_classification: text(context, "risk_classification"),
        agent_allowed_tools: serde_json::from_value(context.get("agent_allowed_tools")?.clone()).ok()?,
        ..Default::default()
    })
}

/// One HTTP/1.1 connection, with as little work on this side as can be.
pub struct Http {
    stream: BufReader<TcpStream>,
    line: String,
    body: Vec<u8>,
}

impl Http {
    pub async fn connect(port: u16) -> Fallible<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::new(stream), line: String::new(), body: Vec::new() })
    }

    pub fn request(route: &str, body: &Value) -> Vec<u8> {
        let body = body.to_string();
        let head = "host: 127.0.0.1\r\ncontent-type: application/json";
        format!("POST {route} HTTP/1.1\r\n{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).into()
    }

    /// The body of a 200.
    pub async fn send(&mut self, request: &[u8]) -> Fallible<&str> {
        self.stream.write_all(request).await?;
        let (mut length, mut is_ok) = (0, false);
        loop {
            self.line.clear();
            if self.stream.read_line(&mut self.line).await? <= 2 {
                break;
            }
            is_ok |= self.line.starts_with("HTTP/1.1 200");
            length =
                self.line.strip_prefix("content-length:").map_or(Ok(length), |value| value.trim().parse())?;
        }
        self.body.resize(length, 0);
        self.stream.read_exact(&mut self.body).await?;
        let body = str::from_utf8(&self.body)?;
        if is_ok { Ok(body) } else { Err(format!("refused: {body}").into()) }
    }
}
