//! Tells operators what the service does: metrics, spans and log lines.

mod metrics;
mod series;
mod tally;

pub(crate) use metrics::Metrics;
pub(crate) use prometheus_client::metrics::counter::Counter;
pub(crate) use prometheus_client::metrics::gauge::Gauge;
