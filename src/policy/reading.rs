//! Ways of reading a value that the tool formats share.

use serde_json::Number;

use crate::document::{Node, Problem, Shape, Table};
use crate::model::json::excerpt;
use crate::rules::tool::{Domains, Glob, Search};

/// The items of a list, or a value that stands for a list of itself.
pub(super) fn one_or_many(node: &Node) -> &[Node] {
    match &node.shape {
        Shape::List(items) => items,
        _ => std::slice::from_ref(node),
    }
}

/// Text that is not blank, or a number that serves as a name.
pub(super) fn name(node: &Node, key: &str) -> Result<String, Problem> {
    Some(node.label(key)?).filter(|text| !text.trim().is_empty()).ok_or_else(|| node.mistyped(key, "a name"))
}

/// A number, or text that spells one.
pub(super) fn limit(node: &Node, key: &str) -> Result<Number, Problem> {
    let number = node
        .scalar()
        .and_then(|value| value.as_number().cloned().or_else(|| value.as_str()?.trim().parse().ok()));
    number.ok_or_else(|| node.mistyped(key, "a number"))
}

pub(super) fn glob(node: &Node, text: &str) -> Result<Glob, Problem> {
    Glob::new(text).map_err(|why| Problem::new(node.at, why))
}

pub(super) fn regex(node: &Node, key: &str) -> Result<Search, Problem> {
    Search::new(&node.label(key)?).map_err(|why| Problem::new(node.at, why))
}

pub(super) fn domains(node: &Node, key: &str) -> Result<Domains, Problem> {
    let texts: Vec<_> = one_or_many(node).iter().map(|item| item.text(key)).collect::<Result<_, _>>()?;
    Domains::new(texts).map_err(|why| Problem::new(node.at, why))
}

/// The `value` of a condition, which unlike other keys may be null.
pub(super) fn operand_value(table: Table<'_>) -> Result<&Node, Problem> {
    let entry = table.entries.iter().find(|entry| entry.key == "value");
    entry.map(|entry| &entry.value).ok_or_else(|| Problem::new(table.at, "`value` is missing"))
}

/// For mappings that other tools add their own keys to: a misspelling of a known key is an error,
/// and any other unknown key a warning.
pub(super) fn check_keys(
    table: Table<'_>,
    known: &[&str],
    warnings: &mut Vec<Problem>,
) -> Result<(), Problem> {
    for entry in table.entries.iter().filter(|entry| !known.contains(&entry.key.as_str())) {
        let key = excerpt(&entry.key).to_lowercase();
        if known.iter().any(|own| strsim::damerau_levenshtein(&key, own) <= if own.len() > 5 { 2 } else { 1 })
        {
            return Err(Problem::unknown(entry.key_at, "key", &entry.key, known));
        }
        warnings.push(Problem::new(entry.key_at, format!("the key `{}` is ignored", excerpt(&entry.key))));
    }
    Ok(())
}
