//! The MCP proxy, `gate`, `wrap` and `unwrap`. Most tests play the client and the server themselves.

mod answers;
mod calls;
mod definitions;
mod http;
mod labels;
#[cfg(unix)]
mod process;
mod rig;
mod rounds;
#[cfg(unix)]
mod sdk;
mod service;
mod settings;
#[cfg(unix)]
mod wrap;
