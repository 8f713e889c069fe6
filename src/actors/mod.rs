//! The background jobs, which do all outbound I/O. No decision waits for any of them.

pub(crate) mod approvals;
pub(crate) mod audit;
mod background;
mod backoff;
pub(crate) mod endpoint;
pub(crate) mod outbound;
pub(crate) mod policy_files;
pub(crate) mod scrubber;
pub(crate) mod sinks;
pub(crate) mod sources;
pub(crate) mod sweeper;
pub(crate) mod telemetry;
pub(crate) mod unfinished;

pub(crate) use background::Background;
