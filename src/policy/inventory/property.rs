//! A property that the inventory gives a tool's calls: fixed, or taken from their arguments.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::Url;

use super::Argument;
use crate::document::{Node, Problem, Shape, Table};
use crate::model::coercion::{self, Scalars, TooDeep};
use crate::model::{Object, json, named};
use crate::policy::reading::{self, one_or_many};
use crate::rules::tool::{Domains, Glob, Path, Search, addresses_in, hosts_in};

/// The placeholder for a host that cannot be parsed reliably. It matches no domain.
const NO_HOST: &str = "(no readable host)";

named! {
    /// Which part of the arguments becomes the property.
    pub(super) enum Take as "part" {
        Value = "value",
        Host = "host",
        Addresses = "addresses",
    }
}

pub(super) struct Property {
    path: Vec<String>,
    source: Source,
}

enum Source {
    Fixed(Value),
    Taken { arguments: Vec<Input>, take: Take },
    Labelled { arguments: Vec<Input>, labels: Vec<Label>, otherwise: Option<Value> },
}

/// An argument that a property is taken from.
struct Input {
    path: Path,
    /// The first part of `path`.
    name: String,
    /// Its `type` in the inventory.
    type_name: Option<String>,
}

struct Label {
    value: Value,
    /// In lower case.
    globs: Vec<Glob>,
    regex: Option<Search>,
    outside: Option<Domains>,
}

/// `declared` is the tool's arguments, if it lists them.
pub(super) fn read_all(table: Table<'_>, declared: Option<&[Argument]>) -> Result<Vec<Property>, Problem> {
    let mut all = Vec::new();
    for entry in table.entries {
        let path: Vec<_> = entry.key.split('.').map(String::from).collect();
        let is_taken = ["argument", "take", "labels"].iter().any(|key| entry.value.get(key).is_some());
        match &entry.value.shape {
            Shape::Map(_) if is_taken => {
                all.push(Property { path, source: source(entry.value.table(&entry.key)?, declared)? })
            }
            Shape::Map(_) => {
                let inner = read_all(entry.value.table(&entry.key)?, declared)?;
                all.extend(
                    inner.into_iter().map(|own| Property { path: [path.clone(), own.path].concat(), ..own }),
                );
            }
            _ => all.push(Property { path, source: Source::Fixed(entry.value.to_json()) }),
        }
    }
    Ok(all)
}

fn source(table: Table<'_>, declared: Option<&[Argument]>) -> Result<Source, Problem> {
    let names: Option<Vec<_>> = declared.map(|all| all.iter().map(|own| own.term.id.as_str()).collect());
    let argument = |node: &Node| {
        let name = node.text("argument")?;
        let is_it =
            |own: &&str| name.strip_prefix(*own).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
        match &names {
            Some(declared) if !declared.iter().any(is_it) => {
                Err(Problem::unknown(node.at, "argument", name, declared))
            }
            _ => {
                let own = declared.into_iter().flatten().find(|own| own.term.id == name);
                let first = name.split('.').next().unwrap_or(name).into();
                Ok(Input {
                    path: Path::new(name),
                    name: first,
                    type_name: own.and_then(|own| own.type_name.clone()),
                })
            }
        }
    };
    let is_labelled = table.get("labels").is_some();
    table.only(
        "key",
        if is_labelled { &["argument", "labels", "otherwise"] } else { &["argument", "take", "labels"] },
    )?;
    let arguments = table.required("argument", |node, _| one_or_many(node).iter().map(argument).collect())?;
    Ok(match table.each("labels", |node, _| Label::read(node.table("a label")?))? {
        Some(labels) => {
            Source::Labelled { arguments, labels, otherwise: table.get("otherwise").map(Node::to_json) }
        }
        None => Source::Taken { arguments, take: table.optional("take", Node::word)?.unwrap_or(Take::Value) },
    })
}

impl Label {
    fn read(table: Table<'_>) -> Result<Self, Problem> {
        table.only("key", &["value", "glob", "regex", "outside"])?;
        let globs = table.get("glob").map(one_or_many).unwrap_or_default();
        let label = Self {
            value: table.required("value", |node, _| Ok(node.to_json()))?,
            globs: globs
                .iter()
                .map(|node| reading::glob(node, &node.label("glob")?.to_lowercase()))
                .collect::<Result<_, _>>()?,
            regex: table.optional("regex", reading::regex)?,
            outside: table.optional("outside", reading::domains)?,
        };
        if label.globs.is_empty() && label.regex.is_none() && label.outside.is_none() {
            return Err(Problem::new(table.at, "a label needs `glob`, `regex` or `outside`"));
        }
        Ok(label)
    }

    /// A value that cannot be read matches, so that a caller cannot avoid a label with an unusual shape.
    fn fits(&self, value: &Value) -> bool {
        if value.is_object() {
            return true;
        }
        let text = json::text(value);
        let texts: Vec<_> = [text.to_string()].into_iter().chain(decoded(&text)).collect();
        let globbed = || {
            let mut paths = texts.iter().flat_map(|text| spellings(text));
            paths.any(|path| self.globs.iter().any(|glob| glob.is_match(&path)))
        };
        let outside = |domains: &Domains| {
            hosts_in(value).is_none_or(|hosts| hosts.iter().any(|host| !domains.contains(host)))
        };
        (!self.globs.is_empty() && globbed())
            || self.regex.as_ref().is_some_and(|regex| texts.iter().any(|text| regex.is_match(text)))
            || self.outside.as_ref().is_some_and(outside)
    }
}

/// A URL without its query, fragment and percent-escapes and, if it names a file, that file's path.
fn decoded(text: &str) -> Vec<String> {
    let Ok(mut url) = Url::parse(text) else { return Vec::new() };
    url.set_query(None);
    url.set_fragment(None);
    let forms = [url.as_str()].into_iter().chain((url.scheme() == "file").then(|| url.path()));
    forms.map(|form| percent_decode_str(form).decode_utf8_lossy().into_owned()).collect()
}

/// A text as written, and as the path that it resolves to, with and without a leading slash.
fn spellings(text: &str) -> [String; 3] {
    let (written, mut parts) = (text.to_lowercase(), Vec::new());
    for part in written.trim().split(['/', '\\']) {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    let resolved = parts.join("/");
    [format!("/{resolved}"), resolved, written]
}

impl Property {
    /// The arguments that it is taken from.
    pub fn arguments(&self) -> impl Iterator<Item = &str> {
        let inputs = match &self.source {
            Source::Fixed(_) => &[],
            Source::Taken { arguments, .. } | Source::Labelled { arguments, .. } => arguments.as_slice(),
        };
        inputs.iter().map(|input| input.name.as_str())
    }

    /// Sets the property, replacing the caller's value. Does nothing if the arguments yield no value.
    pub fn apply(&self, input: Option<&Object>, properties: &mut Option<Object>) {
        let Some(((last, groups), value)) = self.path.split_last().zip(self.source.value(input)) else {
            return;
        };
        let mut object = properties.get_or_insert_default();
        for group in groups {
            let slot = object.entry(group).or_insert(Value::Null);
            if !slot.is_object() {
                *slot = Object::new().into();
            }
            let Value::Object(inner) = slot else { return };
            object = inner;
        }
        object.insert(last.clone(), value);
    }
}

impl Input {
    /// Its values as they were sent, even inside JSON that was sent as text.
    fn sent<'a>(&self, input: &'a Object) -> Vec<Cow<'a, Value>> {
        let inside = self.path.inside_text(input).unwrap_or_else(|TooDeep| Some(unreadable()));
        let exact = self.path.readings(input).into_iter().flatten().map(Cow::Borrowed);
        exact.chain(inside.map(Cow::Owned)).filter(|value| !value.is_null()).collect()
    }

    /// Each way in which the tool may read one of its values.
    fn readings(&self, value: &Value) -> Vec<Value> {
        // An object fits every label, which a text that merely holds JSON should not.
        let is_text = matches!(self.type_name.as_deref(), Some("string" | "str"));
        let parsed = parsed(value).filter(|parsed| !(is_text && parsed.is_object()));
        let received = Some(self.received(value)).filter(|received| received != value);
        [value.clone()].into_iter().chain(parsed).chain(received).collect()
    }

    /// One of its values as the tool will have it, going by the declared type.
    fn received(&self, value: &Value) -> Value {
        let converted = match self.type_name.as_deref() {
            Some("string" | "str") => None,
            Some("boolean" | "bool") => coercion::flag(value).map(Value::from),
            Some("number" | "integer" | "int" | "float") => coercion::number(value).map(Value::from),
            _ => coercion::parsed(value).unwrap_or_else(|TooDeep| Some(unreadable())),
        };
        converted.filter(|converted| !converted.is_null()).unwrap_or_else(|| value.clone())
    }
}

/// Stands for JSON that nests too deeply. As an object it fits every label, and is no host or path.
fn unreadable() -> Value {
    serde_json::json!({"unreadable": true})
}

/// The value with the JSON in its texts parsed, if it has any.
fn parsed(value: &Value) -> Option<Value> {
    coercion::converted(value, Scalars::Kept).unwrap_or_else(|TooDeep| Some(unreadable()))
}

impl Source {
    fn value(&self, input: Option<&Object>) -> Option<Value> {
        let given = |arguments: &[Input], read: &dyn Fn(&Input, &Value) -> Vec<Value>| -> Vec<Value> {
            let of_argument = |own| {
                input
                    .into_iter()
                    .flat_map(move |input| Input::sent(own, input))
                    .flat_map(move |value| read(own, &value))
            };
            arguments.iter().flat_map(of_argument).filter(|value| !value.is_null()).collect()
        };
        match self {
            Self::Fixed(value) => Some(value.clone()),
            Self::Taken { arguments, take } => {
                let read = |own: &Input, value: &Value| match take {
                    Take::Value => vec![own.received(value)],
                    // The text `null` may well be a host's name.
                    _ => vec![
                        parsed(value).filter(|parsed| !parsed.is_null()).unwrap_or_else(|| value.clone()),
                    ],
                };
                taken(&given(arguments, &read), *take)
            }
            Self::Labelled { arguments, labels, otherwise } => {
                let readings = given(arguments, &Input::readings);
                let values = items(&readings);
                let label = labels.iter().find(|label| values.iter().any(|value| label.fits(value)));
                label.map(|label| &label.value).or(otherwise.as_ref().filter(|_| !values.is_empty())).cloned()
            }
        }
    }
}

/// The values, with each list replaced by its items.
fn items<'a>(values: &'a [Value]) -> Vec<&'a Value> {
    let spread = |value: &'a Value| match value {
        Value::Array(inner) => items(inner),
        _ => vec![value],
    };
    values.iter().flat_map(spread).collect()
}

fn taken(values: &[Value], take: Take) -> Option<Value> {
    let single_or_list =
        |mut found: Vec<Value>| if found.len() > 1 { Some(found.into()) } else { found.pop() };
    match take {
        Take::Value => single_or_list(values.to_vec()),
        Take::Host => {
            let hosts =
                values.iter().flat_map(|value| hosts_in(value).unwrap_or_else(|| vec![NO_HOST.into()]));
            single_or_list(
                hosts.collect::<std::collections::BTreeSet<_>>().into_iter().map(Value::from).collect(),
            )
        }
        Take::Addresses => {
            let each = |value: &Value| addresses_in(&json::text(value)).map(Value::from).collect::<Vec<_>>();
            Some(items(values).into_iter().flat_map(each).collect::<Vec<_>>())
                .filter(|all| !all.is_empty())
                .map(Value::from)
        }
    }
}
