//! Kvlar and openagentpolicy files.
