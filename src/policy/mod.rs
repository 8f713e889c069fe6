//! Policy files in; a compiled set, or diagnostics, out.

mod compiled;
mod loader;
mod manifest;
pub(crate) mod packs;
mod plan;
pub(crate) mod schema;
mod set;
mod tools;

pub use compiled::Policies;
pub(crate) use compiled::{Listing, Policy};
pub(crate) use loader::FileLimits;
pub use loader::{LoadError, Loader};
pub(crate) use plan::Plans;
pub(crate) use set::{FailMode, PolicySet};
pub(crate) use tools::{Classifier, Effect, ToolRule, Trigger};
