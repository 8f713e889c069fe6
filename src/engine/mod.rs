//! Evaluates a compiled policy set against one task's state, giving a decision and its explanation.

mod aggregator;
mod decision;
mod explain;
mod past;
mod tools;
mod violations;

pub(crate) use aggregator::AggregatorName;
pub use aggregator::{Aggregator, Max, Mean, WeightedSum};
pub(crate) use decision::{Decision, Detail, Fault, Judge, Question};
pub(crate) use explain::Topic;
pub(crate) use past::{Past, Path};
pub(crate) use tools::Demand;
