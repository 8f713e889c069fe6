//! A step in the compact form in which it is kept.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::TaskKey;
use crate::model::wire::Plain;
use crate::model::{
    Behavior, Dialect, Error, Event, StepType, TextForms, Time, Unreported, Verb, heavy, json,
};

/// Three lines of JSON: a [`Header`]; the [`Parts`]; the output. Durable stores keep
/// these bytes as they are, so a change here is a change of their format.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct StoredStep(Arc<[u8]>);

/// What can be read of a step without parsing its JSON parts.
#[derive(Serialize, Deserialize)]
pub(crate) struct Header<'a> {
    #[serde(rename = "t")]
    pub step_type: StepType,
    #[serde(rename = "v", default, skip_serializing_if = "Option::is_none")]
    verb: Option<Verb>,
    #[serde(rename = "n", borrow)]
    pub step_name: Cow<'a, str>,
    #[serde(rename = "a", default, skip_serializing_if = "Option::is_none")]
    pub action_id: Option<Cow<'a, str>>,
    /// When the service took it. Time windows go by this, never by the caller's timestamp.
    #[serde(with = "chrono::serde::ts_microseconds")]
    pub at: Time,
    /// The caller's timestamp as seconds and nanoseconds, if it gave one.
    #[serde(rename = "ts", default, skip_serializing_if = "Option::is_none")]
    timestamp: Option<(i64, u32)>,
    #[serde(rename = "e", default, skip_serializing_if = "Option::is_none")]
    event: Option<Event>,
    #[serde(rename = "i", default, skip_serializing_if = "std::ops::Not::not")]
    inherit: bool,
    #[serde(rename = "f", default, skip_serializing_if = "TextForms::is_empty")]
    text_forms: TextForms,
    #[serde(rename = "d", default, skip_serializing_if = "Dialect::is_earlier")]
    dialect: Dialect,
    #[serde(rename = "g", default, skip_serializing_if = "Option::is_none")]
    aag_version: Option<Cow<'a, str>>,
    #[serde(rename = "u", default, skip_serializing_if = "Option::is_none")]
    pub unreported: Option<Unreported>,
    #[serde(rename = "j", default, skip_serializing_if = "std::ops::Not::not")]
    has_verdict: bool,
}

impl Header<'_> {
    /// Whether a reader of store format 2 would misread the step.
    #[cfg(feature = "service")]
    pub fn needs_format_3(&self) -> bool {
        !self.dialect.is_earlier() || self.unreported.is_some() || self.has_verdict
    }
}

/// The input, the properties and the meta, and the verdict if one is kept.
#[derive(Deserialize)]
struct Parts<'a>(Plain, Plain, Plain, #[serde(default, borrow)] Option<&'a RawValue>);

fn damaged(error: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("a stored step cannot be read: {error}"))
}

impl StoredStep {
    /// `verdict` is kept for the step log, and no policy sees it.
    pub fn encode(step: &Behavior, verdict: Option<&RawValue>, at: Time) -> Result<Self, Error> {
        let header = Header {
            step_type: step.step_type,
            verb: step.written_verb(),
            step_name: step.step_name.as_str().into(),
            action_id: step.action_id.as_deref().map(Cow::from),
            at,
            timestamp: step.timestamp.map(|time| (time.timestamp(), time.timestamp_subsec_nanos())),
            event: step.event,
            inherit: step.inherit,
            text_forms: step.text_forms,
            dialect: step.dialect,
            aag_version: step.aag_version.as_deref().map(Cow::from),
            unreported: step.unreported,
            has_verdict: verdict.is_some(),
        };
        let mut bytes = Vec::with_capacity(512);
        serde_json::to_writer(&mut bytes, &header).map_err(damaged)?;
        bytes.push(b'\n');
        let Behavior { input, properties, meta, .. } = step;
        match verdict {
            None => serde_json::to_writer(&mut bytes, &(input, properties, meta)),
            Some(verdict) => serde_json::to_writer(&mut bytes, &(input, properties, meta, verdict)),
        }
        .map_err(damaged)?;
        if let Some(output) = &step.output {
            bytes.push(b'\n');
            heavy::run(json::weigh(output), || serde_json::to_writer(&mut bytes, output)).map_err(damaged)?;
        }
        Ok(Self(bytes.into()))
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// What keeping it costs, with the allocator's share and its place in a list.
    pub fn size(&self) -> usize {
        self.0.len() + 48
    }

    /// About what its lists, objects and their members take once they are parsed.
    pub fn structure_bytes(&self) -> usize {
        let (mut total, mut in_text, mut is_escaped) = (0, false, false);
        for byte in self.0.iter() {
            match byte {
                _ if std::mem::take(&mut is_escaped) => {}
                b'\\' => is_escaped = true,
                b'"' => in_text = !in_text,
                b',' | b':' if !in_text => total += 80,
                b'[' | b'{' if !in_text => total += 320,
                _ => {}
            }
        }
        total
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.0.splitn(3, |&byte| byte == b'\n')
    }

    pub fn header(&self) -> Result<Header<'_>, Error> {
        serde_json::from_slice(self.lines().next().unwrap_or_default()).map_err(damaged)
    }

    fn parts(&self) -> Result<Parts<'_>, Error> {
        serde_json::from_slice(self.lines().nth(1).unwrap_or_default()).map_err(damaged)
    }

    /// The verdict that it was encoded with.
    pub fn verdict(&self) -> Result<Option<&RawValue>, Error> {
        Ok(if self.header()?.has_verdict { self.parts()?.3 } else { None })
    }

    /// The step, and when the service took it.
    pub fn decode(&self, key: TaskKey<'_>) -> Result<(Behavior, Time), Error> {
        let header = self.header()?;
        let Parts(input, properties, meta, _) = self.parts()?;
        let [input, properties, meta] = [input, properties, meta].map(Plain::into_object);
        let given = header.timestamp.and_then(|(seconds, nanos)| Time::from_timestamp(seconds, nanos));
        let step = Behavior {
            verb: header.verb,
            input,
            output: self
                .lines()
                .nth(2)
                .map(serde_json::from_slice)
                .transpose()
                .map_err(damaged)?
                .and_then(Plain::into_object),
            properties,
            meta,
            timestamp: given.or(Some(header.at)),
            action_id: header.action_id.map(Cow::into_owned),
            event: header.event,
            inherit: header.inherit,
            text_forms: header.text_forms,
            dialect: header.dialect,
            aag_version: header.aag_version.map(Box::from),
            unreported: header.unreported,
            ..Behavior::new(key.agent, key.task, header.step_type, header.step_name)
        };
        Ok((step, header.at))
    }

    /// As [`Self::decode`], for the step at `index` of a history.
    pub fn numbered(&self, key: TaskKey<'_>, index: usize) -> Result<Behavior, Error> {
        Ok(Behavior { step: u32::try_from(index + 1).ok(), ..self.decode(key)?.0 })
    }

    pub fn without_output(&self) -> Self {
        let length = self.lines().take(2).map(|line| line.len() + 1).sum::<usize>().saturating_sub(1);
        match self.0.get(..length) {
            Some(start) if length < self.0.len() => Self::from_bytes(start),
            _ => self.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_step_comes_back_whole() {
        let step: Behavior = serde_json::from_value(json!({
            "agent_id": "a", "task_id": "t", "step_type": "step.resource", "verb": "GET", "step_name": "re\"ad\n",
            "input": {"id": 9007199254740993_u64, "text": "a\nb"}, "output": {"share": 0.1}, "meta": {},
            "timestamp": "2026-04-23T10:00:00.123456789Z", "action_id": "x", "event": "tool_call",
        }))
        .unwrap();
        let (key, at) = (TaskKey { agent: "a", task: "t" }, Time::from_timestamp(7, 0).unwrap());
        let stored = StoredStep::encode(&step, None, at).unwrap();
        assert_eq!(stored.decode(key).unwrap(), (step.clone(), at));
        assert_eq!(stored.without_output().decode(key).unwrap().0, Behavior { output: None, ..step });
    }
}
