//! The inventory: which agents and tools exist, and what kind of step each tool's calls are.

mod given;
mod pin;
mod property;
mod schema;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(crate) use given::Given;
pub(crate) use pin::{DIGEST_PREFIX, DIGESTS_IN_META};
pub(crate) use schema::schema;
use serde_json::Value;
use sha2::{Digest, Sha256};

use self::property::Property;
use super::dispatch::{Dispatch, Dispatcher};
use super::reading::{self, check_keys, one_or_many};
use super::{Classifier, LoadError, Policies, infer};
use crate::document::{Diagnostic, Node, Position, Problem, Shape, Table};
use crate::model::json::excerpt;
use crate::model::{Behavior, Kind, Object, StepType};

const FILE_KEYS: &[&str] =
    &["application", "agents", "tools", "name", "description", "version", "metadata", "$schema"];
const AGENT_KEYS: &[&str] = &["id", "name", "description", "aliases", "tools", "metadata"];
const TOOL_KEYS: &[&str] = &[
    "id",
    "name",
    "description",
    "aliases",
    "risk_level",
    "side_effect",
    "arguments",
    "returns",
    "tags",
    "metadata",
    "step_type",
    "verb",
    "properties",
    "infer",
    "dispatches",
    "digest",
];
const ARGUMENT_KEYS: &[&str] =
    &["type", "description", "aliases", "allowed_values", "sensitive", "required", "default"];

#[derive(Default)]
pub(crate) struct Inventory {
    pub agents: Vec<Term>,
    pub tools: BTreeMap<String, Tool>,
    pub warnings: Vec<Diagnostic>,
    pub given: Vec<Given>,
    version: String,
}

/// Something with an id, and the other words by which an English policy may call it.
#[derive(serde::Serialize)]
pub(crate) struct Term {
    pub id: String,
    pub name: Option<String>,
    pub aliases: Vec<String>,
    pub description: Option<String>,
}

pub(crate) struct Tool {
    pub term: Term,
    pub risk_level: Option<String>,
    pub side_effect: Option<bool>,
    pub arguments: Vec<Argument>,
    pub kind: Option<Kind>,
    /// Guesses add to its labels.
    pub infers: bool,
    dispatcher: Option<Dispatcher>,
    /// Of the definition that was reviewed.
    digest: Option<String>,
    properties: Vec<Property>,
    sensitive: Vec<String>,
}

pub(crate) struct Argument {
    pub term: Term,
    pub type_name: Option<String>,
    pub allowed_values: Vec<Value>,
    sensitive: bool,
}

impl Inventory {
    /// One inventory out of these documents, each with the name of its file.
    pub fn of(documents: impl IntoIterator<Item = (String, Node)>) -> Result<Self, LoadError> {
        let (mut inventory, mut digest, mut errors) = (Self::default(), Sha256::new(), Vec::new());
        for (file, mut document) in documents {
            document.reread_as_yaml_1_1();
            digest.update(document.to_json().to_string());
            let (mut problems, mut warnings) = (Vec::new(), Vec::new());
            let added = inventory.add(&document, &mut problems, &mut warnings);
            let place = |problem: Problem| problem.in_file(&file, None);
            errors.extend(problems.into_iter().chain(added.err()).map(place));
            inventory.given.extend(given::all_in(&file, &document));
            inventory.warnings.extend(warnings.into_iter().map(place));
        }
        inventory.version = hex::encode(digest.finalize());
        if errors.is_empty() { Ok(inventory) } else { Err(LoadError { errors }) }
    }

    fn add(
        &mut self,
        document: &Node,
        errors: &mut Vec<Problem>,
        warnings: &mut Vec<Problem>,
    ) -> Result<(), Problem> {
        let table = document.table("an inventory")?;
        check_keys(table, FILE_KEYS, warnings)?;
        if table.get("tools").or(table.get("agents")).is_none() {
            return Err(Problem::new(table.at, "`tools` is missing"));
        }
        let repeated =
            |node: &Node, id: &str| Problem::new(node.at, format!("the id `{}` is repeated", excerpt(id)));
        for node in table.optional("agents", Node::list)?.unwrap_or_default() {
            let table = node.table("an agent")?;
            check_keys(table, AGENT_KEYS, warnings)?;
            let agent = Term::read(table.required("id", reading::name)?, table)?;
            if self.agents.iter().any(|other| other.id == agent.id) {
                errors.push(repeated(node, &agent.id));
            }
            self.agents.push(agent);
        }
        for node in table.optional("tools", Node::list)?.unwrap_or_default() {
            match node.table("a tool").and_then(|table| Tool::read(table, warnings)) {
                Ok(tool) => errors.extend(
                    self.tools.insert(tool.term.id.clone(), tool).map(|old| repeated(node, &old.term.id)),
                ),
                Err(problem) => errors.push(problem),
            }
        }
        Ok(())
    }

    /// The arguments of `tool`, or of any tool; `None` for a tool that is not listed.
    pub(super) fn argument_names(&self, tool: Option<&str>) -> Option<Vec<&str>> {
        let tools = match tool {
            Some(id) => vec![self.tools.get(id)?],
            None => self.tools.values().collect(),
        };
        let names =
            tools.into_iter().flat_map(|tool| &tool.arguments).map(|argument| argument.term.id.as_str());
        Some(names.collect::<BTreeSet<_>>().into_iter().collect())
    }

    pub(super) fn unknown_tool(&self, at: Position, id: &str) -> Problem {
        Problem::unknown(at, "tool", id, &self.tools.keys().map(String::as_str).collect::<Vec<_>>())
    }

    /// The inventory as a part of a policy set.
    pub fn policies(self: Arc<Self>) -> Policies {
        Policies {
            warnings: self.warnings.clone(),
            inventory: Some(Arc::clone(&self)),
            classifiers: vec![self],
            ..Policies::default()
        }
    }
}

impl std::fmt::Debug for Inventory {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.tools.keys()).finish()
    }
}

impl Term {
    fn read(id: String, table: Table<'_>) -> Result<Self, Problem> {
        let aliases = table.get("aliases").map(one_or_many).unwrap_or_default();
        Ok(Self {
            id,
            name: table.optional("name", Node::label)?,
            aliases: aliases.iter().map(|alias| alias.label("aliases")).collect::<Result<_, _>>()?,
            description: table.optional("description", Node::label)?,
        })
    }
}

impl Tool {
    fn read(table: Table<'_>, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        check_keys(table, TOOL_KEYS, warnings)?;
        let term = Term::read(table.required("id", reading::name)?, table)?;
        let declared = table.optional("arguments", Node::table)?;
        let arguments = declared
            .iter()
            .flat_map(|table| table.entries)
            .map(|entry| Argument::read(&entry.key, &entry.value, warnings));
        let arguments: Vec<_> = arguments.collect::<Result<_, _>>()?;
        let properties = table.optional("properties", Node::table)?;
        let properties = properties
            .map(|table| property::read_all(table, declared.map(|_| arguments.as_slice())))
            .transpose()?;
        Ok(Self {
            term,
            risk_level: table.optional("risk_level", Node::label)?,
            side_effect: table.optional("side_effect", Node::flag)?,
            kind: kind(table)?,
            infers: table.optional("infer", Node::flag)?.unwrap_or(false),
            dispatcher: dispatcher(table, declared.map(|_| arguments.as_slice()))?,
            digest: table.optional("digest", pin::read)?,
            properties: properties.unwrap_or_default(),
            sensitive: arguments.iter().filter(|own| own.sensitive).map(|own| own.term.id.clone()).collect(),
            arguments,
        })
    }

    pub fn argument(&self, name: &str) -> Option<&Argument> {
        self.arguments.iter().find(|argument| argument.term.id == name)
    }

    /// The arguments that it declares, and those that its labels are taken from.
    pub fn named_arguments(&self) -> impl Iterator<Item = &str> {
        let declared = self.arguments.iter().map(|argument| argument.term.id.as_str());
        let dispatched = self.dispatcher.iter().flat_map(|by| [by.tool.as_str(), by.arguments.as_str()]);
        let taken =
            self.properties.iter().flat_map(Property::arguments).filter(|_| self.arguments.is_empty());
        declared.chain(dispatched).chain(taken)
    }

    /// `properties`, with the tool's own set over them.
    fn properties_over(&self, step: &Behavior, mut properties: Option<Object>) -> Option<Object> {
        self.properties.iter().for_each(|property| property.apply(step.input.as_ref(), &mut properties));
        properties
    }

    /// `step` as a call of this tool, with `properties` in the place of its own.
    pub(super) fn label_with(&self, step: &Behavior, properties: Option<Object>) -> Behavior {
        let properties = self.properties_over(step, properties);
        if self.infers {
            return infer::complete(step, self.kind, properties.unwrap_or_default());
        }
        let (step_type, verb) =
            self.kind.map_or((step.step_type, step.verb), |own| (own.step_type, own.verb));
        Behavior { step_type, verb, properties, ..step.clone() }
    }
}

fn dispatcher(tool: Table<'_>, declared: Option<&[Argument]>) -> Result<Option<Dispatcher>, Problem> {
    let Some(table) = tool.optional("dispatches", Node::table)? else { return Ok(None) };
    if tool.get("step_type").is_some() {
        let message = "a tool that `dispatches` takes its `step_type` from the call that it carries";
        return Err(Problem::new(tool.position_of("step_type"), message));
    }
    table.only("key", &["tool", "arguments"])?;
    let names: Option<Vec<_>> = declared.map(|all| all.iter().map(|own| own.term.id.as_str()).collect());
    let argument = |node: &Node, key: &str| {
        let name = reading::name(node, key)?;
        match &names {
            Some(all) if !all.contains(&name.as_str()) => {
                Err(Problem::unknown(node.at, "argument", &name, all))
            }
            _ => Ok(name),
        }
    };
    Ok(Some(Dispatcher {
        tool: table.required("tool", argument)?,
        arguments: table.required("arguments", argument)?,
    }))
}

fn kind(tool: Table<'_>) -> Result<Option<Kind>, Problem> {
    let verb = tool.optional("verb", Node::word)?;
    let Some(step_type) = tool.optional::<StepType>("step_type", Node::word)? else {
        return verb
            .map_or(Ok(None), |_| Err(Problem::new(tool.position_of("verb"), "`verb` needs a `step_type`")));
    };
    if step_type.scope() == "task" {
        return Err(Problem::new(
            tool.position_of("step_type"),
            format!("a tool call cannot be a {step_type}"),
        ));
    }
    let kind = Kind::of(step_type, verb);
    kind.check().map_err(|error| Problem::new(tool.position_of("verb"), error.to_string()))?;
    Ok(Some(kind))
}

impl Argument {
    fn read(name: &str, node: &Node, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        // `amount: number` and `amount:` are short for a mapping with that type, or with nothing.
        let (table, short) = match &node.shape {
            Shape::Scalar { value: value @ (Value::Null | Value::String(_)), .. } => {
                (Table { at: node.at, entries: &[] }, value.as_str())
            }
            _ => (node.table(name)?, None),
        };
        check_keys(table, ARGUMENT_KEYS, warnings)?;
        Ok(Self {
            term: Term::read(name.into(), table)?,
            type_name: table.optional("type", Node::text)?.or(short).map(String::from),
            allowed_values: table.each("allowed_values", |item, _| Ok(item.to_json()))?.unwrap_or_default(),
            sensitive: table.optional("sensitive", Node::flag)?.unwrap_or(false),
        })
    }
}

impl Classifier for Inventory {
    fn classify(&self, step: &Behavior) -> Option<Behavior> {
        let tool = self
            .tools
            .get(&step.step_name)
            .filter(|tool| tool.kind.is_some() || tool.infers || !tool.properties.is_empty())?;
        Some(tool.label_with(step, step.properties.clone()))
    }

    fn dispatch(&self, step: &Behavior) -> Option<Dispatch> {
        let tool = self.tools.get(&step.step_name)?;
        let by = Some(tool.dispatcher.clone()?);
        let properties = tool.properties_over(step, step.properties.clone());
        Some(Dispatch { by, properties, is_guessed: false, infers: tool.infers })
    }

    fn sensitive_arguments(&self, tool: &str) -> &[String] {
        self.tools.get(tool).map_or(&[], |tool| &tool.sensitive)
    }

    fn version(&self) -> &str {
        &self.version
    }
}
