//! YAML events to nodes, with anchors and merge keys.

use std::collections::{HashMap, HashSet};

use saphyr_parser::{Event, Parser, ScalarStyle, StrInput, Tag};
use serde_json::{Number, Value};

use super::{Entry, Node, Position, Problem, Shape, aliases, check_depth};

pub(super) fn parse(text: &str, max_bytes: usize) -> Result<Vec<Node>, Problem> {
    aliases::check(text, max_bytes)?;
    let mut reader = Reader { parser: Parser::new_from_str(text), anchors: HashMap::new() };
    let mut documents = Vec::new();
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd | Event::Nothing, _) => {}
            (event, at) => documents.extend(Some(reader.node(event, at, 0)?).filter(|node| !node.is_null())),
        }
    }
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Position), Problem> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, span.start.into())),
            Some(Err(error)) => {
                Err(Problem::new((*error.marker()).into(), format!("invalid YAML: {}", error.info())))
            }
            None => Ok((Event::StreamEnd, Position::START)),
        }
    }

    fn node(&mut self, event: Event<'a>, at: Position, depth: usize) -> Result<Node, Problem> {
        check_depth(depth, at)?;
        let (node, anchor) = match event {
            Event::Scalar(text, style, anchor, tag) => {
                let bare = style == ScalarStyle::Plain && tag.is_none();
                let typed = match core_tag(tag.as_deref(), at)? {
                    Some(name) => name != "str",
                    None => bare,
                };
                let value = typed.then(|| yaml_1_2_scalar(&text)).flatten().unwrap_or_else(|| text.into());
                (Node { at, shape: Shape::Scalar { value, bare } }, anchor)
            }
            Event::SequenceStart(anchor, tag) => {
                core_tag(tag.as_deref(), at)?;
                (self.list(at, depth)?, anchor)
            }
            Event::MappingStart(anchor, tag) => {
                core_tag(tag.as_deref(), at)?;
                (self.map(at, depth)?, anchor)
            }
            Event::Alias(anchor) => (self.alias(anchor, at)?, 0),
            _ => return Err(Problem::new(at, "invalid YAML: a value is missing")),
        };
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn alias(&self, anchor: usize, at: Position) -> Result<Node, Problem> {
        let unknown = || Problem::new(at, "this alias refers to a value that contains it");
        self.anchors.get(&anchor).cloned().ok_or_else(unknown)
    }

    fn list(&mut self, at: Position, depth: usize) -> Result<Node, Problem> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Node { at, shape: Shape::List(items) }),
                (event, item_at) => items.push(self.node(event, item_at, depth + 1)?),
            }
        }
    }

    fn map(&mut self, at: Position, depth: usize) -> Result<Node, Problem> {
        let (mut entries, mut merged) = (Vec::new(), Vec::new());
        loop {
            let key = match self.next()? {
                (Event::MappingEnd, _) => break,
                (event, key_at) => self.node(event, key_at, depth + 1)?,
            };
            let (event, value_at) = self.next()?;
            let value = self.node(event, value_at, depth + 1)?;
            let name = match key.shape {
                Shape::Scalar { value: name, bare: true } if name == "<<" => {
                    merge_sources(value, &mut merged)?;
                    continue;
                }
                Shape::Scalar { value: Value::String(name), .. } => name,
                Shape::Scalar { value: name, .. } => name.to_string(),
                _ => return Err(Problem::new(key.at, "a key must be text, not a list or a mapping")),
            };
            entries.push(Entry { key: name, key_at: key.at, value });
        }
        if !merged.is_empty() {
            let mut present: HashSet<String> = entries.iter().map(|entry| entry.key.clone()).collect();
            entries.extend(merged.into_iter().filter(|entry| present.insert(entry.key.clone())));
        }
        Node::map(entries.first().map_or(at, |entry| entry.key_at), entries)
    }
}

fn merge_sources(source: Node, merged: &mut Vec<Entry>) -> Result<(), Problem> {
    match source.shape {
        Shape::Map(entries) => merged.extend(entries),
        Shape::List(sources) => sources.into_iter().try_for_each(|source| merge_sources(source, merged))?,
        Shape::Scalar { .. } => return Err(source.mistyped("<<", "a mapping")),
    }
    Ok(())
}

/// Any other tag is refused: `pattern: !foo` would otherwise lose its text without a word.
fn core_tag(tag: Option<&Tag>, at: Position) -> Result<Option<&str>, Problem> {
    match tag {
        None => Ok(None),
        Some(tag) if tag.is_yaml_core_schema() => Ok(Some(&tag.suffix)),
        Some(tag) => {
            Err(Problem::new(at, format!("unknown YAML tag `{tag}`")).help("quote text that starts with `!`"))
        }
    }
}

/// What a bare scalar means under the core schema; `None` for text.
fn yaml_1_2_scalar(text: &str) -> Option<Value> {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Some(Value::Null),
        "true" | "True" | "TRUE" => Some(true.into()),
        "false" | "False" | "FALSE" => Some(false.into()),
        _ => number(text),
    }
}

/// The bare scalars that are text in YAML 1.2 and not in 1.1.
pub(super) fn yaml_1_1_scalar(text: &str) -> Option<Value> {
    match text {
        "yes" | "Yes" | "YES" | "on" | "On" | "ON" => Some(true.into()),
        "no" | "No" | "NO" | "off" | "Off" | "OFF" => Some(false.into()),
        _ if text.contains('_') && !text.starts_with('_') => number(&text.replace('_', "")),
        _ => None,
    }
}

fn number(text: &str) -> Option<Value> {
    let radix = |prefix, radix| u64::from_str_radix(text.strip_prefix(prefix)?, radix).ok();
    let digits = text.trim_start_matches(['+', '-']);
    // An id such as `007` stays text: YAML versions disagree on whether it is octal.
    if digits.len() > 1 && digits.starts_with('0') && digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    // So does `4812e105`, as in YAML 1.1. Where a number is wanted, `Node::number` still reads it.
    if digits.contains(['e', 'E']) && !digits.contains(['.', 'x']) {
        return None;
    }
    let integer = text.parse::<i64>().map(Number::from).or_else(|_| text.parse::<u64>().map(Number::from));
    let number = integer.ok().or_else(|| radix("0x", 16).or_else(|| radix("0o", 8)).map(Number::from));
    number.or_else(|| Number::from_f64(text.parse().ok()?)).map(Value::Number)
}
