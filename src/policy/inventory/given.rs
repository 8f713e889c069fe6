//! Where an inventory names each property, for the checks that compare it with the policies.

use crate::document::{Entry, Node, Position, Shape};

/// A property that the inventory gives one tool.
pub(crate) struct Given {
    pub tool: String,
    /// Dotted.
    pub path: String,
    pub file: String,
    pub at: Position,
}

pub(super) fn all_in(file: &str, document: &Node) -> Vec<Given> {
    let mut all = Vec::new();
    for tool in document.get("tools").and_then(|tools| tools.list("tools").ok()).unwrap_or_default() {
        let id = tool.get("id").and_then(|id| id.label("id").ok()).unwrap_or_default();
        let paths = tool.get("properties").map(paths_in).unwrap_or_default();
        all.extend(paths.into_iter().map(|(path, at)| Given {
            tool: id.clone(),
            path,
            file: file.into(),
            at,
        }));
    }
    all
}

fn paths_in(group: &Node) -> Vec<(String, Position)> {
    let Shape::Map(entries) = &group.shape else { return Vec::new() };
    let paths = |Entry { key, key_at, value }: &Entry| match &value.shape {
        Shape::Map(_) if value.get("argument").is_none() => {
            paths_in(value).into_iter().map(|(inner, at)| (format!("{key}.{inner}"), at)).collect()
        }
        _ => vec![(key.clone(), *key_at)],
    };
    entries.iter().flat_map(paths).collect()
}
