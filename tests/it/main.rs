//! The integration tests, as one binary: the library through its public API, and the real
//! `pathwarden` through its sockets and its command line.

// In a test, a panic is the report.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice
)]

mod access;
mod approvals;
mod audit;
mod classifications;
mod cli;
mod conformance;
mod current;
mod diagnostics;
mod dialect_commands;
mod envoy;
mod formats;
mod grpc;
mod guards;
mod http;
mod in_flight;
mod library;
mod mcp;
mod operations;
mod privacy;
mod released_api;
mod rules;
mod service;
mod sinks;
mod stalls;
mod stores;
mod suites;
mod support;
mod telemetry;
mod values;
