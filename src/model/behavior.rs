use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::members::{Members, required};
use super::wire::Plain;
use super::{Dialect, Error, Event, Kind, Object, StepType, Time, Unreported, Verb, json};

/// One thing that an agent is about to do, or has done.
///
/// It reads and writes the JSON of the HTTP API through serde.
///
/// ```
/// use pathwarden::{Behavior, StepType, Verb};
/// use serde_json::json;
///
/// let read = Behavior::new("desk", "t1", StepType::Resource, "read_customer")
///     .with_verb(Verb::Get)
///     .with_property("data", json!({"classification": "pii"}));
/// assert_eq!(serde_json::to_value(&read)?["step_type"], "step.resource");
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Behavior {
    /// Who acts.
    pub agent_id: String,
    /// The task that the step belongs to.
    pub task_id: String,
    /// What kind of step this is.
    pub step_type: StepType,
    /// The tool, model or operation.
    pub step_name: String,
    /// Required where the step type has several.
    pub verb: Option<Verb>,
    /// The arguments, as the model wrote them.
    pub input: Option<Object>,
    /// The result, once the step has run.
    pub output: Option<Object>,
    /// What the harness knows about the step, such as `target.host`.
    pub properties: Option<Object>,
    /// Bookkeeping, such as `parent_task_id`.
    pub meta: Option<Object>,
    /// When it happened. The default is now.
    pub timestamp: Option<Time>,
    /// Its number in the task, from 1. Recording assigns it.
    pub step: Option<u32>,
    /// Ties a hold to its record or release, and makes a retried record harmless.
    pub action_id: Option<String>,
    /// How tool policies see it.
    pub event: Option<Event>,
    /// On a task start: also judge this task with the steps of `meta.parent_task_id` before its own.
    pub inherit: bool,
    pub(crate) text_forms: TextForms,
    pub(crate) dialect: Dialect,
    /// The version of Kyvvu's grammar that a `task.start` names. It is only carried into the step log.
    pub(crate) aag_version: Option<Box<str>>,
    /// Never set by a caller.
    pub(crate) unreported: Option<Unreported>,
}

/// Which JSON parts arrived over gRPC as text, so that they go back the same way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub(crate) struct TextForms(u8);

impl TextForms {
    pub const INPUT: Self = Self(1);
    pub const OUTPUT: Self = Self(2);
    pub const PROPERTIES: Self = Self(4);
    pub const META: Self = Self(8);

    pub fn has(self, part: Self) -> bool {
        self.0 & part.0 != 0
    }

    pub fn add(&mut self, part: Self) {
        self.0 |= part.0;
    }

    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }
}

impl Behavior {
    /// A step with only what every step needs.
    pub fn new(
        agent_id: impl Into<String>,
        task_id: impl Into<String>,
        step_type: StepType,
        step_name: impl Into<String>,
    ) -> Self {
        Self {
            agent_id: agent_id.into(),
            task_id: task_id.into(),
            step_type,
            step_name: step_name.into(),
            verb: Kind::of(step_type, None).verb,
            input: None,
            output: None,
            properties: None,
            meta: None,
            timestamp: None,
            step: None,
            action_id: None,
            event: None,
            inherit: false,
            text_forms: TextForms::default(),
            dialect: Dialect::Earlier,
            aag_version: None,
            unreported: None,
        }
    }

    /// Sets the verb.
    #[must_use]
    pub fn with_verb(mut self, verb: Verb) -> Self {
        self.verb = Some(verb);
        self
    }

    /// Sets one argument.
    #[must_use]
    pub fn with_input(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.input.get_or_insert_default().insert(key.into(), value.into());
        self
    }

    /// Sets one group of properties.
    #[must_use]
    pub fn with_property(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.properties.get_or_insert_default().insert(key.into(), value.into());
        self
    }

    pub(crate) fn kind(&self) -> Kind {
        Kind::of(self.step_type, self.verb)
    }

    /// The verb as the step's own dialect writes it.
    pub(crate) fn written_verb(&self) -> Option<Verb> {
        self.dialect.verb_of(self.kind())
    }

    /// The command of a `step.exec`, if it may stand where a policy of `dialect` does not look.
    pub(crate) fn command_for(&self, dialect: Dialect) -> Option<&Value> {
        let shape = match (dialect, self.dialect) {
            (Dialect::Earlier, Dialect::Current) => Dialect::Current,
            (Dialect::Current, Dialect::Earlier) => Dialect::Earlier,
            // An inventory labels every tool call in the earlier shape.
            (Dialect::Current, _) if self.event == Some(Event::ToolCall) => Dialect::Earlier,
            _ => return None,
        };
        json::descend(
            self.properties.as_ref().filter(|_| self.step_type == StepType::Exec)?,
            shape.command_path(),
        )
    }

    /// Drops the keys of `meta` that only the step log may write.
    pub(crate) fn drop_reserved_meta(&mut self) {
        if let Some(meta) = self.meta.as_mut().filter(|_| self.dialect == Dialect::Current) {
            meta.retain(|key, _| !key.starts_with("kyvvu."));
        }
    }

    /// How tool policies see this step; `None` if they ignore it.
    pub(crate) fn tool_event(&self) -> Option<Event> {
        use StepType::{Credential, Exec, Resource, Unknown};
        self.event
            .or(matches!(self.step_type, Resource | Exec | Credential | Unknown).then_some(Event::ToolCall))
    }

    pub(crate) fn parts(&self) -> [(&'static str, Option<&Object>); 4] {
        [
            ("input", self.input.as_ref()),
            ("output", self.output.as_ref()),
            ("properties", self.properties.as_ref()),
            ("meta", self.meta.as_ref()),
        ]
    }

    /// Whether `other` can be a retry of this step. Its time, output and meta may differ.
    pub(crate) fn same_call(&self, other: &Self) -> bool {
        let same = |a: &Option<Object>, b: &Option<Object>| match (a, b) {
            (Some(a), Some(b)) => json::objects_equal(a, b),
            _ => a.iter().chain(b).all(Object::is_empty),
        };
        self.kind() == other.kind()
            && self.step_name == other.step_name
            && same(&self.input, &other.input)
            && same(&self.properties, &other.properties)
    }

    pub(crate) fn read(mut members: Members) -> Result<Self, Error> {
        let agent_id = members.required_text("agent_id")?;
        let task_id = members.required_text("task_id")?;
        let (dialect, step_type) = match members.word::<StepType>("step_type")? {
            Some(step_type) => (Dialect::Earlier, step_type),
            None => (Dialect::Current, members.word("kind")?.ok_or_else(|| required("step_type"))?),
        };
        let mut aag_version = None;
        match dialect {
            Dialect::Earlier => {
                members.text("scope")?.map_or(Ok(()), |scope| step_type.check_scope(&scope))?
            }
            Dialect::Current => aag_version = members.text("aag_version")?.map(Box::from),
        }
        let verb = members.word("verb")?;
        dialect.check_verb(step_type, verb)?;
        let number = members.take(if dialect.is_earlier() { "step" } else { "seq" });
        let mut step = Self {
            dialect,
            aag_version,
            verb: dialect.derived_verb(step_type, verb),
            input: members.object("input")?,
            output: members.take("output").map(output_object),
            properties: members.object("properties")?,
            meta: members.object("meta")?,
            timestamp: members.time("timestamp")?,
            step: number.and_then(|number| number.as_u64()?.try_into().ok()),
            action_id: members.text("action_id")?.filter(|id| !id.is_empty()),
            event: members.word("event")?,
            inherit: members.flag("inherit")?,
            ..Self::new(agent_id, task_id, step_type, members.required_text("step_name")?)
        };
        step.drop_reserved_meta();
        Ok(step)
    }
}

/// The step has run, so its output is taken whatever its shape.
pub(crate) fn output_object(output: Value) -> Object {
    match output {
        Value::Object(members) => members,
        other => Object::from_iter([("result".into(), other)]),
    }
}

impl<'de> Deserialize<'de> for Behavior {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Members::of(Plain::deserialize(deserializer)?.0, "the value")
            .and_then(Self::read)
            .map_err(serde::de::Error::custom)
    }
}

impl Serialize for Behavior {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        fn optional<M: SerializeMap>(
            map: &mut M,
            key: &str,
            value: Option<impl Serialize>,
        ) -> Result<(), M::Error> {
            value.map_or(Ok(()), |value| map.serialize_entry(key, &value))
        }
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("agent_id", &self.agent_id)?;
        map.serialize_entry("task_id", &self.task_id)?;
        if self.dialect.is_earlier() {
            optional(&mut map, "step", self.step)?;
            map.serialize_entry("scope", self.step_type.scope())?;
            map.serialize_entry("step_type", &self.step_type)?;
        } else {
            optional(&mut map, "seq", self.step)?;
            map.serialize_entry("kind", &self.step_type)?;
            optional(&mut map, "aag_version", self.aag_version.as_ref())?;
        }
        optional(&mut map, "verb", self.written_verb())?;
        map.serialize_entry("step_name", &self.step_name)?;
        for (name, part) in self.parts() {
            optional(&mut map, name, part)?;
        }
        optional(&mut map, "timestamp", self.timestamp)?;
        optional(&mut map, "action_id", self.action_id.as_ref())?;
        optional(&mut map, "event", self.event)?;
        optional(&mut map, "inherit", self.inherit.then_some(true))?;
        map.end()
    }
}
