//! TLS, the Unix socket, tokens and roles.
