//! The background jobs, which do all outbound I/O. No decision waits for any of them.

pub(crate) mod approvals;
mod background;
pub(crate) mod policy_files;
pub(crate) mod sources;
pub(crate) mod telemetry;

pub(crate) use background::Background;
