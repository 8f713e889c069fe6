//! A rule's `match_on`.

use std::cmp::Ordering;

use serde_json::Value;

use crate::document::{Node, Position, Problem, Table};
use crate::model::named;
use crate::policy::reading::{self, one_or_many};
use crate::rules;
use crate::rules::tool::{Comparison, Names, Operand, Path, Subject, Test};

named! {
    pub(super) enum Operator as "operator" {
        Equals = "equals",
        Eq = "eq",
        NotEquals = "not_equals",
        Neq = "neq",
        Contains = "contains",
        StartsWith = "starts_with",
        EndsWith = "ends_with",
        Matches = "matches",
        GreaterThan = "greater_than",
        LessThan = "less_than",
        Exists = "exists",
        NotExists = "not_exists",
        OneOf = "one_of",
        In = "in",
        NotIn = "not_in",
        InDomain = "in_domain",
        NotInDomain = "not_in_domain",
    }
}

/// What must all hold, cheapest first.
pub(super) fn parts(table: Table<'_>, warnings: &mut Vec<Problem>) -> Result<Vec<rules::Node>, Problem> {
    table.only("key", &["resources", "agent_ids", "action_types", "parameters", "conditions"])?;
    let mut parts = Vec::new();
    for (key, subject) in
        [("resources", Subject::Tool), ("agent_ids", Subject::Agent), ("action_types", Subject::ActionType)]
    {
        let Some(entry) = table.entries.iter().find(|entry| entry.key == key) else { continue };
        let items = table.get(key).map(one_or_many).unwrap_or_default();
        let globs: Vec<_> =
            items.iter().map(|item| reading::glob(item, &item.label(key)?)).collect::<Result<_, _>>()?;
        if globs.is_empty() {
            let message = format!("`{key}` is empty, so it matches everything");
            warnings.push(Problem::new(entry.key_at, message).help("leave it out, or list some names"));
        } else {
            parts.push(rules::Node::leaf(Names { subject, globs }));
        }
    }
    for entry in table.optional("parameters", Node::table)?.iter().flat_map(|table| table.entries) {
        let pattern = match entry.value.scalar() {
            Some(flag @ Value::Bool(_)) => Node::from_json(&flag.to_string().into(), entry.value.at),
            _ => entry.value.clone(),
        };
        parts.push(rules::Node::leaf(Comparison {
            field: entry.key.clone(),
            operand: Operand::Arguments(Some(Path::member(&entry.key))),
            test: Test::Search(reading::regex(&pattern, &entry.key)?),
            if_missing: false,
        }));
    }
    let conditions = table.each("conditions", |node, _| condition(node.table("a condition")?, warnings))?;
    parts.extend(conditions.into_iter().flatten());
    Ok(parts)
}

/// The arguments that a `match_on` names, each with its place.
pub(super) fn arguments(table: Table<'_>) -> Vec<(String, Position)> {
    let parameters = table.get("parameters").and_then(|node| node.table("parameters").ok());
    let keys = parameters.iter().flat_map(|table| table.entries).map(|it| (it.key.clone(), it.key_at));
    let conditions = table.get("conditions").map(one_or_many).unwrap_or_default();
    let fields = conditions.iter().filter_map(|condition| condition.get("field"));
    keys.chain(fields.filter_map(|field| Some((field.label("field").ok()?, field.at)))).collect()
}

fn condition(table: Table<'_>, warnings: &mut Vec<Problem>) -> Result<rules::Node, Problem> {
    use Operator::*;
    table.only("key", &["field", "operator", "value"])?;
    let field = table.required("field", reading::name)?;
    let operator: Operator = table.required("operator", Node::word)?;
    let value = || reading::operand_value(table);
    let values = || Ok::<_, Problem>(value()?.list("value")?.iter().map(Node::to_json).collect());
    let beyond = |side| {
        Ok::<_, Problem>(Test::Beyond { limit: reading::limit(value()?, "value")?, side, or_equal: false })
    };
    let test = match operator {
        Equals | Eq => Test::OneOf(vec![value()?.to_json()]),
        NotEquals | Neq => Test::NoneOf(vec![value()?.to_json()]),
        OneOf | In => Test::OneOf(values()?),
        NotIn => Test::NoneOf(values()?),
        Contains => Test::Contains(value()?.label("value")?),
        StartsWith => Test::StartsWith(value()?.label("value")?),
        EndsWith => Test::EndsWith(value()?.label("value")?),
        Matches => Test::Matches(reading::regex(value()?, "value")?),
        GreaterThan => beyond(Ordering::Greater)?,
        LessThan => beyond(Ordering::Less)?,
        InDomain | NotInDomain => {
            Test::Hosts { domains: reading::domains(value()?, "value")?, inside: operator == InDomain }
        }
        Exists | NotExists => {
            if let Some(node) = table.get("value").filter(|node| node.flag("value") == Ok(false)) {
                warnings.push(Problem::new(node.at, format!("`{operator}` ignores its `value`")));
            }
            Test::Present
        }
    };
    let operand = Operand::Arguments(Some(Path::new(&field)));
    let leaf = rules::Node::leaf(Comparison { field, operand, test, if_missing: operator == NotIn });
    Ok(if operator == NotExists { leaf.negated() } else { leaf })
}
