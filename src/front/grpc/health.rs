//! `grpc.health.v1`, kept in step with the service's readiness.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio_util::sync::CancellationToken;
use tonic::Request;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tonic_health::server::{HealthReporter, HealthService};

use super::decision::Answer;
use super::pb::{admin_service_server, decision_service_server};
use super::streams::Replies;
use crate::front::Shared;

const CHECK_EVERY: Duration = Duration::from_millis(500);
/// How long a watcher has to read NOT_SERVING before its stream is ended.
const LAST_WORD: Duration = Duration::from_millis(200);

/// Serves while the process is alive, whatever it has loaded: for liveness probes.
const LIVENESS: &str = "liveness";

pub(super) async fn service(shared: &Arc<Shared>) -> HealthServer<Service> {
    let (reporter, shared, over) = (HealthReporter::new(), Arc::clone(shared), CancellationToken::new());
    let service =
        Service { statuses: HealthService::from_health_reporter(reporter.clone()), over: over.clone() };
    for always in [LIVENESS, admin_service_server::SERVICE_NAME] {
        reporter.set_service_status(always, ServingStatus::Serving).await;
    }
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
        tokio::time::sleep(LAST_WORD).await;
        over.cancel();
    });
    HealthServer::new(service)
}

async fn report(reporter: &HealthReporter, ready: bool) {
    let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
    for name in ["", decision_service_server::SERVICE_NAME] {
        reporter.set_service_status(name, status).await;
    }
}

/// tonic's service, with watches that end at shutdown and so do not hold up the drain.
pub(super) struct Service {
    statuses: HealthService,
    over: CancellationToken,
}

#[tonic::async_trait]
impl Health for Service {
    type WatchStream = Replies<HealthCheckResponse>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Answer<HealthCheckResponse> {
        self.statuses.check(request).await
    }

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Answer<Self::WatchStream> {
        let watch = self.statuses.watch(request).await?;
        Ok(watch.map(|statuses| statuses.take_until(self.over.clone().cancelled_owned()).boxed()))
    }
}
