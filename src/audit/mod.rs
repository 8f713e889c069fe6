//! The audit log's format, chain, queries and exports.
