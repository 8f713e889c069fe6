//! Tells operators what the service does: metrics, spans and log lines.

mod decision_log;
mod exporter;
mod logs;
mod metrics;
mod otel_settings;
mod series;
mod spans;
mod stderr;
mod tally;
mod unlabelled;

pub(crate) use decision_log::DecisionLog;
pub(crate) use logs::{LogFormat, Logs};
pub(crate) use metrics::Metrics;
pub(crate) use prometheus_client::metrics::counter::Counter;
pub(crate) use prometheus_client::metrics::gauge::Gauge;
pub(crate) use spans::Spans;
pub(crate) use stderr::write_patiently;
