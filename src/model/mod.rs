//! The data that every other layer speaks: steps, contexts and results.

mod approval;
mod behavior;
pub(crate) mod classification;
pub(crate) mod coercion;
mod context;
mod dialect;
mod error;
pub(crate) mod field;
pub(crate) mod heavy;
pub(crate) mod json;
pub(crate) mod members;
pub(crate) mod names;
mod outcomes;
pub(crate) mod python;
mod result;
mod status;
mod vocabulary;
pub(crate) mod wire;

pub use approval::{Approval, ApprovalState};
pub use behavior::Behavior;
pub(crate) use behavior::{TextForms, output_object};
pub use context::EvalContext;
pub(crate) use dialect::Dialect;
pub use error::Error;
pub use json::Object;
pub use outcomes::PolicyResults;
pub(crate) use result::Provenance;
pub use result::{Action, EvalResult, Obligation, PolicyResult, Severity};
pub(crate) use status::{Status, Unreported};
pub use vocabulary::{Event, StepType, Verb};
pub(crate) use vocabulary::{Kind, KindSet, Named, PolicyScope, named};

/// A point in time. The layers that do no I/O are given it as an argument.
pub type Time = chrono::DateTime<chrono::Utc>;
