//! The MCP proxy.

pub(crate) mod message;
mod raw;
