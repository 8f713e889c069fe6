//! The incident and step-log sinks.
