//! What the proxy has learnt of one server's tools. No I/O.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::deferred::{Key, digest};
use super::definition::{Definition, MAX_TOOLS, Page};
use super::message::{RESOURCES_READ, ToolCall};
use crate::model::Behavior;
use crate::model::json::{excerpt, printable};
use crate::policy::inventory::DIGESTS_IN_META;
use crate::policy::{Inventory, infer};

/// Stands for a name that one list defines in two ways. No pin equals it.
const AMBIGUOUS: &str = "ambiguous";
const MAX_NAMES_LOGGED: usize = 50;

#[derive(Default)]
pub(super) struct Catalog {
    /// The latest list that the client asked for. Its model has read these definitions.
    shown: Listing,
    /// `shown` was begun after the server last announced a change.
    is_shown_current: bool,
    /// The list that the proxy has asked for since then.
    fetched: Listing,
    /// How many changes the server has announced.
    pub changes: u64,
    /// The tools that the server has ever said write. It cannot take that back.
    writers: HashSet<Key>,
}

#[derive(Default)]
struct Listing {
    /// By the digest of the tool's name.
    digests: HashMap<Key, String>,
    /// The arguments that the inventory declares and these tools lack.
    lacking: BTreeSet<String>,
}

fn key(tool: &str) -> Key {
    digest(tool.as_bytes())
}

impl Listing {
    fn add(&mut self, tool: &Definition, inventory: Option<&Inventory>) {
        if self.digests.len() >= MAX_TOOLS && !self.digests.contains_key(&key(&tool.name)) {
            return;
        }
        let known = self.digests.entry(key(&tool.name)).or_insert_with(|| tool.digest.clone());
        if *known != tool.digest {
            *known = AMBIGUOUS.into();
        }
        let listed = inventory.and_then(|inventory| inventory.tools.get(&tool.name));
        if let Some((listed, real)) = listed.zip(tool.arguments.as_ref()) {
            let lacking = listed.named_arguments().filter(|name| !real.contains_key(*name));
            self.lacking.extend(lacking.map(|name| format!("{}({name})", tool.name)));
        }
    }

    /// What to log of a list that is whole.
    fn mismatches(&self, inventory: &Inventory) -> Vec<String> {
        let is_absent = |id: &&String| *id != RESOURCES_READ && !self.digests.contains_key(&key(id));
        let absent = inventory.tools.keys().filter(is_absent).collect();
        let line = |(what, names): (&str, Vec<&String>)| {
            let shown =
                Vec::from_iter(names.iter().take(MAX_NAMES_LOGGED).map(|name| excerpt(name))).join(", ");
            let more = if names.len() > MAX_NAMES_LOGGED { ", …" } else { "" };
            let line = format!(
                "the inventory has {what} that this server does not list: {}{more}",
                printable(&shown)
            );
            (!names.is_empty()).then_some(line)
        };
        [("tools", absent), ("arguments", self.lacking.iter().collect())]
            .into_iter()
            .filter_map(line)
            .collect()
    }
}

impl Catalog {
    /// Notes a page that the client gets. After the last, returns where the inventory and the server differ.
    pub fn show(&mut self, page: &Page, is_first: bool, inventory: Option<&Inventory>) -> Vec<String> {
        if is_first {
            (self.shown, self.fetched, self.is_shown_current) =
                (Listing::default(), Listing::default(), true);
        }
        self.note_writers(&page.tools);
        page.tools.iter().for_each(|tool| self.shown.add(tool, inventory));
        let whole = inventory.filter(|_| page.next_cursor.is_none() && self.is_shown_current);
        whole.map(|inventory| self.shown.mismatches(inventory)).unwrap_or_default()
    }

    /// As `show`, for a whole list that the proxy asked for.
    pub fn fetch(&mut self, tools: &[Definition], inventory: Option<&Inventory>) -> Vec<String> {
        self.fetched = Listing::default();
        self.note_writers(tools);
        tools.iter().for_each(|tool| self.fetched.add(tool, inventory));
        inventory.map(|inventory| self.fetched.mismatches(inventory)).unwrap_or_default()
    }

    fn note_writers(&mut self, tools: &[Definition]) {
        let room = MAX_TOOLS.saturating_sub(self.writers.len());
        self.writers.extend(tools.iter().filter(|tool| tool.writes).take(room).map(|tool| key(&tool.name)));
    }

    /// The server has announced that its tools have changed.
    pub fn outdate(&mut self) {
        self.changes += 1;
        (self.fetched, self.is_shown_current) = (Listing::default(), false);
    }

    /// Of the tool's current definition, and of the one that the client has. Empty if the first is not known.
    pub fn digests(&self, tool: &str) -> BTreeSet<&str> {
        let (shown, fetched) = (self.shown.digests.get(&key(tool)), self.fetched.digests.get(&key(tool)));
        let is_known = fetched.is_some() || self.is_shown_current;
        shown.into_iter().chain(fetched).filter(|_| is_known).map(String::as_str).collect()
    }

    /// Tells the decider what the server has said of the tool.
    pub fn describe(&self, call: &ToolCall, step: &mut Behavior, may_be_pinned: bool) {
        if self.writers.contains(&key(&call.name)) {
            infer::hint_at_write(step);
        }
        if may_be_pinned {
            let digests = self.digests(&call.name).into_iter().collect();
            step.meta.get_or_insert_default().insert(DIGESTS_IN_META.into(), digests);
        }
    }
}
