//! Replays an audit log under other policies, and finds the decisions that would change.

mod bars;
mod compare;
mod masked;
mod reliability;
mod replay;
mod report;

pub(crate) use replay::Replay;
pub(crate) use report::Report;
