//! Writes the audit log.
