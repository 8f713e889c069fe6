//! `grpc.health.v1`, kept in step with the service's readiness.

use std::sync::Arc;
use std::time::Duration;

use tonic_health::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::server::HealthReporter;

use super::pb::{admin_service_server, decision_service_server};
use crate::front::Shared;

const CHECK_EVERY: Duration = Duration::from_millis(500);

/// Serves while the process is alive, whatever it has loaded: for liveness probes.
const LIVENESS: &str = "liveness";

pub(super) async fn service(shared: &Arc<Shared>) -> HealthServer<impl Health + use<>> {
    let (reporter, service) = tonic_health::server::health_reporter();
    for always in [LIVENESS, admin_service_server::SERVICE_NAME] {
        reporter.set_service_status(always, ServingStatus::Serving).await;
    }
    let shared = Arc::clone(shared);
    let mut ready = shared.readiness().await.is_ok();
    report(&reporter, ready).await;
    tokio::spawn(async move {
        let check = || async {
            tokio::time::sleep(CHECK_EVERY).await;
            shared.readiness().await.is_ok()
        };
        while let Some(ready_now) = shared.draining.run_until_cancelled(check()).await {
            // Each report wakes the watchers, so only a change is reported.
            if std::mem::replace(&mut ready, ready_now) != ready_now {
                report(&reporter, ready).await;
            }
        }
        report(&reporter, false).await;
        reporter.set_service_status(admin_service_server::SERVICE_NAME, ServingStatus::NotServing).await;
    });
    service
}

async fn report(reporter: &HealthReporter, ready: bool) {
    let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
    for name in ["", decision_service_server::SERVICE_NAME] {
        reporter.set_service_status(name, status).await;
    }
}
