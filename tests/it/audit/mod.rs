//! The audit log and the commands that read it.
