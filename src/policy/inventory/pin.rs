//! Holds a tool to the definition that was reviewed. The proxy reports digests, and the inventory judges them.

use serde_json::Value;

use super::Inventory;
use crate::document::{Node, Problem};
use crate::model::Behavior;
use crate::model::json::excerpt;

/// The member of a step's `meta` that lists the digests of the definitions that its server has given for
/// the tool. The list is empty if the current one is not known.
pub(crate) const DIGESTS_IN_META: &str = "tool_digests";
pub(crate) const DIGEST_PREFIX: &str = "sha256:";

pub(super) fn read(node: &Node, key: &str) -> Result<String, Problem> {
    let text = node.text(key)?.to_ascii_lowercase();
    let is_hex = |rest: &str| rest.len() == 64 && rest.bytes().all(|byte| byte.is_ascii_hexdigit());
    match text.strip_prefix(DIGEST_PREFIX).is_some_and(is_hex) {
        true => Ok(text),
        false => Err(node.mistyped(key, "`sha256:` and 64 hexadecimal digits")),
    }
}

impl Inventory {
    pub fn pin_of(&self, tool: &str) -> Option<&str> {
        self.tools.get(tool)?.digest.as_deref()
    }

    /// Why the call of a pinned tool must not be made. A caller that reports no digests is not checked.
    pub fn broken_pin(&self, step: &Behavior) -> Option<String> {
        let pin = self.pin_of(&step.step_name)?;
        let digests = step.meta.as_ref()?.get(DIGESTS_IN_META).and_then(Value::as_array)?;
        let tool = excerpt(&step.step_name);
        if digests.is_empty() {
            return Some(format!(
                "the inventory pins the definition of `{tool}`, and the server has not listed it; have the client list the tools again"
            ));
        }
        digests.iter().any(|digest| digest.as_str() != Some(pin)).then(|| {
            format!(
                "the definition of `{tool}` is not the one that the inventory pins. To accept it, an operator reviews it, runs `pathwarden inventory generate --pin` on the server, copies the tool's `digest` into the inventory, and restarts the client"
            )
        })
    }
}
