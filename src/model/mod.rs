//! The data that every other layer speaks: steps, contexts and results.

mod approval;
mod behavior;
mod context;
mod error;
pub(crate) mod field;
pub(crate) mod json;
pub(crate) mod members;
mod result;
mod vocabulary;
pub(crate) mod wire;

pub use approval::{Approval, ApprovalState};
pub use behavior::Behavior;
pub(crate) use behavior::TextForms;
pub use context::EvalContext;
pub use error::Error;
pub use json::Object;
pub use result::{Action, EvalResult, Obligation, PolicyResult, Severity};
pub use vocabulary::{Event, StepType, Verb};
pub(crate) use vocabulary::{Kind, KindSet, Named, PolicyScope, named};

/// A point in time.
pub type Time = chrono::DateTime<chrono::Utc>;
