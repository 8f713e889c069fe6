//! Keeps secrets and personal data out of everything that leaves the service.

mod checksums;
mod detectors;
mod keys;
mod members;
mod numbers;
mod redactor;
mod spans;

pub(crate) use detectors::{Detectors, Entity};
pub(crate) use redactor::{Part, Redactor};
pub(crate) use spans::{Span, mask_spans};

/// Stands in for a whole value, or for a stretch of text.
pub(crate) const MASK: &str = "[REDACTED]";

#[cfg(test)]
mod tests;
