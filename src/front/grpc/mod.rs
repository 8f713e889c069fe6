//! The gRPC services, with health checks and reflection.

mod admin;
mod approvals;
mod calls;
pub(crate) mod client;
pub(crate) mod convert;
mod decision;
mod health;
mod raw_struct;
mod status;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use pb::admin_service_server::AdminServiceServer;
use pb::decision_service_server::DecisionServiceServer;
pub(crate) use raw_struct::RawStruct;
pub(crate) use status::error_of;
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Status};

use super::Shared;
use super::auth::Authenticator;
use crate::decider::Call;

#[allow(clippy::all, clippy::restriction, missing_docs, dead_code)]
pub(crate) mod pb {
    tonic::include_proto!("pathwarden.v1");
}

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// `others` are further services for the same port.
pub(crate) async fn router(
    shared: &Arc<Shared>,
    others: Routes,
) -> Result<Router, tonic_reflection::server::Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    // A message that the transport refuses ends its stream. Up to this size it is read, and gets
    // an error reply of its own.
    let limits = shared.decider.settings().limits;
    let readable = limits.readable_bytes().max(16 << 20);
    let decisions =
        DecisionServiceServer::new(Service(Arc::clone(shared))).max_decoding_message_size(readable);
    let admin = AdminServiceServer::new(Service(Arc::clone(shared)))
        .max_decoding_message_size(shared.loader.limits.bytes.saturating_add(1 << 20));
    let routes = if matches!(shared.authenticator, Authenticator::Open) {
        others.add_service(decisions).add_service(admin)
    } else {
        // A unary message is read before its handler runs, so reject unauthenticated callers first.
        let shared = Arc::clone(shared);
        let known = move |request: Request<()>| {
            shared.call("grpc", "Authenticate", request.metadata().as_ref(), request.extensions())?;
            Ok(request)
        };
        others
            .add_service(InterceptedService::new(decisions, known.clone()))
            .add_service(InterceptedService::new(admin, known))
    };
    let routes = routes
        .add_service(health::service(shared).await)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    Ok(routes
        .into_axum_router()
        .layer(tower::util::MapResponseLayer::new(status::name_oversize_as_a_limit))
        .with_state(()))
}

/// Implements both of the package's services.
#[derive(Clone)]
struct Service(Arc<Shared>);

impl Service {
    fn call<T>(&self, method: &'static str, request: &Request<T>) -> Result<Call, Status> {
        let headers = request.metadata().as_ref();
        let call = self.0.call("grpc", method, headers, request.extensions())?;
        Ok(Call {
            patience: headers.get("grpc-timeout").and_then(|value| timeout(value.to_str().ok()?)),
            ..call
        })
    }
}

/// Reads a `grpc-timeout` header, such as `250m`.
fn timeout(text: &str) -> Option<Duration> {
    let (amount, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(amount.parse().ok()?)
}
