//! A policy's `action`.

use super::Lowering;
use crate::document::{Node, Problem, Table, closest};
use crate::model::{Object, named};
use crate::policy::{Effect, Trigger, reading};

named! {
    /// In the order in which they decide.
    pub(super) enum ActionType as "action" {
        Block = "block",
        RedirectTool = "redirect_tool",
        ModifyArgs = "modify_args",
        Warn = "warn",
        Escalate = "escalate",
        RedactResult = "redact_result",
        LogOnly = "log_only",
        Allow = "allow",
    }
}

impl ActionType {
    /// Ranks are even, so that another rule can be placed between any two.
    fn rank(self) -> u8 {
        2 * self as u8
    }
}

pub(super) struct Action {
    pub effect: Effect,
    pub rank: u8,
    pub message: Option<String>,
}

impl Lowering<'_> {
    pub(super) fn action(
        &mut self,
        table: Table<'_>,
        trigger: Trigger,
        tool: Option<&str>,
    ) -> Result<Action, Problem> {
        use ActionType::*;
        table.only("key", &["type", "message", "set", "target_tool", "args"])?;
        let (kind, message) = (table.required("type", Node::word)?, table.optional("message", Node::label)?);
        for (key, owner) in [("set", ModifyArgs), ("target_tool", RedirectTool), ("args", RedirectTool)] {
            let is_empty = |node: &Node| node.table(key).is_ok_and(|table| table.entries.is_empty());
            if let Some(node) = table.get(key).filter(|node| kind != owner && !is_empty(node)) {
                return Err(Problem::new(node.at, format!("`{key}` belongs to {owner}, not to {kind}")));
            }
        }
        let effect = match kind {
            Block => Effect::Deny,
            RedirectTool => {
                let target = table.required("target_tool", reading::name)?;
                if let Some(inventory) = self.inventory.filter(|own| !own.tools.contains_key(&target)) {
                    self.report(inventory.unknown_tool(table.position_of("target_tool"), &target))?;
                }
                let set = table
                    .optional("args", Node::table)?
                    .map(|args| self.arguments(args, Some(&target)))
                    .transpose()?;
                Effect::Redirect { tool: target, set: set.unwrap_or_default() }
            }
            ModifyArgs => Effect::Modify { set: self.arguments(table.required("set", Node::table)?, tool)? },
            Warn => Effect::Warn,
            Escalate => Effect::Escalate,
            RedactResult => Effect::RedactResult,
            LogOnly => Effect::LogOnly,
            Allow => Effect::Allow,
        };
        let (effect, rank, instead) = match (trigger, kind) {
            // Ranked after `RedactResult`, so that the warning does not prevent a redaction.
            (Trigger::AfterCall, Block | RedirectTool | ModifyArgs) => {
                (Effect::Warn, RedactResult.rank() + 1, "warns")
            }
            (Trigger::FinalResponse, RedirectTool | ModifyArgs | RedactResult) => {
                (Effect::Deny, Block.rank(), "blocks")
            }
            (Trigger::BeforeCall, RedactResult) => (effect, kind.rank(), "is only listed"),
            _ => return Ok(Action { effect, rank: kind.rank(), message }),
        };
        let problem = Problem::new(table.position_of("type"), format!("{kind} cannot be done on {trigger}"));
        self.report(problem.help(format!("as it stands, the policy {instead}")))?;
        Ok(Action { effect, rank, message })
    }

    /// Arguments to set on a call of `tool`.
    fn arguments(&mut self, table: Table<'_>, tool: Option<&str>) -> Result<Object, Problem> {
        let known = self.inventory.and_then(|inventory| inventory.argument_names(tool));
        let mut set = Object::new();
        for entry in table.entries {
            let name = entry.key.strip_prefix("tool_args.").unwrap_or(&entry.key);
            match known.as_deref().filter(|known| !known.contains(&name)) {
                // A cap with a misspelt name would leave the real argument as it was.
                Some(known) if closest(name, known).is_some() => {
                    self.unresolved(Problem::unknown(entry.key_at, "argument", name, known))?
                }
                Some(known) => self.report(Problem::unknown(entry.key_at, "argument", name, known))?,
                None if name.contains('.') => self.report(Problem::new(
                    entry.key_at,
                    "only whole arguments can be set, so this adds one with a dot in its name",
                ))?,
                None => {}
            }
            set.insert(name.into(), entry.value.to_json());
        }
        Ok(set)
    }
}
