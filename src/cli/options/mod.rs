//! The groups of settings that several commands share, each with the wiring that it controls.

pub(super) mod access;
pub(super) mod approvals;
pub(super) mod audit;
pub(super) mod deciding;
pub(super) mod environment;
pub(super) mod envoy;
mod location;
pub(super) mod policies;
pub(super) mod privacy;
pub(super) mod sinks;
pub(super) mod store;
pub(super) mod telemetry;

use std::sync::Arc;

use crate::actors::Background;
use crate::actors::outbound::Outbound;
use crate::actors::scrubber::Scrubber;
use crate::actors::telemetry::Metrics;
use crate::decider::Observer;

/// What the actors are started with, before the decider exists.
pub(crate) struct Wiring {
    pub background: Background,
    /// Becomes the decider's observers.
    pub observers: Vec<Arc<dyn Observer>>,
    pub metrics: Arc<Metrics>,
    pub scrubber: Arc<Scrubber>,
    pub outbound: Outbound,
    /// Standard output carries a protocol, and nothing else may write to it.
    pub stdout_is_taken: bool,
}
