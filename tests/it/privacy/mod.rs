//! Redaction and detectors.
