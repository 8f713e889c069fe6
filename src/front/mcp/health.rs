//! `GET /health`, with Kvlar's fields.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::Proxy;
use crate::governed::AdmitResult;

/// A probe must get its answer even while the service gives none.
const READY_TIMEOUT: Duration = Duration::from_millis(800);

/// Calls, by what was first decided about them.
pub(super) struct Counts {
    since: Instant,
    allowed: AtomicU64,
    denied: AtomicU64,
    approval: AtomicU64,
}

impl Counts {
    pub fn new() -> Self {
        Self { since: Instant::now(), allowed: 0.into(), denied: 0.into(), approval: 0.into() }
    }

    pub fn add(&self, outcome: &AdmitResult<String>) {
        let count = match outcome {
            AdmitResult::Admitted(..) => &self.allowed,
            AdmitResult::Blocked(_) => &self.denied,
            AdmitResult::NeedsApproval(..) => &self.approval,
        };
        count.fetch_add(1, Ordering::Relaxed);
    }
}

pub(crate) fn router(proxy: Arc<Proxy>) -> Router {
    Router::new().route("/health", get(health)).with_state(proxy)
}

async fn health(State(proxy): State<Arc<Proxy>>) -> Json<Value> {
    let is_ready = timeout(READY_TIMEOUT, proxy.governor.decisions.is_ready()).await.unwrap_or(false);
    let Counts { since, allowed, denied, approval } = &proxy.counts;
    let [allowed, denied, approval] = [allowed, denied, approval].map(|count| count.load(Ordering::Relaxed));
    Json(json!({
        "status": if is_ready { "ok" } else { "degraded" },
        "uptime_secs": since.elapsed().as_secs(),
        "policy_loaded": is_ready,
        "rules_count": proxy.governor.decisions.policy_count(),
        "requests_evaluated": allowed + denied + approval,
        "requests_allowed": allowed,
        "requests_denied": denied,
        "requests_approval": approval,
        "version": env!("CARGO_PKG_VERSION"),
    }))
}
