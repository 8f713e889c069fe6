//! The one lookup by which every rule reads a step.

use std::borrow::Cow;
use std::sync::LazyLock;

use serde_json::Value;

use super::coercion::{self, TooDeep};
use super::{Behavior, Dialect, Event, Named, Object, StepType, Verb, json};

static NULL: Value = Value::Null;

/// Whether a step is the one being judged, or one before it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Tense {
    Intended,
    Earlier,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Root {
    StepType,
    Verb,
    Scope,
    StepName,
    Input,
    Output,
    Properties,
    Meta,
    /// A single word: a property or, on the intended step, an argument.
    Word,
}

/// A parsed field path.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Field {
    text: Box<str>,
    root: Root,
    segments: Box<[Box<str>]>,
    /// How many of `segments` name the root.
    skip: usize,
    /// That of the policy.
    dialect: Dialect,
    /// It names the command of a `step.exec`, which each dialect keeps in a place of its own.
    is_command: bool,
}

impl Field {
    pub fn new(text: &str) -> Self {
        Self::in_dialect(text, Dialect::Earlier)
    }

    pub fn in_dialect(text: &str, dialect: Dialect) -> Self {
        let segments: Box<[Box<str>]> = text.split('.').map(Box::from).collect();
        let (root, skip) = match text.split_once('.') {
            Some(("input", _)) => (Root::Input, 1),
            Some(("output", _)) => (Root::Output, 1),
            Some(("properties", _)) => (Root::Properties, 1),
            Some(("meta", _)) => (Root::Meta, 1),
            Some(_) => (Root::Properties, 0),
            None => match text {
                "step_type" => (Root::StepType, 0),
                "kind" if dialect == Dialect::Current => (Root::StepType, 0),
                "verb" => (Root::Verb, 0),
                "scope" => (Root::Scope, 0),
                "step_name" => (Root::StepName, 0),
                _ => (Root::Word, 0),
            },
        };
        let is_command = root == Root::Properties
            && segments.iter().skip(skip).map(AsRef::as_ref).eq(dialect.command_path().iter().copied());
        Self { text: text.into(), root, segments, skip, dialect, is_command }
    }

    pub fn is_command(&self) -> bool {
        self.is_command
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn root(&self) -> Root {
        self.root
    }

    /// The value in a step; null if it is missing.
    pub fn of_step<'a>(&self, step: &'a Behavior, tense: Tense) -> Cow<'a, Value> {
        match self.root {
            Root::StepName => Cow::Owned(step.step_name.as_str().into()),
            _ => Cow::Borrowed(self.borrowed_from(step, tense).unwrap_or(&NULL)),
        }
    }

    /// Whether the value in a step equals one of `values`.
    pub fn is_among(&self, step: &Behavior, tense: Tense, values: &[Value]) -> bool {
        if self.root == Root::StepName {
            return values.iter().filter_map(Value::as_str).any(|name| name == step.step_name);
        }
        let own = self.borrowed_from(step, tense).unwrap_or(&NULL);
        values.iter().any(|value| json::equal(own, value))
    }

    /// As [`Self::is_among`], but returns `if_ambiguous` if the tool's conversions could change the answer.
    pub fn is_among_or(&self, if_ambiguous: bool, step: &Behavior, tense: Tense, values: &[Value]) -> bool {
        let may_differ = |value: &Value| match if_ambiguous {
            true => coercion::may_be_among(value, values),
            false => Ok(!values.iter().any(|own| json::equal(own, value))),
        };
        let exact = self.is_among(step, tense, values);
        if exact != if_ambiguous && self.converts(step, tense, may_differ).unwrap_or(true) {
            if_ambiguous
        } else {
            exact
        }
    }

    /// Returns `worst` if `test` gives it on any way that the tool may read the argument. Otherwise
    /// returns `exact`, the outcome of `test` on [`Self::of_step`].
    pub fn at_worst<E: From<TooDeep>>(
        &self,
        (step, tense): (&Behavior, Tense),
        (exact, worst): (bool, bool),
        test: impl Fn(&Value) -> Result<bool, E>,
    ) -> Result<bool, E> {
        let may_differ =
            |value: &Value| Ok(test(value)? == worst || coercion::may_give(value, worst, &test)?);
        Ok(if exact != worst && self.converts::<E>(step, tense, may_differ)? { worst } else { exact })
    }

    /// Whether this is an argument that the tool may read in another way, and `test` holds for it.
    pub fn converts<E: From<TooDeep>>(
        &self,
        step: &Behavior,
        tense: Tense,
        test: impl FnOnce(&Value) -> Result<bool, E>,
    ) -> Result<bool, E> {
        match self.argument(step, tense)?.or_else(|| self.copied_argument(step).map(Cow::Borrowed)) {
            Some(Cow::Borrowed(value)) if coercion::is_plain(value) => Ok(false),
            value => value.map_or(Ok(false), |value| test(&value)),
        }
    }

    pub fn may_read_input(&self, tense: Tense) -> bool {
        self.root == Root::Input || (self.root == Root::Word && tense == Tense::Intended)
    }

    pub fn may_read_properties(&self) -> bool {
        matches!(self.root, Root::Properties | Root::Word)
    }

    /// The value of a tool call's property, if an argument has it too. An
    /// inventory may have copied it from there, without knowing its type.
    fn copied_argument<'a>(&self, step: &'a Behavior) -> Option<&'a Value> {
        fn holds(whole: &Value, part: &Value) -> bool {
            match whole {
                Value::Array(items) => items.iter().any(|item| holds(item, part)),
                Value::Object(members) => members.values().any(|member| holds(member, part)),
                _ => whole == part,
            }
        }
        let input = step
            .input
            .as_ref()
            .filter(|_| step.event == Some(Event::ToolCall) && self.may_read_properties())?;
        let value = self.borrowed_from(step, Tense::Earlier).filter(|value| !coercion::is_plain(value))?;
        input.values().any(|argument| holds(argument, value)).then_some(value)
    }

    /// The value if it is in the step's arguments, even inside JSON that was sent as text.
    pub fn argument<'a>(&self, step: &'a Behavior, tense: Tense) -> Result<Option<Cow<'a, Value>>, TooDeep> {
        let member = |part: &'a Option<Object>, key: &str| json::member(part.as_ref()?, key);
        let path = self.segments.get(self.skip..).filter(|_| self.may_read_input(tense));
        let Some((first, rest)) = path.and_then(<[_]>::split_first) else { return Ok(None) };
        match member(&step.input, first) {
            Some(value) if self.root == Root::Input || member(&step.properties, first).is_none() => {
                coercion::descend(value, rest, |value, key| json::member(value.as_object()?, key))
            }
            _ => Ok(None),
        }
    }

    /// Any field but `step_name`, which a step does not hold as a value.
    fn borrowed_from<'a>(&self, step: &'a Behavior, tense: Tense) -> Option<&'a Value> {
        let path = self.segments.get(self.skip..).unwrap_or_default();
        let inside = |part: &'a Option<Object>| json::descend(part.as_ref()?, path);
        match self.root {
            Root::StepType => word(step.step_type.name()),
            Root::Verb => word(self.dialect.verb_of(step.kind())?.name()),
            Root::Scope => word(step.step_type.scope()),
            Root::StepName => None,
            Root::Input => inside(&step.input),
            Root::Output => inside(&step.output),
            Root::Properties if self.is_command => {
                let own = inside(&step.properties).filter(|command| !command.is_null());
                own.or_else(|| step.command_for(self.dialect))
            }
            Root::Properties => inside(&step.properties),
            Root::Meta => inside(&step.meta),
            Root::Word if tense == Tense::Intended => {
                inside(&step.properties).or_else(|| inside(&step.input))
            }
            Root::Word => inside(&step.properties),
        }
    }

    /// The value in an agent's description; null if it is missing.
    pub fn of_agent<'a>(&self, agent_data: &'a Object) -> &'a Value {
        json::descend(agent_data, &self.segments).unwrap_or(&NULL)
    }

    /// `wanted` as this field would spell it: policies may write step types and verbs in any case.
    pub fn spelling_of(&self, wanted: Value) -> Value {
        let name = match (self.root, wanted.as_str()) {
            (Root::StepType, Some(text)) => StepType::parse(text).map(Named::name),
            (Root::Verb, Some(text)) => Verb::parse(text).map(Named::name),
            _ => None,
        };
        name.map_or(wanted, Value::from)
    }
}

impl std::fmt::Display for Field {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

/// The fixed words as values, so that reading one allocates nothing.
fn word(name: &str) -> Option<&'static Value> {
    static WORDS: LazyLock<Vec<Value>> = LazyLock::new(|| {
        StepType::names().into_iter().chain(Verb::names()).chain(["task", "step"]).map(Value::from).collect()
    });
    WORDS.iter().find(|value| value.as_str() == Some(name))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(path: &str, tense: Tense) -> Value {
        let step = Behavior::new("a", "t", StepType::Model, "chat")
            .with_property("target", json!({"host": "h"}))
            .with_property("owner", Value::Null)
            .with_input("owner", "model")
            .with_input("verb", "GET")
            .with_input("target.host", "forged")
            .with_input("text", "hello");
        Field::new(path).of_step(&step, tense).into_owned()
    }

    #[test]
    fn input_never_overrides_the_step_or_a_property() {
        assert_eq!(read("verb", Tense::Intended), "POST");
        assert_eq!(read("target.host", Tense::Intended), "h");
        assert_eq!(read("owner", Tense::Intended), Value::Null);
    }

    #[test]
    fn a_single_word_reads_input_only_on_the_intended_step() {
        assert_eq!(read("text", Tense::Intended), "hello");
        assert_eq!(read("text", Tense::Earlier), Value::Null);
        assert_eq!(read("input.text", Tense::Earlier), "hello");
        assert_eq!(read("properties.target.host", Tense::Earlier), "h");
    }
}
