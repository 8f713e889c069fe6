//! openagentpolicy files: of the policies that match, the one with the strictest action decides.

mod action;
mod conditions;
mod config;
pub(crate) mod english;
mod schema;

use std::collections::HashSet;
use std::sync::Arc;

pub(crate) use config::{Ai, Compiler, Config, Provider, Settings};
pub(crate) use schema::{config_schema, draft_schema, schema};

use self::action::Action;
use self::conditions::Reader;
use super::manifest::is_shadow;
use super::reading::{self, one_or_many};
use super::tools::lists;
use super::{Effect, Inventory, InventoryState, LoadError, Loader, Policies, ToolRule, Trigger};
use crate::document::{Node, Position, Problem, Table};
use crate::model::{Object, named};
use crate::rules;
use crate::rules::tool::{Names, Subject, all_of};

const POLICY_KEYS: &[&str] = &[
    "id",
    "name",
    "description",
    "enabled",
    "mode",
    "policy_type",
    "trigger",
    "conditions",
    "action",
    "english",
    "hints",
    "source",
    "validation",
    "version",
    "tags",
    "metadata",
    "$schema",
];

named! {
    enum PolicyType as "policy type" {
        Structured = "structured",
        Compiled = "compiled",
        English = "english",
    }
}

/// The policies in a document (one, a list, or a list under `policies`), and whether all are in shadow.
pub(crate) fn contents(document: &Node) -> Result<(&[Node], bool), Problem> {
    let Some(policies) = document.get("policies") else { return Ok((one_or_many(document), false)) };
    let table = document.table("the file")?;
    table.only("key", &["policies", "name", "description", "version", "mode", "$schema"])?;
    Ok((policies.list("policies")?, is_shadow(table)?))
}

pub(crate) fn is_english(policy: Table<'_>) -> Result<bool, Problem> {
    Ok(match policy.optional("policy_type", Node::word)? {
        Some(PolicyType::English) => true,
        Some(PolicyType::Structured | PolicyType::Compiled) => false,
        None => policy.get("english").is_some() && policy.get("conditions").is_none(),
    })
}

pub(crate) fn load(loader: &Loader, file: &str, mut document: Node) -> Result<Policies, LoadError> {
    document.reread_as_yaml_1_1();
    let whole = |problem: Problem| problem.in_file(file, None);
    let inventory = match &loader.inventory {
        InventoryState::None => None,
        InventoryState::Loaded(inventory) => Some(&**inventory),
        InventoryState::Failed(LoadError { errors }) => {
            let why = errors.first().map(|error| format!(": {error}")).unwrap_or_default();
            return Err(whole(Problem::new(document.at, format!("its inventory did not load{why}"))).into());
        }
    };
    let (nodes, shadow) = contents(&document).map_err(whole)?;
    loader.check_count(nodes.len(), document.at).map_err(whole)?;

    let (mut loaded, mut errors, mut ids) = (Policies::default(), Vec::new(), HashSet::new());
    for node in nodes {
        let id = node.get("id").and_then(|id| id.label("id").ok());
        let mut lowering = Lowering { loader, inventory, file, warnings: Vec::new() };
        if id.as_ref().is_some_and(|id| !ids.insert(id.clone())) {
            lowering.warnings.push(Problem::new(node.at, "another policy has the same id"));
        }
        let is_disabled = node.get("enabled").is_some_and(|enabled| enabled.flag("enabled") == Ok(false));
        match node.table("a policy").and_then(|table| lowering.policy(table)) {
            Ok(rules) => loaded.tools.extend(rules),
            // Switching a broken policy off must be a way to get the others loaded.
            Err(problem) if is_disabled => lowering.warnings.push(problem),
            Err(problem) => errors.push(problem.in_file(file, id.as_deref())),
        }
        loaded
            .warnings
            .extend(lowering.warnings.into_iter().map(|warning| warning.in_file(file, id.as_deref())));
    }
    match errors.is_empty() {
        true if shadow => Ok(loaded.in_shadow()),
        true => Ok(loaded),
        false => Err(LoadError { errors }),
    }
}

/// The reading of one policy.
struct Lowering<'a> {
    loader: &'a Loader,
    inventory: Option<&'a Inventory>,
    file: &'a str,
    warnings: Vec<Problem>,
}

impl Lowering<'_> {
    fn policy(&mut self, table: Table<'_>) -> Result<Vec<ToolRule>, Problem> {
        table.only("key", POLICY_KEYS)?;
        if !is_english(table)? {
            return self.structured(table);
        }
        let at = table.position_of("english");
        if let Some(setting) = self.loader.tool_settings.english_refused_by {
            let message = format!("this policy is in English, and the configuration has `{setting}`");
            return Err(
                Problem::new(at, message).help("turn it into a structured one with `pathwarden compile`")
            );
        }
        let no_inventory =
            || Problem::new(at, "an English policy needs an inventory").help("name one with --inventory");
        let compiled = english::compile(table, self.inventory.ok_or_else(no_inventory)?)?;
        self.structured(Node::from_json(&compiled.into_policy(at)?, at).table("a policy")?)
    }

    /// The policy's rule, and those that it implies.
    fn structured(&mut self, table: Table<'_>) -> Result<Vec<ToolRule>, Problem> {
        let id = table.required("id", reading::name)?;
        refuse_unenforceable(table)?;
        let on = table.required("trigger", Node::table)?;
        on.only("key", &["event", "tool_id", "agent_id"])?;
        let trigger: Trigger = on.required("event", Node::word)?;
        let (tool, agent) = (on.optional("tool_id", reading::name)?, on.optional("agent_id", reading::name)?);
        self.check_trigger(on, trigger, tool.as_deref(), agent.as_deref())?;
        let action = table
            .required("action", Node::table)
            .and_then(|action| self.action(action, trigger, tool.as_deref()))?;

        let mut reader = Reader::new(self, trigger, tool.as_deref());
        reader.redacts = action.effect == Effect::RedactResult;
        let condition = table.get("conditions").map(|node| reader.condition(node, 0)).transpose()?;
        let (failures, facts) = (reader.failures, reader.facts);
        let of_tool = || tool.as_deref().map(|tool| rules::Node::leaf(Names::exactly(Subject::Tool, tool)));
        let (failures, guards): (Vec<_>, Vec<_>) = failures.into_iter().unzip();
        let guards = guards.into_iter().map(rules::Node::negated);
        let when = all_of(of_tool().into_iter().chain(guards).chain(condition).collect());

        let Action { effect, rank, message } = action;
        let mut rule = ToolRule {
            rank,
            message,
            ..ToolRule::new(&id, self.file, lists::OPENAGENTPOLICY, trigger, effect, when)
        };
        let written = ["trigger", "conditions", "action"]
            .into_iter()
            .filter_map(|key| Some((key.into(), table.get(key)?.to_json())));
        let mut params: Object = written.collect();
        params.extend((!facts.is_empty()).then(|| ("inventory".into(), facts.into())));
        rule.listing.params = Arc::new(params);
        rule.listing.enabled = table.optional("enabled", Node::flag)?.unwrap_or(true);
        rule.listing.shadow = is_shadow(table)?;
        rule.listing.agent_id = agent.map(Arc::from);
        rule.listing.description = table
            .optional("description", Node::label)?
            .or(table.optional("name", Node::label)?)
            .unwrap_or_default();

        let exemption = self.loader.tool_settings.blocks_by_default().then(|| exemption(&rule)).flatten();
        let warning = (!failures.is_empty()).then(|| {
            error_warning(&rule, all_of(of_tool().into_iter().chain([rules::Node::any(failures)]).collect()))
        });
        Ok([rule].into_iter().chain(exemption).chain(warning).collect())
    }

    fn check_trigger(
        &mut self,
        on: Table<'_>,
        trigger: Trigger,
        tool: Option<&str>,
        agent: Option<&str>,
    ) -> Result<(), Problem> {
        let at = on.position_of("tool_id");
        match (tool, self.inventory) {
            (Some(_), _) if trigger == Trigger::FinalResponse => self.unresolved(
                Problem::new(at, "a final response comes from no tool").help("leave `tool_id` out"),
            )?,
            (Some(tool), _) if tool.contains('*') => self.unresolved(
                Problem::new(at, "`tool_id` is one exact id").help("leave it out to mean every tool"),
            )?,
            (Some(tool), Some(inventory)) if !inventory.tools.contains_key(tool) => {
                self.unresolved(inventory.unknown_tool(at, tool))?
            }
            _ => {}
        }
        agent.into_iter().for_each(|agent| self.check_agent(on.position_of("agent_id"), agent));
        Ok(())
    }

    /// Inventories seldom list every agent, so an unlisted agent is only a warning.
    fn check_agent(&mut self, at: Position, agent: &str) {
        let known: Vec<_> =
            self.inventory.iter().flat_map(|own| &own.agents).map(|own| own.id.as_str()).collect();
        if !known.is_empty() && !known.contains(&agent) {
            self.warnings.push(Problem::unknown(at, "agent", agent, &known));
        }
    }

    /// Reports a problem that keeps the policy from ever matching. Always an error unless the default blocks.
    fn unresolved(&mut self, problem: Problem) -> Result<(), Problem> {
        if self.loader.tool_settings.blocks_by_default() { self.report(problem) } else { Err(problem) }
    }

    /// As a warning or, with `fail_on_unresolved_fields`, as an error.
    fn report(&mut self, problem: Problem) -> Result<(), Problem> {
        if self.loader.tool_settings.fail_on_unresolved_fields {
            return Err(problem);
        }
        self.warnings.push(problem);
        Ok(())
    }
}

/// A model's draft that `compile` could not confirm must not be enforced by being saved.
fn refuse_unenforceable(policy: Table<'_>) -> Result<(), Problem> {
    match policy.get("validation").and_then(|validation| validation.get("enforceability")) {
        Some(node) if node.text("enforceability")? != "enforceable" => {
            Err(Problem::new(node.at, "this policy is not marked `enforceable`")
                .help("review it, then remove `validation`"))
        }
        _ => Ok(()),
    }
}

/// Keeps a default of `block` from deciding a call that `rule` lets through, or blocks by itself.
fn exemption(rule: &ToolRule) -> Option<ToolRule> {
    let settles =
        matches!(rule.effect, Effect::Allow | Effect::Modify { .. } | Effect::Redirect { .. } | Effect::Deny);
    let exemption = || ToolRule {
        list: lists::DEFAULT_ACTION,
        rank: 0,
        effect: Effect::Exempt,
        implied: true,
        ..rule.clone()
    };
    (settles && rule.trigger != Trigger::AfterCall).then(exemption)
}

/// A rule that warns when `rule` is skipped because of `on_policy_error`.
fn error_warning(rule: &ToolRule, when: rules::Node) -> ToolRule {
    let name = &rule.listing.name;
    let mut warning =
        ToolRule::new("_policy_error", &rule.listing.source, lists::ERRORS, rule.trigger, Effect::Warn, when);
    warning.message = Some(format!(
        "a pattern of {name} reached its step limit, and `on_policy_error` lets the call go on without that policy"
    ));
    warning.implied = true;
    warning.listing.enabled = rule.listing.enabled;
    warning.listing.shadow = rule.listing.shadow;
    warning.listing.agent_id = rule.listing.agent_id.clone();
    warning
}
