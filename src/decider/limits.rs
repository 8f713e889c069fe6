//! The checks that every request passes before it can change anything.

use crate::model::json::{self, excerpt};
use crate::model::members::Members;
use crate::model::wire::{self, Unparsed};
use crate::model::{Behavior, Error, EvalContext, Object, heavy};
use crate::store::TaskKey;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub request_bytes: usize,
    pub json_depth: usize,
    pub id_bytes: usize,
    pub task_steps: usize,
    pub task_in_flight: usize,
    pub memory_bytes: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        request_bytes: 4 << 20,
        json_depth: 64,
        id_bytes: 256,
        task_steps: 100_000,
        task_in_flight: 1_000,
        memory_bytes: 1 << 30,
    };

    /// How much of a Record that is too large is still read, to find the task that it names.
    pub fn readable_bytes(&self) -> usize {
        self.request_bytes.saturating_mul(4)
    }

    pub fn request_too_large(&self) -> Error {
        Error::too_large(
            "request",
            format!("is past the limit of {} bytes (--max-request-bytes)", self.request_bytes),
        )
    }

    pub fn too_deep(&self, field: &str) -> Error {
        Error::too_large(
            field,
            format!("nests past the limit of {} levels (--max-json-depth)", self.json_depth),
        )
    }

    /// Parses JSON text that must be an object. `field` names the text in error messages.
    pub fn parse_object(&self, field: &str, text: &[u8]) -> Result<Members, Error> {
        Members::of(self.parse(field, text)?, field)
    }

    pub fn parse(&self, field: &str, text: &[u8]) -> Result<serde_json::Value, Error> {
        match heavy::run(text.len(), || wire::parse(text)) {
            Ok(value) => Ok(value),
            Err(Unparsed::TooDeep) => Err(self.too_deep(field)),
            Err(Unparsed::Malformed(error)) => {
                Err(Error::invalid(field, format!("is not valid JSON: {error}")))
            }
        }
    }

    #[inline]
    pub(super) fn check_id(&self, field: &str, id: &str) -> Result<(), Error> {
        if is_blank(id) || id.len() > self.id_bytes { Err(self.bad_id(field, id)) } else { Ok(()) }
    }

    fn bad_id(&self, field: &str, id: &str) -> Error {
        if is_blank(id) {
            return Error::invalid(field, "must not be empty");
        }
        Error::too_large(field, format!("is past the limit of {} bytes (--max-id-bytes)", self.id_bytes))
    }

    pub(super) fn check_key(&self, key: TaskKey<'_>) -> Result<(), Error> {
        self.check_id("agent_id", key.agent)?;
        self.check_id("task_id", key.task)
    }

    #[inline]
    pub(super) fn check_depth(&self, field: &str, object: Option<&Object>) -> Result<(), Error> {
        match object {
            Some(object) if json::deeper_than(object, self.json_depth) => Err(self.too_deep(field)),
            _ => Ok(()),
        }
    }

    pub(super) fn check_context(&self, context: &EvalContext) -> Result<(), Error> {
        self.check_depth("context.user_settings", context.user_settings.as_ref())?;
        self.check_depth("context.metadata", context.metadata.as_ref())
    }

    /// `name` is the step's field in the request.
    pub fn check_step(&self, name: &str, step: &Behavior, context: &EvalContext) -> Result<(), Error> {
        self.check_own_fields(step).map_err(|error| error.within(name))?;
        check_agrees((name, "agent_id"), context.agent_id.as_deref(), &step.agent_id).map_err(|error| {
            if step.dialect.is_earlier() { error } else { Error::Conflict(error.to_string()) }
        })?;
        check_agrees((name, "task_id"), context.task_id.as_deref(), &step.task_id)?;
        self.check_context(context)
    }

    fn check_own_fields(&self, step: &Behavior) -> Result<(), Error> {
        self.check_key(super::key_of(step))?;
        if is_blank(&step.step_name) {
            return Err(self.bad_id("step_name", &step.step_name));
        }
        step.dialect.check_verb(step.step_type, step.verb)?;
        if let Some(id) = &step.action_id {
            self.check_id("action_id", id)?;
        }
        for (field, part) in step.parts() {
            self.check_depth(field, part)?;
        }
        Ok(())
    }

    pub(super) fn check_room(&self, needed: usize, room: usize) -> Result<(), Error> {
        if needed > room {
            let limit = self.memory_bytes;
            return Err(Error::Full(format!(
                "task state is at its limit of {limit} bytes (--max-memory-bytes)"
            )));
        }
        Ok(())
    }
}

fn is_blank(text: &str) -> bool {
    text.chars().all(char::is_whitespace)
}

/// The context may omit the step's `agent_id` or `task_id`, but must not contradict them.
fn check_agrees((step, field): (&str, &str), given: Option<&str>, own: &str) -> Result<(), Error> {
    match given.filter(|given| !given.is_empty() && *given != own) {
        Some(given) => {
            let message = format!("is {:?}, but {step}.{field} is {own:?}", excerpt(given));
            Err(Error::invalid(format!("context.{field}"), message))
        }
        None => Ok(()),
    }
}
