//! The front ends. They only translate: every decision is the decider's.

pub(crate) mod auth;
pub(crate) mod envoy;
pub(crate) mod grpc;
pub(crate) mod http;
pub(crate) mod listen;
pub(crate) mod mcp;

use std::sync::Arc;

use ::http::{Extensions, HeaderMap};
use tokio_util::sync::CancellationToken;

use crate::actors::approvals::ApprovalNews;
use crate::actors::sources::Sources;
use crate::actors::telemetry::Metrics;
use crate::decider::{Call, Caller, SharedDecider};
use crate::model::Error;
use crate::policy::Loader;

/// What every front end of one process works with.
pub(crate) struct Shared {
    pub decider: SharedDecider,
    pub loader: Loader,
    pub sources: Sources,
    pub metrics: Arc<Metrics>,
    pub approval_news: Arc<ApprovalNews>,
    pub authenticator: auth::Authenticator,
    /// Cancelled when the process begins to shut down.
    pub draining: CancellationToken,
}

impl Shared {
    /// Identifies the caller of a request that came over HTTP/1 or HTTP/2.
    pub fn call(
        &self,
        front: &'static str,
        method: &'static str,
        headers: &HeaderMap,
        extensions: &Extensions,
    ) -> Result<Call, Error> {
        let traceparent = headers.get("traceparent").and_then(|value| value.to_str().ok()).map(String::from);
        let call = |caller| Call { traceparent, ..Call::new(caller, front, method) };
        match self.authenticator.identify(headers, extensions) {
            Ok(caller) => Ok(call(caller)),
            Err(error) => Err(self.decider.refuse(&call(Caller::nobody()), None, error)),
        }
    }

    /// Why the service should get no traffic now, if it should not.
    pub async fn readiness(&self) -> Result<(), String> {
        if self.draining.is_cancelled() {
            return Err("the service is shutting down".into());
        }
        self.sources.readiness()?;
        self.decider.admit().map_err(|error| error.to_string())?;
        self.decider.store().ping().await.map_err(|error| error.to_string())
    }
}
