//! Maps a `group_by` value to its groups. Similar spellings share a group, which is safe: merging
//! two groups can only make the limit apply sooner.

use serde_json::Value;

use crate::model::json;
use crate::rules::text::{digest, fold, groups, mailboxes, one_form, without_mail_tags};

/// As [`of`], and also the groups of `converted`, which is another reading of the same value.
pub(super) fn of_both(value: &Value, converted: &Value) -> Vec<u64> {
    let mut groups = of(value);
    let count =
        |group| groups.partition_point(|&own| own <= group) - groups.partition_point(|&own| own < group);
    let others = of(converted);
    let runs = others.chunk_by(|a, b| a == b);
    let more: Vec<_> =
        runs.flat_map(|run| run.iter().skip(run.first().map_or(0, |&group| count(group)))).collect();
    groups.extend(more);
    groups.sort_unstable();
    groups
}

/// Sorted, and never none. An item that a list has twice counts twice.
pub(super) fn of(value: &Value) -> Vec<u64> {
    let mut names = names(value);
    if names.is_empty() {
        names.push(String::new());
    }
    let mut groups: Vec<_> = names.iter().map(digest).collect();
    groups.sort_unstable();
    groups
}

fn names(value: &Value) -> Vec<String> {
    match value {
        Value::Null => Vec::new(),
        Value::Array(items) => items.iter().flat_map(names).collect(),
        Value::Object(members) => {
            let mut parts: Vec<_> = members.values().flat_map(names).collect();
            parts.sort_unstable();
            vec![parts.concat()]
        }
        _ => {
            let text = fold(&json::text(value));
            let mut names: Vec<_> = mailboxes(&text).map(name).collect();
            names.sort_unstable();
            names.dedup();
            if names.is_empty() { vec![name(text.trim())] } else { names }
        }
    }
}

fn name(folded: &str) -> String {
    let letters = groups(&one_form(&without_mail_tags(folded))).concat();
    // Upper case is the same for `ß` and `ss`, and for both small sigmas.
    if letters.is_empty() { folded.into() } else { letters.to_uppercase() }
}
