//! Parses an expression, refuses what it may not name, and routes its operands through the meter.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cel::IdedExpr;
use cel::common::ast::{CallExpr, ComprehensionExpr, EntryExpr, Expr, LiteralValue};
use regex::{Regex, RegexBuilder};

use super::meter::{CHARGE, DURATION, ENV, MATCHES};
use crate::model::json;

const MAX_SOURCE_BYTES: usize = 4096;
/// The interpreter recurses, on the stack of whoever asks.
const MAX_DEPTH: usize = 24;
const MAX_PATTERN_BYTES: usize = 1 << 20;
/// Room for the parser to recurse once for each byte of the longest source.
const PARSER_STACK_BYTES: usize = 256 << 20;

pub(super) const STEP_MEMBERS: &[&str] =
    &["agent_id", "task_id", "step_type", "step_name", "scope", "verb", "input", "properties", "meta"];
const CONTEXT_MEMBERS: &str = "agent_id task_id environment risk_classification user_id agent_name agent_purpose \
    agent_owner agent_allowed_tools user_settings cross_execution_counts project_root metadata";
const TYPES: &str = "bool bytes double int list map null_type string type uint";
/// Only functions whose cost is linear in their operands.
const FUNCTIONS: &str = "size bool int uint double string bytes type dyn timestamp duration";
const METHODS: &str = "size contains startsWith endsWith lowerAscii upperAscii trim split substring orValue hasValue \
    getFullYear getMonth getDate getDayOfMonth getDayOfWeek getDayOfYear getHours getMinutes getSeconds getMilliseconds";

fn lists(names: &str, name: &str) -> bool {
    names.split(' ').any(|known| known == name)
}

pub(super) struct Program {
    pub tree: IdedExpr,
    pub patterns: Arc<[Regex]>,
    /// Each variable's members that are named; `None` stands for the variable as a whole.
    read: BTreeMap<String, BTreeSet<Option<String>>>,
}

impl Program {
    /// `subject` is the variable that holds what is judged.
    pub fn compile(source: &str, subject: &'static str) -> Result<Self, String> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(format!("it is longer than {MAX_SOURCE_BYTES} bytes"));
        }
        let compile = || {
            let mut tree = ENV.parser().max_recursion_depth(32).parse(source).map_err(|errors| {
                let first = errors
                    .errors
                    .first()
                    .map(|error| format!("{} (at column {})", json::excerpt(&error.msg), error.pos.1));
                first.unwrap_or_default()
            })?;
            let mut pass =
                Pass { subject, bound: Vec::new(), patterns: Vec::new(), read: BTreeMap::new(), nodes: 0 };
            pass.operand(&mut tree, 0)?;
            Ok(Self { tree, patterns: pass.patterns.into(), read: pass.read })
        };
        std::thread::scope(|scope| {
            let parser =
                std::thread::Builder::new().stack_size(PARSER_STACK_BYTES).spawn_scoped(scope, compile);
            parser
                .map_err(|error| error.to_string())?
                .join()
                .unwrap_or_else(|_| Err("it is not valid CEL".into()))
        })
    }

    pub fn variables(&self) -> impl Iterator<Item = &str> {
        self.read.keys().map(String::as_str)
    }

    pub fn reads(&self, variable: &str, member: &str) -> bool {
        self.read
            .get(variable)
            .into_iter()
            .flatten()
            .any(|named| named.as_deref().is_none_or(|name| name == member))
    }
}

fn call(name: &str, operand: IdedExpr, constant: usize) -> Expr {
    let constant = IdedExpr { id: 0, expr: Expr::Literal(LiteralValue::Int((constant as i64).into())) };
    Expr::Call(CallExpr { func_name: name.into(), target: None, args: vec![operand, constant] })
}

fn charge(node: &mut IdedExpr, each_item: usize) {
    let operand = std::mem::take(node);
    node.expr = call(CHARGE, operand, each_item);
}

/// The variable in which a macro gathers its result.
fn is_accumulator(node: &IdedExpr) -> bool {
    matches!(&node.expr, Expr::Ident(name) if name.starts_with('@'))
}

struct Pass {
    subject: &'static str,
    /// The variables of the loops around the node.
    bound: Vec<String>,
    patterns: Vec<Regex>,
    read: BTreeMap<String, BTreeSet<Option<String>>>,
    nodes: usize,
}

impl Pass {
    fn operand(&mut self, node: &mut IdedExpr, depth: usize) -> Result<(), String> {
        self.visit(node, depth)?;
        // The interpreter knows a macro by its shape, which must stay. A list pays item by item.
        let is_free = match &node.expr {
            Expr::Call(call) => call.args.iter().any(is_accumulator),
            Expr::Literal(literal) => !matches!(literal, LiteralValue::String(_) | LiteralValue::Bytes(_)),
            Expr::List(_) => true,
            _ => is_accumulator(node),
        };
        if !is_free {
            charge(node, 0);
        }
        Ok(())
    }

    fn visit(&mut self, node: &mut IdedExpr, depth: usize) -> Result<(), String> {
        if depth > MAX_DEPTH {
            return Err(format!("it nests more than {MAX_DEPTH} deep"));
        }
        self.nodes += 1;
        let depth = depth + 1;
        match &mut node.expr {
            Expr::Literal(_) => Ok(()),
            Expr::Ident(name) => self.variable(name, None),
            Expr::Select(select) => match &select.operand.expr {
                Expr::Ident(name) => self.variable(name, Some(&select.field)),
                _ => self.visit(&mut select.operand, depth),
            },
            Expr::List(list) => list.elements.iter_mut().try_for_each(|item| self.operand(item, depth)),
            Expr::Map(map) => map.entries.iter_mut().try_for_each(|entry| match &mut entry.expr {
                EntryExpr::MapEntry(entry) => {
                    self.operand(&mut entry.key, depth)?;
                    self.operand(&mut entry.value, depth)
                }
                EntryExpr::StructField(_) => Err("it builds a message".into()),
            }),
            Expr::Comprehension(each) => self.comprehension(each, depth),
            Expr::Call(called) if called.func_name == "matches" => {
                let operands = called
                    .target
                    .take()
                    .map(|target| *target)
                    .into_iter()
                    .chain(called.args.drain(..))
                    .collect();
                node.expr = self.matches(operands, depth)?;
                Ok(())
            }
            Expr::Call(called) => {
                let (name, known) =
                    (&called.func_name, if called.target.is_some() { METHODS } else { FUNCTIONS });
                let is_operator = name.contains(|c: char| !c.is_alphanumeric() && c != '_' && c != '.')
                    && !name.starts_with('.');
                if !is_operator && !lists(known, name) {
                    return Err(format!(
                        "unknown function `{name}`; here you can use matches, {}",
                        known.replace(' ', ", ")
                    ));
                }
                called
                    .target
                    .as_deref_mut()
                    .into_iter()
                    .chain(&mut called.args)
                    .try_for_each(|arg| self.operand(arg, depth))?;
                if called.func_name == "duration" {
                    for arg in &mut called.args {
                        arg.expr = call(DURATION, std::mem::take(arg), 0);
                    }
                }
                Ok(())
            }
            Expr::Struct(_) | Expr::Unspecified => Err("it builds a message, or is incomplete".into()),
        }
    }

    fn comprehension(&mut self, each: &mut ComprehensionExpr, depth: usize) -> Result<(), String> {
        self.visit(&mut each.iter_range, depth)?;
        let (outer, before) = (self.bound.len(), self.nodes);
        self.bound
            .extend([each.iter_var.clone(), each.accu_var.clone()].into_iter().chain(each.iter_var2.clone()));
        self.operand(&mut each.loop_step, depth)?;
        self.bound.truncate(outer);
        charge(&mut each.iter_range, self.nodes - before);
        Ok(())
    }

    fn matches(&mut self, operands: Vec<IdedExpr>, depth: usize) -> Result<Expr, String> {
        let Ok([mut text, IdedExpr { expr: Expr::Literal(LiteralValue::String(pattern)), .. }]) =
            <[IdedExpr; 2]>::try_from(operands)
        else {
            return Err("`matches` takes a text, and a pattern that is written out in quotes".into());
        };
        self.operand(&mut text, depth)?;
        let compiled = RegexBuilder::new(pattern.inner()).size_limit(MAX_PATTERN_BYTES).build();
        let last_line =
            |error: regex::Error| error.to_string().lines().last().unwrap_or_default().to_string();
        self.patterns.push(compiled.map_err(|error| format!("in a pattern: {}", last_line(error)))?);
        Ok(call(MATCHES, text, self.patterns.len() - 1))
    }

    fn variable(&mut self, name: &str, member: Option<&str>) -> Result<(), String> {
        if self.bound.iter().any(|bound| bound == name) || lists(TYPES, name) {
            return Ok(());
        }
        if ![self.subject, "context", "now"].contains(&name) {
            return Err(format!("unknown variable `{name}`; use {}, context or now", self.subject));
        }
        let members = match name {
            "step" => STEP_MEMBERS.join(" "),
            "context" => CONTEXT_MEMBERS.into(),
            _ => member.unwrap_or_default().into(),
        };
        if let Some(member) = member.filter(|member| !lists(&members, member)) {
            return Err(format!("`{name}` has no `{member}`; it has {}", members.replace(' ', ", ")));
        }
        self.read.entry(name.into()).or_default().insert(member.map(String::from));
        Ok(())
    }
}
