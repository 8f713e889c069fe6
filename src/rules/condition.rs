//! The one compiled form: a tree of typed conditions.

use std::sync::Arc;

use serde_json::{Value, json};

use super::check::{Check, Finding, Undecided};
use super::selector::Selector;
use super::timeline::History;
use super::tool::Glob;
use crate::model::field::Tense;
use crate::model::{KindSet, Object};

/// A single test: a leaf of the condition tree.
pub(crate) trait Condition: Send + Sync {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided>;

    /// States the fact that made it pass or fail. Under a `not`, a pass is the violation.
    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding;

    fn reach(&self) -> Reach {
        Reach::any()
    }

    /// If it is a test of the tool's name and nothing else, the names that pass.
    fn tool_names(&self) -> Option<&[Glob]> {
        None
    }

    /// See [`Node::reads`]. A condition that does not say counts as reading everything.
    fn reads(&self) -> Vec<String> {
        vec![String::new()]
    }
}

/// The kinds of step on which a condition can come out each way. A policy is not evaluated for a
/// kind on which it cannot fail.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Reach {
    pub may_pass: KindSet,
    pub may_fail: KindSet,
}

impl Reach {
    pub fn any() -> Self {
        Self { may_pass: KindSet::all(), may_fail: KindSet::all() }
    }

    fn negated(self) -> Self {
        Self { may_pass: self.may_fail, may_fail: self.may_pass }
    }

    fn and(self, other: Self) -> Self {
        Self {
            may_pass: self.may_pass.intersection(other.may_pass),
            may_fail: self.may_fail.union(other.may_fail),
        }
    }
}

enum Form {
    /// Passes for every step outside `target`.
    Leaf {
        target: Option<Selector>,
        condition: Box<dyn Condition>,
    },
    All(Vec<Node>),
    Any(Vec<Node>),
    Not(Box<Node>),
}

pub(crate) struct Node {
    form: Form,
    reach: Reach,
    history: History,
    rule_type: Arc<str>,
    label: String,
    /// Set for a rule that declares what it reads.
    reads: Option<Vec<String>>,
}

impl Node {
    pub fn leaf(condition: impl Condition + 'static) -> Self {
        let reach = condition.reach();
        Self::new(Form::Leaf { target: None, condition: Box::new(condition) }, reach, "")
    }

    pub(super) fn targeted(target: Selector, condition: impl Condition + 'static) -> Self {
        let reach = Reach { may_pass: KindSet::all(), may_fail: target.kinds() };
        Self::new(Form::Leaf { target: Some(target), condition: Box::new(condition) }, reach, "")
    }

    /// Passes when it has no children.
    pub fn all(children: Vec<Self>) -> Self {
        let reach = Self::joint_reach(children.iter().map(|child| child.reach));
        Self::new(Form::All(children), reach, "all_of")
    }

    pub fn any(children: Vec<Self>) -> Self {
        let reach = Self::joint_reach(children.iter().map(|child| child.reach.negated())).negated();
        Self::new(Form::Any(children), reach, "any_of")
    }

    pub fn negated(self) -> Self {
        let reach = self.reach.negated();
        Self::new(Form::Not(Box::new(self)), reach, "not")
    }

    /// Replaces a compound that has one child with that child. For trees that are never shown to users.
    pub fn unwrapped(self) -> Self {
        match self.form {
            Form::All(children) if children.len() == 1 => {
                children.into_iter().next().unwrap_or_else(|| Self::all(Vec::new()))
            }
            form => Self { form, ..self },
        }
    }

    /// Sets what the condition tree calls this node.
    pub fn named(self, rule_type: &str, label: String) -> Self {
        Self { rule_type: rule_type.into(), label, ..self }
    }

    pub(super) fn over(self, history: History) -> Self {
        Self { history, ..self }
    }

    pub(super) fn reading(self, paths: Vec<String>) -> Self {
        Self { reads: Some(paths), ..self }
    }

    /// The values that it may read, of this step or an earlier one, as dotted paths from `input`,
    /// `output`, `properties`, `meta`, `agent_data` or `context`. The empty path is all of them.
    pub fn reads(&self) -> Vec<String> {
        self.reads.clone().unwrap_or_else(|| match &self.form {
            Form::Leaf { target: None, condition } => condition.reads(),
            Form::Leaf { .. } => vec![String::new()],
            Form::All(children) | Form::Any(children) => children.iter().flat_map(Self::reads).collect(),
            Form::Not(child) => child.reads(),
        })
    }

    fn new(form: Form, reach: Reach, rule_type: &str) -> Self {
        Self {
            form,
            reach,
            history: History::default(),
            rule_type: rule_type.into(),
            label: rule_type.into(),
            reads: None,
        }
    }

    fn joint_reach(reaches: impl Iterator<Item = Reach>) -> Reach {
        reaches.fold(Reach { may_pass: KindSet::all(), may_fail: KindSet::NONE }, Reach::and)
    }

    pub fn reach(&self) -> Reach {
        self.reach
    }

    /// The tools that it names, if it certainly fails for all others.
    pub fn tool_names(&self) -> Option<&[Glob]> {
        match &self.form {
            Form::Leaf { target: None, condition } => condition.tool_names(),
            // Only the first child counts: it could be undecided before a later one tests the name.
            Form::All(children) => children.first()?.tool_names(),
            _ => None,
        }
    }

    pub fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        if !self.reach.may_fail.contains(check.kind) {
            return Ok(true);
        }
        if !self.reach.may_pass.contains(check.kind) {
            return Ok(false);
        }
        let any_is = |children: &[Self], wanted: bool| {
            for child in children {
                if child.passes(check)? == wanted {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        match &self.form {
            Form::Leaf { target: Some(target), .. }
                if !target.matches_as(check.kind, check.step, Tense::Intended) =>
            {
                Ok(true)
            }
            Form::Leaf { condition, .. } => {
                check.history.set(self.history);
                check.at_worst(|| condition.passes(check))
            }
            Form::All(children) => any_is(children, false).map(|failed| !failed),
            Form::Any(children) => any_is(children, true),
            Form::Not(child) => check.negating(|| child.passes(check)).map(|passed| !passed),
        }
    }

    /// Evaluates every node, with reasons. Only violations and explanations pay for this.
    pub fn trace(&self, check: &Check<'_>) -> Trace<'_> {
        let outcome = self.passes(check);
        let passed = outcome == Ok(true);
        let children: Vec<_> = match &self.form {
            Form::Leaf { .. } => Vec::new(),
            Form::All(children) | Form::Any(children) => {
                children.iter().map(|child| child.trace(check)).collect()
            }
            Form::Not(child) => vec![check.negating(|| child.trace(check))],
        };
        let finding = match (&self.form, outcome) {
            (_, Err(Undecided(reason))) => Finding::new(reason).with("undecided", true),
            (Form::Leaf { target: Some(target), .. }, _) if !target.matches(check.step, Tense::Intended) => {
                Finding::new(format!("this step is not {target}"))
            }
            (Form::Leaf { condition, .. }, _) => condition.describe(check, passed),
            (Form::Not(_), _) => joined(children.iter()),
            _ => joined(children.iter().filter(|child| child.passed == passed)),
        };
        Trace { node: self, passed, finding, children }
    }
}

/// One finding out of those of the children that decided a compound.
fn joined<'a>(deciding: impl Iterator<Item = &'a Trace<'a>>) -> Finding {
    let mut all = Finding::default();
    for Trace { finding, .. } in deciding {
        if !all.reason.is_empty() {
            all.reason.push_str(", and ");
        }
        all.reason.push_str(&finding.reason);
        all.cause = all.cause.or_else(|| finding.cause.clone());
        for (key, fact) in &finding.facts {
            all.facts.entry(key).or_insert_with(|| fact.clone());
        }
    }
    all
}

/// How each node of a condition came out.
pub(crate) struct Trace<'a> {
    node: &'a Node,
    pub passed: bool,
    pub finding: Finding,
    pub children: Vec<Trace<'a>>,
}

impl Trace<'_> {
    pub fn label(&self) -> &str {
        &self.node.label
    }

    /// As `violation_details`.
    pub fn details(&self) -> Object {
        let mut details = self.finding.clone().into_details();
        self.add_children(&mut details);
        details
    }

    fn add_children(&self, to: &mut Object) {
        let sub_result = |child: &Self| {
            let mut result =
                json!({"rule_type": child.node.rule_type, "label": child.label(), "passed": child.passed});
            result.as_object_mut().into_iter().for_each(|result| child.add_children(result));
            result
        };
        if !self.children.is_empty() {
            to.insert("sub_results".into(), self.children.iter().map(sub_result).collect::<Value>());
        }
    }
}
