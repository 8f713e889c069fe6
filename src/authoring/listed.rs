//! Drafts an inventory from the tools that a server lists. It keeps names and types, and none of the server's prose.

use std::collections::HashSet;

use anyhow::ensure;
use serde_json::{Value, json};

use crate::model::json::{descend, excerpt, printable};
use crate::model::{Behavior, Named, Object, StepType};
use crate::policy::dispatch::Dispatch;
use crate::policy::infer;

const TYPES: [&str; 6] = ["string", "number", "integer", "boolean", "array", "object"];

/// A tool as its server defines it.
pub(crate) struct Listed {
    pub name: String,
    /// The JSON Schema of each argument.
    pub arguments: Object,
    /// The server says that it does.
    pub writes: bool,
    pub pin: Option<String>,
}

pub(crate) fn draft(tools: &[Listed]) -> anyhow::Result<Value> {
    ensure!(!tools.is_empty(), "the server lists no tools");
    let mut seen = HashSet::new();
    for tool in tools {
        ensure!(seen.insert(&tool.name), "the server lists `{}` twice", printable(&excerpt(&tool.name)));
    }
    Ok(json!({"tools": tools.iter().map(Listed::entry).collect::<Value>()}))
}

fn type_of(schema: &Value) -> Option<&str> {
    schema.get("type")?.as_str().filter(|name| TYPES.contains(name))
}

impl Listed {
    /// A call in which each argument that can name something has a value of its own.
    fn sample(&self) -> Behavior {
        let value = |place: usize, schema: &Value| {
            let is_structure = |schema: &Value| matches!(type_of(schema), Some("object" | "boolean"));
            let names_nothing = is_structure(schema) || schema.get("items").is_some_and(is_structure);
            if names_nothing { Value::Null } else { format!("sample{place}").into() }
        };
        let mut call = Behavior::new("", "", StepType::Unknown, &self.name);
        let arguments = self.arguments.iter().enumerate();
        call.input = Some(arguments.map(|(place, (name, own))| (name.clone(), value(place, own))).collect());
        if self.writes {
            infer::hint_at_write(&mut call);
        }
        call
    }

    fn entry(&self) -> Value {
        let typed = |schema| type_of(schema).map_or(json!({}), |name| json!({"type": name}));
        let arguments: Object = self.arguments.iter().map(|(name, own)| (name.clone(), typed(own))).collect();
        let (call, mut entry) = (self.sample(), Object::new());
        let mut set = |key: &str, value: Value| drop(entry.insert(key.into(), value));
        let (dispatch, built_in) = (Dispatch::guess(&call), infer::built_in_labels(&call));
        let source =
            if built_in.is_some() { "taken from a built-in inventory" } else { "guessed from its names" };
        set("id", self.name.as_str().into());
        set("metadata", json!({"review": source}));
        set("arguments", arguments.into());
        // A schema does not show a link, a file of credentials or a statement that writes.
        set("infer", true.into());
        if let Some(by) = dispatch.and_then(|own| own.by).filter(|by| !by.arguments.is_empty()) {
            set("dispatches", json!({"tool": by.tool, "arguments": by.arguments}));
        } else {
            let labelled = built_in.unwrap_or_else(|| infer::label(&call));
            set("step_type", labelled.step_type.name().into());
            labelled.verb.into_iter().for_each(|verb| set("verb", verb.name().into()));
            let properties = properties(&labelled);
            if !properties.is_empty() {
                set("properties", properties.into());
            }
        }
        self.pin.iter().for_each(|pin| set("digest", pin.as_str().into()));
        entry.into()
    }
}

/// The labels of a sample call, as an inventory writes them.
fn properties(labelled: &Behavior) -> Object {
    let label = |path: &str| descend(labelled.properties.as_ref()?, &Vec::from_iter(path.split('.')));
    let taken = |path: &str| {
        let values = label(path)?;
        let has = |sample: &Value| values.as_array().map_or(values == sample, |all| all.contains(sample));
        // A dot would make the name a path.
        let arguments =
            labelled.input.iter().flatten().filter(|(name, sample)| !name.contains('.') && has(sample));
        let names: Vec<_> = arguments.map(|(name, _)| name).collect();
        (!names.is_empty()).then(|| (path.to_string(), json!({"argument": names})))
    };
    let fixed = |path: &str| Some((path.to_string(), label(path)?.clone()));
    // Whether a result is records also depends on the values of the call.
    let document = fixed("result.kind").filter(|(_, kind)| kind == "document");
    [taken("target.ids"), taken("target.path"), fixed("target.trust"), document]
        .into_iter()
        .flatten()
        .collect()
}
