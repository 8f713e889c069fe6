//! Sends spans to a collector over OTLP, in batches, from a thread of the SDK's.

use std::time::Duration;

use anyhow::{Context, anyhow};
use opentelemetry::KeyValue;
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::otel_settings::OtelSettings;
use super::{Counter, Metrics};

/// Call it inside the runtime, which the gRPC connection runs on.
pub(super) fn provider(
    settings: &OtelSettings,
    instance_id: &str,
    metrics: &Metrics,
) -> anyhow::Result<SdkTracerProvider> {
    let otlp = otlp(settings).context("cannot export spans as the OTEL_EXPORTER_OTLP_* variables say")?;
    let failures = metrics.counter("span_export_failures", "Batches of spans that were not taken", &[]);
    let builder = SdkTracerProvider::builder().with_resource(resource(instance_id));
    Ok(builder.with_batch_exporter(Watched { otlp, failures }).build())
}

fn otlp(settings: &OtelSettings) -> anyhow::Result<opentelemetry_otlp::SpanExporter> {
    let builder = opentelemetry_otlp::SpanExporter::builder();
    if settings.protocol != Protocol::Grpc {
        // A blocking client cannot be built on a thread of the runtime.
        let client = std::thread::scope(|scope| scope.spawn(|| http_client(settings)).join());
        let client = client.map_err(|_| anyhow!("the HTTP client could not be built"))??;
        let builder = builder.with_http().with_http_client(client);
        return Ok(builder.with_protocol(settings.protocol).with_timeout(settings.timeout).build()?);
    }
    let builder = builder.with_tonic().with_protocol(Protocol::Grpc).with_timeout(settings.timeout);
    Ok(if settings.uses_tls { builder.with_tls_config(grpc_tls(settings)) } else { builder }.build()?)
}

fn http_client(settings: &OtelSettings) -> reqwest::Result<reqwest::blocking::Client> {
    // A redirect would take the headers, which hold the collector's key, wherever it points.
    let mut builder = reqwest::blocking::Client::builder()
        .timeout(settings.timeout)
        .redirect(reqwest::redirect::Policy::none());
    if let Some(authority) = &settings.authority {
        builder = builder.tls_certs_only(reqwest::Certificate::from_pem_bundle(authority)?);
    } else if !settings.uses_tls {
        // The machine may have no root certificates.
        builder = builder.tls_certs_only([]);
    }
    if let Some((certificate, key)) = &settings.identity {
        builder = builder.identity(reqwest::Identity::from_pem(&[&certificate[..], key].join(&b'\n'))?);
    }
    builder.build()
}

fn grpc_tls(settings: &OtelSettings) -> ClientTlsConfig {
    let tls = match &settings.authority {
        Some(authority) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authority)),
        None => ClientTlsConfig::new().with_native_roots(),
    };
    match &settings.identity {
        Some((certificate, key)) => tls.identity(Identity::from_pem(certificate, key)),
        None => tls,
    }
}

/// Our own description, under whatever OTEL_SERVICE_NAME and OTEL_RESOURCE_ATTRIBUTES say.
fn resource(instance_id: &str) -> Resource {
    let own = [
        KeyValue::new("service.name", "pathwarden"),
        KeyValue::new("service.version", env!("CARGO_PKG_VERSION")),
        KeyValue::new("service.instance.id", instance_id.to_string()),
    ];
    let detected = Resource::builder().build();
    let given = detected
        .iter()
        .filter(|(key, value)| {
            key.as_str() != "service.name" || !value.as_str().starts_with("unknown_service")
        })
        .map(|(key, value)| KeyValue::new(key.clone(), value.clone()));
    Resource::builder_empty().with_attributes(own).with_attributes(given).build()
}

/// Counts and logs failures, on which the SDK is silent.
#[derive(Debug)]
struct Watched {
    otlp: opentelemetry_otlp::SpanExporter,
    failures: Counter,
}

impl SpanExporter for Watched {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let spans = batch.len();
        self.otlp.export(batch).await.inspect_err(|error| {
            tracing::warn!(spans, "cannot export spans: {}", without_urls(&error.to_string()));
            self.failures.inc();
        })
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.otlp.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.otlp.set_resource(resource);
    }
}

/// Removes URLs, which may hold a secret.
fn without_urls(text: &str) -> String {
    text.split(' ')
        .map(|word| if word.contains("://") { "(URL)" } else { word })
        .collect::<Vec<_>>()
        .join(" ")
}
