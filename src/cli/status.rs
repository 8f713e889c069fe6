//! `pathwarden status`.

use std::io::{self, Write};
use std::process::ExitCode;

use chrono::{DateTime, SecondsFormat};
use serde_json::{Value, json};
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::remote::Credentials;
use crate::front::grpc::client::Connection;
use crate::front::grpc::pb;
use crate::model::Named;
use crate::model::json::printable;
use crate::policy::FailMode;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The service's gRPC address: HOST:PORT, http://…, https://… or unix:PATH [default: 127.0.0.1, at --grpc-port]
    #[arg(long, env = "PATHWARDEN_SERVER", value_name = "URL")]
    server: Option<String>,
    /// The gRPC port of a service on this machine
    #[arg(long, env = "PATHWARDEN_GRPC_PORT", value_name = "PORT", default_value_t = 50051)]
    grpc_port: u16,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    credentials: Credentials,
}

struct Report {
    /// Why the service is not ready, if it is not.
    unready: Option<String>,
    /// The policy status, or why it cannot be shown. `None` if the service did not answer.
    policies: Option<Result<pb::PolicyStatus, String>>,
}

/// A service that cannot be reached is a finding, not trouble: Docker reserves exit code 2.
pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let address = args.server.clone().unwrap_or_else(|| format!("127.0.0.1:{}", args.grpc_port));
    let report =
        super::block_on(async { Ok(ask(&args.credentials.connect_lazily(&address)?, &address).await) })?;
    let lines = if args.json { vec![report.to_json().to_string()] } else { report.lines() };
    let mut out = io::stdout().lock();
    for line in lines {
        writeln!(out, "{}", if args.json { line.as_str().into() } else { printable(&line) })?;
    }
    Ok(super::exit_code(report.unready.is_some()))
}

async fn ask(connection: &Connection, address: &str) -> Report {
    let mut health = HealthClient::new(connection.channel.clone());
    let unready = match health.check(connection.request(HealthCheckRequest::default())).await {
        Ok(reply) if reply.get_ref().status() == ServingStatus::Serving => None,
        Ok(_) => Some("the service answers NOT_SERVING".into()),
        Err(status) => {
            let unready =
                Some(format!("cannot reach the service at {address}: {}", connection.explain(&status)));
            return Report { unready, policies: None };
        }
    };
    let policies =
        match connection.admin().get_policy_status(connection.request(pb::GetPolicyStatusRequest {})).await {
            Ok(reply) => reply.into_inner().status.ok_or_else(|| "the service sent none".into()),
            Err(status) if matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied) => {
                Err("it needs an admin's credentials".into())
            }
            Err(status) => Err(connection.explain(&status)),
        };
    Report { unready, policies: Some(policies) }
}

fn time(time: Option<prost_types::Timestamp>) -> Option<String> {
    Some(DateTime::from_timestamp_secs(time?.seconds)?.to_rfc3339_opts(SecondsFormat::Secs, true))
}

impl Report {
    fn lines(&self) -> Vec<String> {
        let mut lines =
            vec![self.unready.as_ref().map_or("ready".into(), |reason| format!("not ready: {reason}"))];
        let status = match &self.policies {
            None => return lines,
            Some(Err(reason)) => {
                return [lines, vec![format!("the policy status is not shown: {reason}")]].concat();
            }
            Some(Ok(status)) => status,
        };
        if status.enforcing_nothing {
            lines.push(
                "ENFORCING NOTHING: no policy is in force, and fail mode open allows every step".into(),
            );
        }
        lines.push(format!("policies:  {} (version {})", status.policy_count, status.policy_set_version));
        lines.push(format!("fail mode: {}", status.fail_mode));
        if FailMode::parse(&status.fail_mode) == Some(FailMode::Open) {
            lines.push(
                "           (unless it was chosen, steps in Kyvvu's current dialect get closed)".into(),
            );
        }
        lines.push(format!("instance:  {}", status.instance_id));
        for source in &status.sources {
            let state = time(source.last_success).map_or("never loaded".into(), |time| {
                let stale = if source.stale { ", stale" } else { "" };
                format!("{} from {}, as of {time}{stale}", source.policy_count, source.source)
            });
            lines.push(format!("source:    {}: {state}", source.name));
            lines.extend(source.error.lines().map(|line| format!("  error:   {line}")));
        }
        lines.extend(
            status
                .rejected
                .iter()
                .map(|one| format!("rejected:  {} ({}): {}", one.name, one.source, one.error)),
        );
        lines
    }

    fn to_json(&self) -> Value {
        let given = |text: &str| (!text.is_empty()).then(|| text.to_string());
        let source = |source: &pb::SourceStatus| {
            json!({
                "name": source.name,
                "source": source.source,
                "agent_id": given(&source.agent_id),
                "loaded": source.loaded,
                "stale": source.stale,
                "policy_count": source.policy_count,
                "last_success": time(source.last_success),
                "last_attempt": time(source.last_attempt),
                "error": given(&source.error),
            })
        };
        let rejected =
            |one: &pb::RejectedPolicy| json!({"source": one.source, "name": one.name, "error": one.error});
        let Some(Ok(status)) = &self.policies else {
            return json!({"ready": self.unready.is_none(), "reason": self.unready});
        };
        json!({
            "ready": self.unready.is_none(),
            "reason": self.unready,
            "loaded": status.loaded,
            "stale": status.stale,
            "source": status.source,
            "policy_count": status.policy_count,
            "last_success": time(status.last_success),
            "last_attempt": time(status.last_attempt),
            "ttl_remaining_seconds": status.ttl_remaining_seconds,
            "policy_set_version": status.policy_set_version,
            "instance_id": status.instance_id,
            "fail_mode": status.fail_mode,
            "enforcing_nothing": status.enforcing_nothing,
            "sources": status.sources.iter().map(source).collect::<Value>(),
            "rejected": status.rejected.iter().map(rejected).collect::<Value>(),
        })
    }
}
