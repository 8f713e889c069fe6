//! What the operator knows about each agent.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::actors::policy_files::read_bounded;
use crate::decider::{Decider, Settings};
use crate::document::{self, DEFAULT_MAX_BYTES, Entry, Node, Problem, Table};
use crate::model::{EvalContext, classification};

const KEYS: &[&str] = &[
    "agent_id",
    "environment",
    "risk_classification",
    "user_id",
    "agent_name",
    "agent_purpose",
    "agent_owner",
    "agent_allowed_tools",
    "user_settings",
    "cross_execution_counts",
    "project_root",
    "metadata",
];

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Agents")]
pub(super) struct Args {
    /// A YAML or JSON file that gives each agent id a context, which overrides the caller's
    #[arg(long, env = "PATHWARDEN_AGENTS", value_name = "FILE")]
    agents: Option<PathBuf>,
    /// The context's `environment` where neither that file nor the caller gives one
    #[arg(long, env = "KV_ENV", value_name = "NAME", default_value = "production")]
    environment: String,
}

impl Args {
    pub fn apply(&self, settings: &mut Settings) -> anyhow::Result<()> {
        settings.environment = Some(self.environment.clone());
        if let Some(path) = &self.agents {
            settings.agents = load(path).context("--agents")?;
        }
        Ok(())
    }
}

/// An agent classified `hihg` would get none of the policies for `high`.
pub(super) fn warn_of_misspelt_classifications(decider: &Decider) {
    let set = decider.policies();
    let known: BTreeSet<_> =
        set.policies.listings().filter_map(|policy| policy.risk_classification.as_deref()).collect();
    let known = Vec::from_iter(known);
    for (agent, context) in &decider.settings().agents {
        if let Some(given) = context.classification()
            && !known.iter().any(|known| classification::same(known, given))
            && let Some(near) = document::closest(given, &known)
        {
            tracing::warn!(
                agent,
                "--agents: no policy has the risk_classification {given:?}; did you mean {near:?}?"
            );
        }
    }
}

fn load(path: &Path) -> anyhow::Result<HashMap<String, EvalContext>> {
    let (name, bytes) = (path.to_string_lossy(), read_bounded(path, DEFAULT_MAX_BYTES)?);
    ensure!(bytes.len() <= DEFAULT_MAX_BYTES, "{name} is past the limit of {DEFAULT_MAX_BYTES} bytes");
    let agents = document::parse(&name, &bytes).and_then(|mut file| {
        // `trusted: no` must be the same value here as in the path policies that test it.
        file.reread_as_yaml_1_1();
        by_id(&file)?.entries.iter().map(agent).collect()
    });
    Ok(agents.map_err(|problem| problem.in_file(&name, None))?)
}

/// The mapping of agent ids: the file itself, or its only key `agents`, unless that is an agent.
fn by_id(file: &Node) -> Result<Table<'_>, Problem> {
    let top = file.table("the file")?;
    match top.entries {
        [Entry { key, value, .. }] if key == "agents" && KEYS.iter().all(|key| value.get(key).is_none()) => {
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
    table.only("key", KEYS)?;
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
