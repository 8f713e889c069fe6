//! What a step is expected to come to, and how a result differs from that.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::document::{Node, Problem, Table};
use crate::model::{Action, ApprovalState, EvalResult, Object, PolicyResult, json, named};

pub(crate) const KEYS: &[&str] =
    &["expect", "rule", "reason_contains", "violated", "obligation", "redacted_output"];

named! {
    pub(crate) enum Outcome as "outcome" {
        Allow = "allow",
        Warn = "warn",
        /// Either of the next two. It is only ever expected.
        Block = "block",
        Deny = "deny",
        RequireApproval = "require_approval",
    }
}

/// What a call came to.
pub(crate) struct Observed {
    pub result: EvalResult,
    /// What Record handed back in place of the output.
    pub output: Option<Object>,
}

impl Observed {
    pub fn outcome(&self) -> Outcome {
        let approval = self.result.approval.as_ref().map(|approval| approval.state);
        match self.result.action {
            Action::Allow => Outcome::Allow,
            Action::Warn => Outcome::Warn,
            Action::Block if approval == Some(ApprovalState::Pending) => Outcome::RequireApproval,
            Action::Block => Outcome::Deny,
        }
    }

    /// The policies that are violated, and the tool rules that matched.
    pub fn triggered(&self) -> impl Iterator<Item = &PolicyResult> {
        self.result.policies.iter().filter(|policy| policy.violated || policy.effect.is_some())
    }

    /// The triggered policies with their reasons.
    pub fn reasons(&self) -> String {
        let describe = |policy: &PolicyResult| match policy.reason() {
            Some(reason) => format!("{}: {reason}", policy.name),
            None => policy.name.to_string(),
        };
        let all: Vec<_> = self.triggered().map(describe).collect();
        if all.is_empty() { "no policy is triggered".into() } else { all.join("; ") }
    }
}

pub(crate) struct Expectation {
    pub outcome: Option<Outcome>,
    pub rule: Option<String>,
    reason_contains: Option<String>,
    violated: Option<BTreeSet<String>>,
    obligation: Option<Object>,
    redacted_output: Option<Object>,
}

impl Expectation {
    /// `None` if the step expects nothing.
    pub fn read(table: Table<'_>) -> Result<Option<Self>, Problem> {
        let mut given = table.entries.iter().filter(|entry| KEYS.contains(&entry.key.as_str())).peekable();
        if given.peek().is_none() {
            return Ok(None);
        }
        // A check that was left blank would pass whatever happens.
        if let Some(blank) = given.find(|entry| entry.value.is_null() || entry.value.text("") == Ok("")) {
            return Err(Problem::new(blank.key_at, format!("`{}` has no value", blank.key)));
        }
        let obligation = table.optional("obligation", Node::table)?;
        obligation.map(|call| call.only("obligation field", &["step_name", "input"])).transpose()?;
        Ok(Some(Self {
            outcome: table.optional("expect", Node::word)?,
            rule: table.optional("rule", Node::label)?,
            reason_contains: table.optional("reason_contains", Node::label)?,
            violated: table.each("violated", Node::label)?.map(BTreeSet::from_iter),
            obligation: obligation.map(Table::to_json),
            redacted_output: table.optional("redacted_output", Node::table)?.map(Table::to_json),
        }))
    }

    /// The first way in which `observed` is not as expected.
    pub fn difference(&self, observed: &Observed) -> Option<String> {
        let of_policies = self
            .other_outcome(observed)
            .or_else(|| self.other_violations(observed))
            .or_else(|| self.other_rule(observed));
        of_policies
            .map(|difference| format!("{difference} ({})", observed.reasons()))
            .or_else(|| self.other_obligation(observed))
            .or_else(|| self.other_output(observed))
    }

    fn other_outcome(&self, observed: &Observed) -> Option<String> {
        let (wanted, found) = (self.outcome?, observed.outcome());
        let agrees = wanted == found || (wanted == Outcome::Block && observed.result.blocked);
        (!agrees).then(|| format!("expected {wanted}, got {found}"))
    }

    fn other_violations(&self, observed: &Observed) -> Option<String> {
        let wanted = self.violated.as_ref()?;
        let violated = observed.triggered().filter(|policy| policy.violated);
        let found: BTreeSet<_> = violated.map(|policy| policy.name.to_string()).collect();
        (*wanted != found)
            .then(|| format!("expected the violated policies to be {:?}", Vec::from_iter(wanted)))
    }

    fn other_rule(&self, observed: &Observed) -> Option<String> {
        let is_named = |policy: &&PolicyResult| self.rule.as_ref().is_none_or(|rule| **rule == *policy.name);
        let named: Vec<_> = observed.triggered().filter(is_named).collect();
        if let Some(rule) = self.rule.as_ref().filter(|_| named.is_empty()) {
            return Some(format!("expected the rule {rule}"));
        }
        let text = self.reason_contains.as_deref()?;
        let is_given = named.iter().filter_map(|policy| policy.reason()).any(|reason| reason.contains(text));
        (!is_given).then(|| format!("expected a reason that contains {text:?}"))
    }

    fn other_obligation(&self, observed: &Observed) -> Option<String> {
        let wanted = self.obligation.as_ref()?;
        let found = serde_json::to_value(&observed.result.obligation).unwrap_or_default();
        let has = |(key, value): (&String, &Value)| found.get(key).is_some_and(|own| json::equal(own, value));
        (found.is_null() || !wanted.iter().all(has))
            .then(|| format!("expected the obligation {}, got {found}", Value::from(wanted.clone())))
    }

    fn other_output(&self, observed: &Observed) -> Option<String> {
        let wanted = Value::from(self.redacted_output.clone()?);
        let found = Value::from(observed.output.clone());
        (!json::equal(&wanted, &found)).then(|| format!("expected the redacted output {wanted}, got {found}"))
    }
}
