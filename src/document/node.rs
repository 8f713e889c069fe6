use std::collections::HashSet;

use serde_json::Value;

use super::Problem;
use crate::model::{Named, Object, json};

/// A place in a file; both numbers start at 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub line: u32,
    pub column: u32,
}

impl Position {
    pub const START: Self = Self { line: 1, column: 1 };
}

impl From<saphyr_parser::Marker> for Position {
    fn from(marker: saphyr_parser::Marker) -> Self {
        Self { line: marker.line().max(1) as u32, column: marker.col() as u32 + 1 }
    }
}

/// A value and where it was written.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Node {
    pub at: Position,
    pub shape: Shape,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Shape {
    /// `bare` is set for YAML written without quotes, whose type depends on the YAML version.
    Scalar {
        value: Value,
        bare: bool,
    },
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Entry {
    pub key: String,
    pub key_at: Position,
    pub value: Node,
}

impl Node {
    /// A mapping. A repeated key is refused, since either reading of it could be the wrong one.
    pub(super) fn map(at: Position, entries: Vec<Entry>) -> Result<Self, Problem> {
        let mut seen = HashSet::new();
        if let Some(entry) = entries.iter().find(|entry| !seen.insert(&entry.key)) {
            return Err(Problem::new(
                entry.key_at,
                format!("the key `{}` is repeated", json::excerpt(&entry.key)),
            ));
        }
        Ok(Self { at, shape: Shape::Map(entries) })
    }

    /// A value that came from no file, placed at `at`.
    pub fn from_json(value: &Value, at: Position) -> Self {
        let entry = |(key, value): (&String, _)| Entry {
            key: key.clone(),
            key_at: at,
            value: Self::from_json(value, at),
        };
        let shape = match value {
            Value::Array(items) => Shape::List(items.iter().map(|item| Self::from_json(item, at)).collect()),
            Value::Object(object) => Shape::Map(object.iter().map(entry).collect()),
            scalar => Shape::Scalar { value: scalar.clone(), bare: false },
        };
        Self { at, shape }
    }

    pub fn to_json(&self) -> Value {
        match &self.shape {
            Shape::Scalar { value, .. } => value.clone(),
            Shape::List(items) => items.iter().map(Self::to_json).collect(),
            Shape::Map(entries) => Value::Object(Table { at: self.at, entries }.to_json()),
        }
    }

    /// Rereads bare words as YAML 1.1 does, for formats whose own tools use PyYAML: there
    /// `sensitive: yes` is a boolean and `10_000` a number.
    pub fn reread_as_yaml_1_1(&mut self) {
        match &mut self.shape {
            Shape::Scalar { value, bare: true } => {
                if let Some(older) = value.as_str().and_then(super::yaml::yaml_1_1_scalar) {
                    *value = older;
                }
            }
            Shape::Scalar { .. } => {}
            Shape::List(items) => items.iter_mut().for_each(Self::reread_as_yaml_1_1),
            Shape::Map(entries) => entries.iter_mut().for_each(|entry| entry.value.reread_as_yaml_1_1()),
        }
    }

    pub fn scalar(&self) -> Option<&Value> {
        match &self.shape {
            Shape::Scalar { value, .. } => Some(value),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        self.scalar().is_some_and(Value::is_null)
    }

    /// The value under `key`, if this is a mapping that has one other than null.
    pub fn get(&self, key: &str) -> Option<&Node> {
        match &self.shape {
            Shape::Map(entries) => Table { at: self.at, entries }.get(key),
            _ => None,
        }
    }

    pub fn mistyped(&self, name: &str, wanted: &str) -> Problem {
        let found = match &self.shape {
            Shape::Scalar { value: Value::Null, .. } => "nothing".into(),
            Shape::Scalar { value, .. } => json::excerpt(&value.to_string()).into_owned(),
            Shape::List(_) => "a list".into(),
            Shape::Map(_) => "a mapping".into(),
        };
        Problem::new(self.at, format!("`{name}` must be {wanted}, not {found}"))
    }

    // In the readers below, `name` is what the error calls this value.

    pub fn text(&self, name: &str) -> Result<&str, Problem> {
        self.scalar().and_then(Value::as_str).ok_or_else(|| self.mistyped(name, "text"))
    }

    /// Text, or a number that serves as a name or a version.
    pub fn label(&self, name: &str) -> Result<String, Problem> {
        match self.scalar() {
            Some(Value::Number(number)) => Ok(number.to_string()),
            _ => self.text(name).map(String::from),
        }
    }

    pub fn flag(&self, name: &str) -> Result<bool, Problem> {
        self.scalar().and_then(Value::as_bool).ok_or_else(|| self.mistyped(name, "true or false"))
    }

    fn as_number(&self) -> Option<serde_json::Number> {
        match &self.shape {
            Shape::Scalar { value: Value::String(text), bare: true } => text.parse().ok(),
            _ => self.scalar()?.as_number().cloned(),
        }
    }

    pub fn number(&self, name: &str) -> Result<f64, Problem> {
        self.as_number().and_then(|number| number.as_f64()).ok_or_else(|| self.mistyped(name, "a number"))
    }

    pub fn integer(&self, name: &str) -> Result<i64, Problem> {
        let integer = self.as_number().and_then(|number| json::whole(&number)?.try_into().ok());
        integer.ok_or_else(|| self.mistyped(name, "a whole number"))
    }

    pub fn count(&self, name: &str) -> Result<u64, Problem> {
        self.integer(name)?.try_into().map_err(|_| self.mistyped(name, "0 or more"))
    }

    pub fn word<T: Named>(&self, name: &str) -> Result<T, Problem> {
        let text = self.text(name)?;
        T::parse(text).ok_or_else(|| {
            let mut problem = Problem::unknown(self.at, T::NOUN, text, &T::names());
            problem.message.extend((name != T::NOUN.replace(' ', "_")).then(|| format!(" in `{name}`")));
            problem
        })
    }

    pub fn list(&self, name: &str) -> Result<&[Node], Problem> {
        match &self.shape {
            Shape::List(items) => Ok(items),
            _ => Err(self.mistyped(name, "a list")),
        }
    }

    pub fn table(&self, name: &str) -> Result<Table<'_>, Problem> {
        match &self.shape {
            Shape::Map(entries) => Ok(Table { at: self.at, entries }),
            _ => Err(self.mistyped(name, "a mapping")),
        }
    }
}

/// A mapping, read by key. A null value counts as absent.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Table<'a> {
    pub at: Position,
    pub entries: &'a [Entry],
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<&'a Node> {
        self.entries
            .iter()
            .find(|entry| entry.key == key)
            .map(|entry| &entry.value)
            .filter(|node| !node.is_null())
    }

    /// Reads `key`, if present, with one of [`Node`]'s readers.
    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&'a Node, &str) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        self.get(key).map(|node| read(node, key)).transpose()
    }

    pub fn required<T>(
        &self,
        key: &str,
        read: impl FnOnce(&'a Node, &str) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        self.optional(key, read)?.ok_or_else(|| Problem::new(self.at, format!("`{key}` is missing")))
    }

    /// Reads each item of the list at `key`, if present.
    pub fn each<T>(
        &self,
        key: &str,
        mut read: impl FnMut(&'a Node, &str) -> Result<T, Problem>,
    ) -> Result<Option<Vec<T>>, Problem> {
        self.optional(key, |node, key| node.list(key)?.iter().map(|item| read(item, key)).collect())
    }

    /// Refuses the first key that is not `known`. `noun` is what such a key is called.
    pub fn only(&self, noun: &str, known: &[&str]) -> Result<(), Problem> {
        match self.entries.iter().find(|entry| !known.contains(&entry.key.as_str())) {
            Some(entry) => Err(Problem::unknown(entry.key_at, noun, &entry.key, known)),
            None => Ok(()),
        }
    }

    /// Where `key`'s value is, or else where the mapping starts.
    pub fn position_of(&self, key: &str) -> Position {
        self.get(key).map_or(self.at, |node| node.at)
    }

    pub fn to_json(self) -> Object {
        self.entries.iter().map(|entry| (entry.key.clone(), entry.value.to_json())).collect()
    }
}
