//! JSON to nodes. serde_json does the parsing; raw values point into the text and give the positions.

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{Entry, Node, Position, Problem, Shape, check_depth};

pub(super) fn parse(text: &str) -> Result<Node, Problem> {
    let root: &RawValue = serde_json::from_str(text).map_err(|error| {
        // serde_json's column counts bytes.
        let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
        let column = line.char_indices().take_while(|(at, _)| *at < error.column()).count().max(1);
        syntax(Position { line: error.line() as u32, column: column as u32 }, &error)
    })?;
    Reader { text, offset: 0, at: Position::START }.node(root, 0)
}

fn syntax(at: Position, error: &serde_json::Error) -> Problem {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause);
    Problem::new(at, format!("invalid JSON: {cause}"))
}

/// Walks the values in the order written, so that counting lines takes one pass.
struct Reader<'a> {
    text: &'a str,
    offset: usize,
    at: Position,
}

impl Reader<'_> {
    fn advance_to(&mut self, raw: &RawValue) -> Position {
        let offset = raw.get().as_ptr().addr().saturating_sub(self.text.as_ptr().addr());
        for character in self.text.get(self.offset..offset).unwrap_or_default().chars() {
            self.at = match character {
                '\n' => Position { line: self.at.line + 1, column: 1 },
                _ => Position { column: self.at.column + 1, ..self.at },
            };
        }
        self.offset = offset;
        self.at
    }

    fn node(&mut self, raw: &RawValue, depth: usize) -> Result<Node, Problem> {
        let at = self.advance_to(raw);
        check_depth(depth, at)?;
        if raw.get().starts_with('{') {
            let mut entries = Vec::new();
            for (key, value) in read::<RawMembers<'_>>(raw, at)?.0 {
                let key_at = self.advance_to(key);
                entries.push(Entry { key: read(key, key_at)?, key_at, value: self.node(value, depth + 1)? });
            }
            return Node::map(at, entries);
        }
        let shape = if raw.get().starts_with('[') {
            let items: Vec<&RawValue> = read(raw, at)?;
            Shape::List(items.into_iter().map(|item| self.node(item, depth + 1)).collect::<Result<_, _>>()?)
        } else {
            Shape::Scalar { value: read(raw, at)?, bare: false }
        };
        Ok(Node { at, shape })
    }
}

fn read<'a, T: Deserialize<'a>>(raw: &'a RawValue, at: Position) -> Result<T, Problem> {
    serde_json::from_str(raw.get()).map_err(|error| syntax(at, &error))
}

/// An object's members in order, repeats included.
struct RawMembers<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'de> Deserialize<'de> for RawMembers<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(RawMembers(Vec::new()))
    }
}

impl<'de> Visitor<'de> for RawMembers<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
