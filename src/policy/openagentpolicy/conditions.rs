//! A policy's `conditions`, with each field checked against its event and the inventory.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use super::Lowering;
use crate::document::{Node, Position, Problem, Shape, Table};
use crate::model::json::{self, excerpt};
use crate::model::{Object, named};
use crate::policy::inventory::Tool;
use crate::policy::{Trigger, reading};
use crate::rules;
use crate::rules::tool::{Comparison, Operand, Path, Test, all_of};

const TOOL_FIELDS: &[&str] = &["tool.id", "tool.name", "tool.risk_level", "tool.side_effect"];

named! {
    pub(super) enum Operator as "operator" {
        Equal = "==",
        NotEqual = "!=",
        Greater = ">",
        AtLeast = ">=",
        Less = "<",
        AtMost = "<=",
        In = "in",
        NotIn = "not_in",
        Contains = "contains",
        Regex = "regex",
        Exists = "exists",
        NotExists = "not_exists",
    }
}

pub(super) struct Reader<'a, 'b> {
    policy: &'a mut Lowering<'b>,
    trigger: Trigger,
    tool: Option<&'a str>,
    /// The policy redacts, so it must not miss a match in a part of the result that was cut off.
    pub redacts: bool,
    /// Where `on_policy_error` allows: for each pattern that can fail, two tests of whether it does.
    pub failures: Vec<(rules::Node, rules::Node)>,
    /// What was taken from the inventory, by field and tool.
    pub facts: Object,
}

impl<'a, 'b> Reader<'a, 'b> {
    pub fn new(policy: &'a mut Lowering<'b>, trigger: Trigger, tool: Option<&'a str>) -> Self {
        Self { policy, trigger, tool, redacts: false, failures: Vec::new(), facts: Object::new() }
    }

    pub fn condition(&mut self, node: &Node, depth: usize) -> Result<rules::Node, Problem> {
        let limit = self.policy.loader.limits.compound_depth;
        if depth > limit {
            return Err(Problem::new(node.at, format!("conditions nest past the limit of {limit} levels")));
        }
        if let Shape::List(items) = &node.shape {
            return self.each(items, depth).map(all_of);
        }
        let table = node.table("a condition")?;
        table.only("key", &["field", "operator", "value", "case_sensitive", "all", "any", "not"])?;
        let is_leaf = ["field", "operator", "value"].iter().any(|key| table.get(key).is_some());
        match (table.get("all"), table.get("any"), table.get("not"), is_leaf) {
            (None, None, None, true) => self.leaf(table),
            (None, None, None, false) if depth == 0 && table.entries.is_empty() => Ok(all_of(Vec::new())),
            (Some(all), None, None, false) => self.each(all.list("all")?, depth).map(all_of),
            (None, Some(any), None, false) => {
                let items = any.list("any")?;
                if items.is_empty() {
                    self.policy.warnings.push(Problem::new(any.at, "an empty `any` never holds"));
                }
                self.each(items, depth).map(rules::Node::any)
            }
            (None, None, Some(not), false) => self.condition(not, depth + 1).map(rules::Node::negated),
            _ => {
                Err(Problem::new(table.at, "a condition has exactly one of `field`, `all`, `any` and `not`"))
            }
        }
    }

    fn each(&mut self, items: &[Node], depth: usize) -> Result<Vec<rules::Node>, Problem> {
        items.iter().map(|item| self.condition(item, depth + 1)).collect()
    }

    fn leaf(&mut self, table: Table<'_>) -> Result<rules::Node, Problem> {
        use Operator::*;
        let field = table.required("field", reading::name)?;
        let operator = table.required("operator", Node::word)?;
        let ignore_case = !table.optional("case_sensitive", Node::flag)?.unwrap_or(false);
        let value = || reading::operand_value(table);
        let beyond = |side, or_equal| {
            Ok::<_, Problem>(Test::Beyond { limit: reading::limit(value()?, "value")?, side, or_equal })
        };
        let test = match operator {
            Equal | NotEqual => self.one_of(&field, std::slice::from_ref(value()?)),
            In | NotIn => self.one_of(&field, value()?.list("value")?),
            Greater | AtLeast => beyond(Ordering::Greater, operator == AtLeast)?,
            Less | AtMost => beyond(Ordering::Less, operator == AtMost)?,
            Contains => Test::includes(table.required("value", |node, _| Ok(node.to_json()))?, ignore_case),
            Regex => Test::python(&value()?.label("value")?, ignore_case).map_err(|why| {
                Problem::new(table.position_of("value"), format!("the pattern is not valid: {why}"))
            })?,
            Exists | NotExists => Test::NoneOf(vec![Value::Null]),
        };
        let operand = match self.operand(&field, table.position_of("field")) {
            Ok(operand) => operand,
            Err((problem, operand)) => self.policy.unresolved(problem).map(|()| operand)?,
        };
        // A missing field is null.
        let if_missing = matches!(&test, Test::OneOf(values) if values.contains(&Value::Null));
        let compare_to =
            |operand, test| rules::Node::leaf(Comparison { field: field.clone(), operand, test, if_missing });
        if self.policy.loader.tool_settings.allows_on_error {
            let compare = |test| compare_to(operand.clone(), test);
            self.failures.extend(test.failure().map(compare).zip(test.failure().map(compare)));
        }
        let leaf = match operand {
            Operand::Result(path) if self.redacts => compare_to(Operand::UncutResult(path), test),
            operand => compare_to(operand, test),
        };
        Ok(if matches!(operator, NotEqual | NotIn | NotExists) { leaf.negated() } else { leaf })
    }

    /// Also warns of a value that the inventory says the field never has.
    fn one_of(&mut self, field: &str, nodes: &[Node]) -> Test {
        let tool =
            self.policy.inventory.zip(self.tool).and_then(|(inventory, tool)| inventory.tools.get(tool));
        let argument = tool.and_then(|tool| tool.argument(field.strip_prefix("tool_args.").unwrap_or(field)));
        let allowed = argument.map_or(&[][..], |argument| &argument.allowed_values);
        for (node, value) in
            nodes.iter().map(|node| (node, node.to_json())).filter(|(_, value)| !value.is_null())
        {
            if field == "agent_id" {
                self.policy.check_agent(node.at, &json::text(&value));
            } else if !allowed.is_empty() && !allowed.iter().any(|own| json::equal(own, &value)) {
                let message = format!(
                    "{} is not among the allowed values of `{}`",
                    excerpt(&value.to_string()),
                    excerpt(field)
                );
                self.policy.warnings.push(Problem::new(node.at, message));
            }
        }
        Test::OneOf(nodes.iter().map(Node::to_json).collect())
    }

    /// On error, also returns the operand to use if the error is downgraded to a warning.
    fn operand(&mut self, field: &str, at: Position) -> Result<Operand, (Problem, Operand)> {
        let (root, rest) = field.split_once('.').map_or((field, None), |(root, rest)| (root, Some(rest)));
        let nothing = |problem| (problem, Operand::Nothing);
        let elsewhere =
            || nothing(Problem::new(at, format!("`{}` does not exist on {}", excerpt(field), self.trigger)));
        let is_call = self.trigger != Trigger::FinalResponse;
        match (root, rest) {
            ("agent_id", None) => Ok(Operand::Agent),
            ("metadata", _) => Ok(Operand::Metadata(rest.map(Path::new))),
            ("final_response", None) if !is_call => Ok(Operand::Response),
            ("tool_result", _) if self.trigger == Trigger::AfterCall => {
                Ok(Operand::Result(rest.map(Path::new)))
            }
            ("final_response", None) | ("tool_result", _) => Err(elsewhere()),
            ("tool_args" | "tool", _) | (_, None) if !is_call => Err(elsewhere()),
            ("tool_args", None) => Ok(Operand::Arguments(None)),
            ("tool_args", Some(path)) | (path, None) => self.argument(path, at),
            ("tool", Some("id")) => Ok(Operand::Tool),
            ("tool", Some("name")) => self.fact(field, at, |tool| {
                Some(tool.term.name.as_ref().unwrap_or(&tool.term.id).as_str().into())
            }),
            ("tool", Some("risk_level")) => {
                self.fact(field, at, |tool| tool.risk_level.as_deref().map(Value::from))
            }
            ("tool", Some("side_effect")) => self.fact(field, at, |tool| tool.side_effect.map(Value::from)),
            ("tool", _) => Err(nothing(Problem::unknown(at, "field", field, TOOL_FIELDS))),
            _ => {
                let help = "start it with `tool_args.`, `tool_result.`, `metadata.` or `tool.`";
                Err(nothing(Problem::new(at, format!("unknown field `{}`", excerpt(field))).help(help)))
            }
        }
    }

    fn argument(&self, path: &str, at: Position) -> Result<Operand, (Problem, Operand)> {
        let operand = Operand::Arguments(Some(Path::new(path)));
        let first = path.split('.').next().unwrap_or(path);
        match self.policy.inventory.and_then(|inventory| inventory.argument_names(self.tool)) {
            Some(known) if !known.contains(&path) && !known.contains(&first) => {
                let mut problem = Problem::unknown(at, "argument", path, &known);
                problem
                    .help
                    .get_or_insert_with(|| "list it under the tool's `arguments` in the inventory".into());
                Err((problem, operand))
            }
            _ => Ok(operand),
        }
    }

    fn fact(
        &mut self,
        field: &str,
        at: Position,
        read: impl Fn(&Tool) -> Option<Value>,
    ) -> Result<Operand, (Problem, Operand)> {
        let Some(inventory) = self.policy.inventory else {
            let problem =
                Problem::new(at, format!("`{field}` needs an inventory")).help("name one with --inventory");
            return Err((problem, Operand::Nothing));
        };
        let facts: Object =
            inventory.tools.iter().filter_map(|(id, tool)| Some((id.clone(), read(tool)?))).collect();
        self.facts.insert(field.into(), facts.clone().into());
        Ok(Operand::OfTool(Arc::new(facts.into_iter().collect::<HashMap<_, _>>())))
    }
}
