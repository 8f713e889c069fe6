//! The MCP proxy, wrap and gate.
