//! The OTEL_* variables that the SDK does not read, reads unlike their specification, or lets
//! pass in silence when they are wrong. It reads the rest itself.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use opentelemetry_otlp::Protocol;
use url::Url;

pub(super) struct OtelSettings {
    pub protocol: Protocol,
    pub uses_tls: bool,
    pub timeout: Duration,
    /// In PEM, as is the client's certificate with its key.
    pub authority: Option<Vec<u8>>,
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

/// An empty variable is not set.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_string()).filter(|value| !value.is_empty())
}

/// The name and value of an exporter's variable. The one for traces goes before the general one.
fn otlp(suffix: &str) -> Option<(String, String)> {
    let names = [format!("OTEL_EXPORTER_OTLP_TRACES_{suffix}"), format!("OTEL_EXPORTER_OTLP_{suffix}")];
    names.into_iter().find_map(|name| variable(&name).map(|value| (name, value)))
}

fn file(suffix: &str) -> anyhow::Result<Option<Vec<u8>>> {
    let read = |(name, path)| std::fs::read(&path).with_context(|| format!("{name}: cannot read {path}"));
    otlp(suffix).map(read).transpose()
}

fn is_true(value: &str) -> bool {
    value.eq_ignore_ascii_case("true")
}

fn is_on() -> bool {
    if variable("OTEL_SDK_DISABLED").is_some_and(|value| is_true(&value)) {
        return false;
    }
    let Some(exporters) = variable("OTEL_TRACES_EXPORTER").map(|names| names.to_lowercase()) else {
        return otlp("ENDPOINT").is_some();
    };
    let names = || exporters.split(',').map(str::trim);
    for name in names().filter(|name| !matches!(*name, "otlp" | "none")) {
        tracing::warn!("OTEL_TRACES_EXPORTER: {name:?} is ignored; only otlp is supported");
    }
    names().any(|name| name == "otlp")
}

fn protocol() -> anyhow::Result<Protocol> {
    let Some((name, value)) = otlp("PROTOCOL") else { return Ok(Protocol::HttpBinary) };
    match value.to_lowercase().as_str() {
        "grpc" => Ok(Protocol::Grpc),
        "http/protobuf" => Ok(Protocol::HttpBinary),
        "http/json" => Ok(Protocol::HttpJson),
        _ => bail!("{name}: unknown protocol {value:?}; use one of grpc, http/protobuf, http/json"),
    }
}

fn uses_tls(protocol: Protocol) -> anyhow::Result<bool> {
    let Some((name, endpoint)) = otlp("ENDPOINT") else { return Ok(false) };
    if protocol == Protocol::Grpc && !endpoint.contains("://") {
        return Ok(!otlp("INSECURE").is_some_and(|(_, value)| is_true(&value)));
    }
    match Url::parse(&endpoint).as_ref().map(Url::scheme) {
        Ok("https") => Ok(true),
        Ok("http") => Ok(false),
        Ok("unix") if protocol == Protocol::Grpc => Ok(false),
        _ => bail!("{name}: give an http:// or https:// URL"),
    }
}

fn check_sampler() -> anyhow::Result<()> {
    let Some(sampler) = variable("OTEL_TRACES_SAMPLER") else { return Ok(()) };
    match sampler.strip_prefix("parentbased_").unwrap_or(&sampler) {
        "always_on" | "always_off" => {}
        "traceidratio" => {
            let is_ratio = |text: String| text.parse().is_ok_and(|ratio: f64| (0.0..=1.0).contains(&ratio));
            ensure!(
                variable("OTEL_TRACES_SAMPLER_ARG").is_none_or(is_ratio),
                "OTEL_TRACES_SAMPLER_ARG: give a number from 0 to 1"
            );
        }
        _ => tracing::warn!(
            "OTEL_TRACES_SAMPLER: {sampler:?} is not supported, so parentbased_always_on is used"
        ),
    }
    Ok(())
}

impl OtelSettings {
    /// `None` if tracing is off.
    pub fn read() -> anyhow::Result<Option<Self>> {
        if !is_on() {
            return Ok(None);
        }
        check_sampler()?;
        if let Some((name, _)) = otlp("COMPRESSION").filter(|(_, value)| !value.eq_ignore_ascii_case("none"))
        {
            tracing::warn!("{name} is ignored; spans are sent uncompressed");
        }
        let milliseconds = otlp("TIMEOUT").map(|(name, value)| {
            value.parse::<u32>().ok().with_context(|| format!("{name}: give a whole number of milliseconds"))
        });
        let (protocol, certificate, key) = (protocol()?, file("CLIENT_CERTIFICATE")?, file("CLIENT_KEY")?);
        ensure!(
            certificate.is_some() == key.is_some(),
            "set OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY together"
        );
        Ok(Some(Self {
            protocol,
            uses_tls: uses_tls(protocol)?,
            // Zero means no limit.
            timeout: Duration::from_millis(match milliseconds.transpose()?.unwrap_or(10_000) {
                0 => u32::MAX.into(),
                limit => limit.into(),
            }),
            authority: file("CERTIFICATE")?,
            identity: certificate.zip(key),
        }))
    }
}
