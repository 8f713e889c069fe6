//! A compiled set and one task's state in; a decision, and its explanation, out.

mod aggregator;
mod decision;
mod explain;
mod past;
mod tools;
mod violations;

pub(crate) use aggregator::AggregatorName;
pub use aggregator::{Aggregator, Max, Mean, WeightedSum};
pub(crate) use decision::{Decision, Detail, Fault, Judge, Question};
pub(crate) use past::{Past, Path};
pub(crate) use tools::Demand;
