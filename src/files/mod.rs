//! The files, other than policies, that commands read and write.

pub(crate) mod agents;
pub(crate) mod audit_log;
pub(crate) mod dotenv;
pub(crate) mod event;
pub(crate) mod input;
pub(crate) mod output;
pub(crate) mod trace;
