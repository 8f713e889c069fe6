//! The audit log: its lines and their chain, the files that hold them, and what is made of them.

mod chain;
mod export;
mod files;
mod filter;
mod fingerprint;
mod lines;
mod record;
pub(crate) mod report;
mod resume;
mod stats;
mod text;
mod verify;
mod writer;

pub(crate) use chain::{Head, Key};
pub(crate) use export::{Exporter, Format};
pub(crate) use files::{Rotated, chain_order, same_file};
pub(crate) use filter::Filter;
pub(crate) use fingerprint::Fingerprint;
pub(crate) use lines::{Line, Lines};
pub(crate) use record::{
    Admitted, ApprovalNote, Detail, Fired, Kind, Outcome, Record, Scoring, Sent, Summary,
};
pub(crate) use stats::Stats;
pub(crate) use text::json as safe_json;
pub(crate) use verify::{Break, Place, Verifier};
pub(crate) use writer::Writer;
