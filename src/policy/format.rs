//! Tells the formats apart by their keys.

use crate::document::{Node, Shape};
use crate::model::named;

named! {
    pub(crate) enum Format as "format" {
        Paths = "path",
        Kvlar = "kvlar",
        OpenAgentPolicy = "openagentpolicy",
        Inventory = "inventory",
        Config = "config",
    }
}

impl Format {
    /// An unrecognised document is treated as path policies, whose loader then reports what is wrong.
    pub fn of(document: &Node) -> Self {
        let is_tool_policy = |node: &Node| {
            !has(node, &["rule_type"])
                && has(node, &["trigger", "policy_type", "english", "conditions", "action"])
        };
        let policies = document.get("policies").unwrap_or(document);
        match &policies.shape {
            Shape::List(items) if items.iter().any(is_tool_policy) => Self::OpenAgentPolicy,
            Shape::List(_) => Self::Paths,
            _ if has(document, &["rules", "extends", "default_outcome"]) => Self::Kvlar,
            _ if is_tool_policy(document) => Self::OpenAgentPolicy,
            _ if has(document, &["rule_type"]) => Self::Paths,
            _ if has(document, &["tools", "agents"]) => Self::Inventory,
            _ if has(document, &["inventory", "enforcement", "runtime"])
                || has(policies, &["provider", "path", "url"]) =>
            {
                Self::Config
            }
            _ => Self::Paths,
        }
    }
}

fn has(node: &Node, keys: &[&str]) -> bool {
    matches!(&node.shape, Shape::Map(entries) if entries.iter().any(|entry| keys.contains(&entry.key.as_str())))
}
