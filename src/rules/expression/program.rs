//! Parses an expression, refuses what it may not name, and routes its operands through the meter.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cel::IdedExpr;
use cel::common::ast::{CallExpr, ComprehensionExpr, EntryExpr, Expr, LiteralValue, operators};
use regex::{Regex, RegexBuilder};

use super::arguments::{AMONG, EQUALS, OPAQUE};
use super::meter::{CHARGE, DURATION, ENV, MATCHES};
use crate::model::json;

const MAX_SOURCE_BYTES: usize = 4096;
/// Limits nesting, because the interpreter recurses on the calling thread's stack.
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
            let mut pass = Pass {
                subject,
                bound: Vec::new(),
                patterns: Vec::new(),
                read: BTreeMap::new(),
                nodes: 0,
                arguments: 0,
            };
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

/// Puts the functions of [`super::arguments`] in place of an operator on the step's arguments.
fn allow_for_conversion(called: &mut CallExpr, are_arguments: &[bool]) {
    let node = |expr| IdedExpr { id: 0, expr };
    let function = |name: &str, args| CallExpr { func_name: name.into(), target: None, args };
    let mut comparison = |name| {
        let flags = are_arguments.iter().map(|&flag| node(Expr::Literal(LiteralValue::Boolean(flag.into()))));
        function(name, called.args.drain(..).chain(flags).collect())
    };
    match called.func_name.as_str() {
        operators::EQUALS => *called = comparison(EQUALS),
        operators::NOT_EQUALS => {
            *called = function(operators::LOGICAL_NOT, vec![node(Expr::Call(comparison(EQUALS)))])
        }
        operators::IN => *called = comparison(AMONG),
        operators::OPT_SELECT | operators::OPT_INDEX | operators::INDEX => {
            if let Some(whole) = called.args.first_mut() {
                whole.expr = call(OPAQUE, std::mem::take(whole), 0);
            }
        }
        _ => {}
    }
}

/// The variable in which a macro gathers its result.
fn is_accumulator(node: &IdedExpr) -> bool {
    matches!(&node.expr, Expr::Ident(name) if name.starts_with('@'))
}

struct Pass {
    subject: &'static str,
    /// The variables of the loops around the node, and whether each comes from the step's arguments.
    bound: Vec<(String, bool)>,
    patterns: Vec<Regex>,
    read: BTreeMap<String, BTreeSet<Option<String>>>,
    nodes: usize,
    /// How many of those nodes read the step's arguments.
    arguments: usize,
}

impl Pass {
    fn operand(&mut self, node: &mut IdedExpr, depth: usize) -> Result<(), String> {
        self.visit(node, depth)?;
        // Wrapping a macro's accumulator would break the macro. A list is charged item by item.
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
                let mut are_arguments = Vec::new();
                for operand in called.target.as_deref_mut().into_iter().chain(&mut called.args) {
                    let before = self.arguments;
                    self.operand(operand, depth)?;
                    are_arguments.push(self.arguments > before);
                }
                if are_arguments.contains(&true) {
                    allow_for_conversion(called, &are_arguments);
                }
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
        let arguments = self.arguments;
        self.visit(&mut each.iter_range, depth)?;
        let is_argument = self.arguments > arguments;
        let (outer, before) = (self.bound.len(), self.nodes);
        let items =
            [&each.iter_var].into_iter().chain(&each.iter_var2).map(|name| (name.clone(), is_argument));
        self.bound.extend(items.chain([(each.accu_var.clone(), false)]));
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
        if let Some((_, is_argument)) = self.bound.iter().rfind(|(bound, _)| bound == name) {
            self.arguments += usize::from(*is_argument);
            return Ok(());
        }
        if lists(TYPES, name) {
            return Ok(());
        }
        self.arguments += usize::from(name == "step" && member.is_none_or(|member| member == "input"));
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
