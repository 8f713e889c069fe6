//! The agents file: the operator's context for each agent id.

use std::collections::HashMap;
use std::path::Path;

use anyhow::ensure;

use crate::actors::policy_files::read_bounded;
use crate::document::{self, DEFAULT_MAX_BYTES, Entry, Node, Problem, Table};
use crate::model::EvalContext;

pub(crate) fn load(path: &Path) -> anyhow::Result<HashMap<String, EvalContext>> {
    let (name, bytes) = (path.to_string_lossy(), read_bounded(path, DEFAULT_MAX_BYTES)?);
    ensure!(bytes.len() <= DEFAULT_MAX_BYTES, "{name} is past the limit of {DEFAULT_MAX_BYTES} bytes");
    let agents = document::parse(&name, &bytes).and_then(|mut file| {
        // `trusted: no` must be the same value here as in the path policies that test it.
        file.reread_as_yaml_1_1();
        by_id(&file)?.entries.iter().map(agent).collect()
    });
    Ok(agents.map_err(|problem| problem.in_file(&name, None))?)
}

fn keys() -> Vec<&'static str> {
    EvalContext::KEYS.iter().copied().filter(|key| *key != "task_id").collect()
}

/// The mapping of agent ids: the file itself, or its only key `agents`, unless that is an agent.
fn by_id(file: &Node) -> Result<Table<'_>, Problem> {
    let top = file.table("the file")?;
    match top.entries {
        [Entry { key, value, .. }]
            if key == "agents" && keys().iter().all(|key| value.get(key).is_none()) =>
        {
            value.table("agents")
        }
        _ => Ok(top),
    }
}

fn agent(Entry { key: id, value, .. }: &Entry) -> Result<(String, EvalContext), Problem> {
    if value.is_null() {
        return Ok((id.clone(), EvalContext::default()));
    }
    let table = value.table(id)?;
    table.only("key", &keys())?;
    let text = |key| table.optional(key, Node::label);
    let object = |key| Ok::<_, Problem>(table.optional(key, Node::table)?.map(Table::to_json));
    if text("agent_id")?.is_some_and(|own| own != *id) {
        return Err(Problem::new(
            table.position_of("agent_id"),
            "`agent_id` is not the id that it is listed under",
        ));
    }
    let count = |Entry { key, value, .. }: &Entry| Ok((key.clone(), value.count(key)?.cast_signed()));
    let counts =
        table.optional("cross_execution_counts", Node::table)?.map_or(&[][..], |counts| counts.entries);
    let context = EvalContext {
        agent_id: None,
        task_id: None,
        environment: text("environment")?,
        risk_classification: text("risk_classification")?,
        user_id: text("user_id")?,
        agent_name: text("agent_name")?,
        agent_purpose: text("agent_purpose")?,
        agent_owner: text("agent_owner")?,
        agent_allowed_tools: table.each("agent_allowed_tools", Node::label)?,
        user_settings: object("user_settings")?,
        cross_execution_counts: counts.iter().map(count).collect::<Result<_, Problem>>()?,
        project_root: text("project_root")?,
        metadata: object("metadata")?,
    };
    Ok((id.clone(), context))
}
