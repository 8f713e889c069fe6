//! What a server says of its tools in an answer to `tools/list`. No I/O.

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::message::strict_value;
use super::raw::{self, Members};
use crate::model::Object;
use crate::policy::inventory::DIGEST_PREFIX;

pub(super) const TOOLS_LIST: &str = "tools/list";
/// Of one server.
pub(super) const MAX_TOOLS: usize = 10_000;
const MAX_NAME_BYTES: usize = 512;
/// A longer definition is not parsed, and its digest is that of its text.
const MAX_PARSED_BYTES: usize = 1 << 20;

pub(crate) struct Definition {
    pub name: String,
    pub digest: String,
    /// The schema of each argument; `None` if the tool's schema does not name them.
    pub arguments: Option<Object>,
    /// Its annotations say so. What they say to the contrary is not believed.
    pub writes: bool,
}

pub(super) struct Page {
    pub tools: Vec<Definition>,
    pub next_cursor: Option<String>,
}

impl Page {
    /// `None` if `result` is no list of tools.
    pub fn read(result: &str) -> Option<Self> {
        let members = Members::of(result)?;
        let (_, tools) = raw::items(members.get("tools")?).ok().filter(|(is_list, _)| *is_list)?;
        let next_cursor = members.text("nextCursor").filter(|cursor| !cursor.is_empty());
        Some(Self { tools: tools.into_iter().filter_map(Definition::read).collect(), next_cursor })
    }
}

impl Definition {
    fn read(text: &str) -> Option<Self> {
        let members = Members::of(text)?;
        let name =
            members.text("name").filter(|name| !name.trim().is_empty() && name.len() <= MAX_NAME_BYTES)?;
        let hints = members.object("annotations").unwrap_or_default();
        let writes =
            hints.get("readOnlyHint") == Some("false") || hints.get("destructiveHint") == Some("true");
        let mut parsed = (text.len() <= MAX_PARSED_BYTES).then(|| strict_value(text).ok()).flatten();
        if let Some(whole) = &mut parsed {
            // No model reads `_meta`, and it may change from run to run.
            whole.as_object_mut()?.remove("_meta");
            whole.sort_all_objects();
        }
        let digest = Sha256::digest(parsed.as_ref().map_or_else(|| text.into(), Value::to_string));
        let arguments =
            parsed.and_then(|whole| whole.pointer("/inputSchema/properties")?.as_object().cloned());
        Some(Self { name, digest: format!("{DIGEST_PREFIX}{}", hex::encode(digest)), arguments, writes })
    }
}
