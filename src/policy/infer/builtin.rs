//! The inventories of widely used MCP servers that are built into the binary.

use std::sync::LazyLock;

use crate::document;
use crate::model::{Behavior, json};
use crate::policy::inventory::Tool;
use crate::policy::{Classifier, Inventory, LabelSource, LoadError};

macro_rules! files {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../packs/inventories/", $name, ".yaml")))),*]
    };
}

/// Each one's name and text.
pub(crate) const FILES: [(&str, &str); 9] =
    files!("filesystem", "git", "fetch", "memory", "github", "slack", "playwright", "postgres", "gmail");

/// What clients put between a server's name and a tool's.
const SEPARATORS: [&str; 4] = ["__", ".", "/", ":"];

/// A test sees to it that they load.
static ALL: LazyLock<Inventory> = LazyLock::new(|| load().unwrap_or_default());

fn load() -> Result<Inventory, LoadError> {
    let parse = |(name, text): (&str, &str)| {
        let parsed = document::parse("inventory.yaml", text.as_bytes());
        parsed.map(|node| (name.to_string(), node)).map_err(|problem| problem.in_file(name, None))
    };
    Inventory::of(FILES.into_iter().map(parse).collect::<Result<Vec<_>, _>>()?)
}

pub(super) struct BuiltIn;

pub(super) fn without_server(name: &str) -> &str {
    SEPARATORS.iter().fold(name, |name, mark| name.rsplit_once(mark).map_or(name, |(_, last)| last))
}

/// Other servers use the same names, so a call with an argument that the tool lacks is not its call.
fn tool_of(step: &Behavior) -> Option<&'static Tool> {
    let name = without_server(&step.step_name);
    let mut arguments = step.input.iter().flat_map(|input| input.keys());
    ALL.tools.get(name).filter(|tool| arguments.all(|name| tool.argument(name).is_some()))
}

impl Classifier for BuiltIn {
    fn classify(&self, step: &Behavior) -> Option<Behavior> {
        let mut labelled = tool_of(step)?.label_with(step, None);
        // What the caller has said stands.
        let ours = std::mem::replace(&mut labelled.properties, step.properties.clone());
        json::fill(labelled.properties.get_or_insert_default(), &ours.unwrap_or_default());
        Some(labelled)
    }

    fn sensitive_arguments(&self, _tool: &str) -> &[String] {
        &[]
    }

    fn source(&self) -> LabelSource {
        LabelSource::BuiltIn
    }

    fn version(&self) -> &str {
        ALL.version()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_load_and_none_lends_trust() {
        let all = load().unwrap();
        assert_eq!(all.warnings, []);
        assert!(all.tools.values().all(|tool| tool.kind.is_some() && tool.infers));
        let mut trusts =
            FILES.iter().flat_map(|(_, text)| text.lines()).filter(|line| line.contains("trust"));
        assert!(trusts.all(|line| line.trim() == "target.trust: external"));
    }
}
