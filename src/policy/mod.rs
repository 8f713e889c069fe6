//! Policy files in; a compiled set, or diagnostics, out.

mod compiled;
pub(crate) mod dispatch;
mod fetched;
mod format;
pub(crate) mod guards;
pub(crate) mod infer;
pub(crate) mod inventory;
pub(crate) mod kvlar;
pub(crate) mod labels;
mod loader;
mod manifest;
pub(crate) mod openagentpolicy;
pub(crate) mod packs;
mod plan;
mod reading;
pub(crate) mod schema;
mod set;
mod tool_list;
mod tools;

pub use compiled::Policies;
pub(crate) use compiled::{Listing, Policy};
pub(crate) use format::Format;
pub(crate) use inventory::Inventory;
pub(crate) use labels::{LabelSource, Labelling};
pub(crate) use loader::{Base, FileLimits, Files, InventoryState};
pub use loader::{LoadError, Loader};
pub(crate) use plan::Plans;
pub use set::FailMode;
pub(crate) use set::PolicySet;
pub(crate) use tool_list::ToolList;
pub(crate) use tools::{Classifier, Effect, ToolRule, Trigger};
