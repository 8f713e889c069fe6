//! The values that tool rules read.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use crate::model::coercion::{self, TooDeep};
use crate::model::{Behavior, Object, json};
use crate::rules::{Check, Undecided};

/// A member of an object, by its name or by a dotted path.
#[derive(Clone)]
pub(crate) struct Path {
    name: Box<str>,
    /// Empty unless the name can also be read as a path.
    segments: Box<[Box<str>]>,
}

impl Path {
    pub fn new(text: &str) -> Self {
        let segments =
            if text.contains('.') { text.split('.').map(Box::from).collect() } else { Box::default() };
        Self { name: text.into(), segments }
    }

    /// Dots in `name` mean nothing.
    pub fn member(name: &str) -> Self {
        Self { name: name.into(), segments: Box::default() }
    }

    /// The member that has the whole name, and the one at the end of the path.
    pub fn readings<'a>(&self, object: &'a Object) -> [Option<&'a Value>; 2] {
        let nested = self.segments.split_first().and_then(|(first, rest)| {
            rest.iter().try_fold(json::member(object, first)?, |value, key| child(value, key))
        });
        [json::member(object, &self.name), nested]
    }

    /// The value at the end of the path, if the path leads into JSON that was sent as text.
    pub fn inside_text(&self, object: &Object) -> Result<Option<Value>, TooDeep> {
        let start =
            self.segments.split_first().and_then(|(key, rest)| Some((json::member(object, key)?, rest)));
        let Some((value, rest)) = start else { return Ok(None) };
        Ok(match coercion::descend(value, rest, child)? {
            Some(Cow::Owned(found)) => Some(found),
            _ => None,
        })
    }

    pub(super) fn read<'a>(&self, object: &'a Object) -> Result<Option<&'a Value>, Undecided> {
        if self.segments.is_empty() {
            Ok(json::member(object, &self.name))
        } else {
            self.read_both_ways(object)
        }
    }

    fn read_both_ways<'a>(&self, object: &'a Object) -> Result<Option<&'a Value>, Undecided> {
        match self.readings(object) {
            // The tool will use one of them, and the other could be a decoy.
            [Some(flat), Some(nested)] if !json::equal(flat, nested) => {
                Err(Undecided::new(format!("`{}` is given twice, with different values", self.name)))
            }
            [flat, nested] => Ok(flat.or(nested)),
        }
    }
}

fn child<'a>(value: &'a Value, key: &str) -> Option<&'a Value> {
    match value {
        Value::Array(items) => items.get(key.parse::<usize>().ok()?),
        _ => json::member(value.as_object()?, key),
    }
}

#[derive(Clone)]
pub(crate) enum Operand {
    /// `None` reads the whole object, here and in the next two.
    Arguments(Option<Path>),
    Result(Option<Path>),
    Metadata(Option<Path>),
    /// As `Result`, but undecided if the caller has cut the output short.
    UncutResult(Option<Path>),
    Agent,
    Tool,
    /// What the inventory says of each tool.
    OfTool(Arc<HashMap<String, Value>>),
    /// Every string in the input. A test passes if it does for one of them.
    Response,
    /// A field that no step has.
    Nothing,
}

impl Operand {
    /// Where the value is, as in [`crate::rules::Node::reads`].
    pub(super) fn path(&self) -> Option<String> {
        let (root, path) = match self {
            Self::Arguments(path) => ("input", path),
            Self::Result(path) | Self::UncutResult(path) => ("output", path),
            Self::Metadata(path) => ("context.metadata", path),
            Self::Response => ("input", &None),
            Self::Agent | Self::Tool | Self::OfTool(_) | Self::Nothing => return None,
        };
        Some(path.as_ref().map_or(root.into(), |path| format!("{root}.{}", path.name)))
    }

    /// Whether `test` holds; `None` if the value is missing.
    pub(super) fn satisfies(
        &self,
        check: &Check<'_>,
        mut test: impl FnMut(&Value) -> Result<bool, Undecided>,
    ) -> Result<Option<bool>, Undecided> {
        fn inside<'a>(
            object: Option<&'a Object>,
            path: Option<&Path>,
        ) -> Result<Option<Cow<'a, Value>>, Undecided> {
            Ok(match (object, path) {
                (Some(object), Some(path)) => path.read(object)?.map(Cow::Borrowed),
                (object, _) => object.map(|whole| Cow::Owned(whole.clone().into())),
            })
        }
        let step = check.step;
        let value = match self {
            Self::Arguments(path) => inside(step.input.as_ref(), path.as_ref())?,
            Self::UncutResult(_) if is_cut(step) => {
                return Err(Undecided::new("only a part of the result was recorded"));
            }
            Self::Result(path) | Self::UncutResult(path) => inside(step.output.as_ref(), path.as_ref())?,
            Self::Metadata(path) => inside(check.context.metadata.as_ref(), path.as_ref())?,
            Self::Agent => Some(Cow::Owned(step.agent_id.as_str().into())),
            Self::Tool => Some(Cow::Owned(step.step_name.as_str().into())),
            Self::OfTool(facts) => facts.get(&step.step_name).map(Cow::Borrowed),
            Self::Nothing => None,
            Self::Response => {
                let (mut pending, mut outcome): (Vec<_>, _) =
                    (step.input.iter().flat_map(Object::values).collect(), None);
                while let Some(value) = pending.pop() {
                    match value {
                        Value::Array(items) => pending.extend(items),
                        Value::Object(members) => pending.extend(members.values()),
                        Value::String(_) if test(value)? => return Ok(Some(true)),
                        Value::String(_) => outcome = Some(false),
                        _ => {}
                    }
                }
                return Ok(outcome);
            }
        };
        value.map(|value| test(&value)).transpose()
    }
}

/// Whether the caller recorded only a part of the output.
pub(crate) fn is_cut(step: &Behavior) -> bool {
    step.meta.as_ref().and_then(|meta| meta.get("output_truncated")) == Some(&Value::Bool(true))
}
