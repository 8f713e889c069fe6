//! Test suites for policies: how they are read, run and reported.

mod expectation;
pub(crate) mod junit;
pub(crate) mod report;
pub(crate) mod runner;
mod step;

use std::path::{Path, PathBuf};

use chrono::TimeDelta;

use self::step::{Step, StepReader};
use crate::document::{Node, Problem, Shape, Table};
use crate::model::{Object, Time};
use crate::policy::packs;

/// 2026-01-05T12:00:00Z, a Monday. A fixed start makes a suite's results the same on any day.
const DEFAULT_START: TimeDelta = TimeDelta::seconds(1_767_614_400);

const SUITE_KEYS: &[&str] = &[
    "name",
    "description",
    "policy",
    "policies",
    "pack",
    "packs",
    "inventory",
    "config",
    "context",
    "at",
    "tests",
];

pub(crate) struct Suite {
    pub name: Option<String>,
    pub policies: Vec<PathBuf>,
    pub packs: Vec<String>,
    pub inventory: Option<PathBuf>,
    pub config: Option<PathBuf>,
    pub cases: Vec<Case>,
}

pub(crate) struct Case {
    pub id: String,
    pub description: Option<String>,
    pub line: u32,
    pub start: Time,
    steps: Vec<Step>,
}

impl Suite {
    /// Paths in the suite are relative to `directory`.
    pub fn read(document: &Node, directory: &Path) -> Result<Self, Problem> {
        let table = document.table("the suite")?;
        table.only("key", SUITE_KEYS)?;
        let context = step::context_over(&Object::new(), table)?;
        let start = table.optional("at", step::time)?.unwrap_or(Time::UNIX_EPOCH + DEFAULT_START);
        let cases = table.each("tests", |case, _| Case::read(case, &context, start))?.unwrap_or_default();
        if cases.is_empty() {
            return Err(Problem::new(table.position_of("tests"), "the suite has no case")
                .help("list its cases under `tests`"));
        }
        let path = |node: &Node, key: &str| {
            let text = node.text(key)?;
            Ok(if text.contains("://") { text.into() } else { directory.join(text) })
        };
        Ok(Self {
            name: table.optional("name", Node::label)?,
            policies: one_or_more(table, &["policy", "policies"], path)?,
            packs: one_or_more(table, &["pack", "packs"], pack)?,
            inventory: table.optional("inventory", path)?,
            config: table.optional("config", path)?,
            cases,
        })
    }
}

/// What `keys` hold, each a value or a list of them.
fn one_or_more<T>(
    table: Table<'_>,
    keys: &[&str],
    read: impl Fn(&Node, &str) -> Result<T, Problem>,
) -> Result<Vec<T>, Problem> {
    let mut all = Vec::new();
    for (key, node) in keys.iter().filter_map(|key| Some((key, table.get(key)?))) {
        let items = if let Shape::List(items) = &node.shape { items } else { std::slice::from_ref(node) };
        for item in items {
            all.push(read(item, key)?);
        }
    }
    Ok(all)
}

fn pack(node: &Node, key: &str) -> Result<String, Problem> {
    let (name, known) = (node.text(key)?, packs::names_with_templates());
    if known.contains(&name) { Ok(name.into()) } else { Err(Problem::unknown(node.at, "pack", name, &known)) }
}

impl Case {
    fn read(node: &Node, context: &Object, start: Time) -> Result<Self, Problem> {
        let table = node.table("a case")?;
        let own_keys = ["id", "description", "context", "at", "steps"];
        let mut reader = StepReader::new(step::context_over(context, table)?);
        let steps = match table.get("steps") {
            Some(steps) => {
                table.only("key beside `steps`:", &own_keys)?;
                let read = |step: &Node| reader.read(step.table("a step")?, &[]);
                steps.list("steps")?.iter().map(read).collect::<Result<_, _>>()?
            }
            // A case of one step is written as that step, as in Kvlar's suites.
            None => vec![reader.read(table, &own_keys)?],
        };
        if steps.iter().all(|step| step.expectation.is_none()) {
            return Err(Problem::new(table.at, "the case expects nothing, so it cannot fail")
                .help("add `expect` to the step that it is about"));
        }
        Ok(Self {
            id: table.required("id", Node::label)?,
            description: table.optional("description", Node::label)?,
            line: table.at.line,
            start: table.optional("at", step::time)?.unwrap_or(start),
            steps,
        })
    }
}
