//! Mixed load on a real service with the file store, the audit log and a spool, while its policies
//! are reloaded, its sinks are dead, and some clients stall or vanish.

mod clients;
mod sink;

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::process::{Child, Command};

use crate::{Fallible, callers};

const WORKERS: u32 = 16;
/// How much the resident memory may grow from the first half of the run to the second.
const GROWTH: f64 = 1.15;

#[derive(clap::Args)]
pub struct Args {
    /// The `pathwarden` binary
    binary: PathBuf,
    #[arg(long, default_value_t = 600)]
    seconds: u64,
    /// Each task makes about 15 calls
    #[arg(long, default_value_t = 200)]
    tasks_per_second: u32,
}

/// The two policies that the clients check, and one that changes, so that monitors are rebuilt.
fn write_policies(directory: &Path, revision: u64) -> std::io::Result<()> {
    let policy = |rule: &str, params: Value| json!({"name": rule, "scope": "step_execution", "severity": "critical", "rule_type": rule, "params": params});
    let taint = |label: Value| {
        let filter = json!({"data.label": label});
        policy(
            "tainted_path_block",
            json!({"taint_step_type": "step.resource", "taint_property_filter": filter, "target_step_types": ["step.message"]}),
        )
    };
    let limit =
        policy("execution_max_steps", json!({"step_type": "step.exec", "max_steps": clients::JOB_LIMIT}));
    std::fs::write(
        directory.join("next"),
        json!([taint("secret".into()), limit, taint(revision.into())]).to_string(),
    )?;
    std::fs::rename(directory.join("next"), directory.join("policies.json"))
}

/// The service, with its gRPC and HTTP ports.
async fn start(binary: &Path, directory: &Path, sink: &str) -> Fallible<(Child, u16, u16)> {
    let flags = "serve --port 0 --grpc-port 0 --policies policies.json --store file:store --audit-log audit.jsonl --spool-dir spool";
    let service = Command::new(binary)
        .args(flags.split(' '))
        .envs([
            ("KV_INCIDENT_ENDPOINT", format!("{sink}/incidents")),
            ("KV_LOG_ENDPOINT", format!("{sink}/steps")),
        ])
        .envs([("KV_TASK_MAX_AGE_SECONDS", "60"), ("KV_SWEEP_INTERVAL_SECONDS", "5")])
        .current_dir(directory)
        .stderr(std::fs::File::create(directory.join("log"))?)
        .kill_on_drop(true)
        .spawn()?;
    for _ in 0..300 {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let log = std::fs::read_to_string(directory.join("log"))?;
        let port = |key| {
            log.split_whitespace().find_map(|word| word.strip_prefix(key)?.rsplit(':').next()?.parse().ok())
        };
        if let Some((grpc, http)) = port("grpc=").zip(port("http=")) {
            return Ok((service, grpc, http));
        }
    }
    Err(format!("the service did not start: {}", std::fs::read_to_string(directory.join("log"))?).into())
}

fn resident_megabytes(process: u32) -> Fallible<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next())
        .ok_or("no VmRSS")?;
    Ok((kilobytes.parse::<f64>()? / 1024.0).round())
}

pub async fn run(args: Args) -> Fallible<Value> {
    let (scratch, binary) = (tempfile::tempdir()?, args.binary.canonicalize()?);
    let (directory, sink) = (scratch.path(), sink::Dead::reserve()?);
    write_policies(directory, 0)?;
    let (mut service, grpc, http) = start(&binary, directory, &sink.url()?).await?;
    let (process, end) =
        (service.id().ok_or("the service has stopped")?, Instant::now() + Duration::from_secs(args.seconds));

    let gap = Duration::from_secs(WORKERS.into()) / args.tasks_per_second;
    let work = async |worker| clients::work(callers::grpc(grpc).await?, worker, gap, end).await;
    let reload_and_watch = async {
        let mut memory = Vec::new();
        while Instant::now() < end {
            tokio::time::sleep(Duration::from_secs(1)).await;
            memory.push(resident_megabytes(process)?);
            write_policies(directory, memory.len() as u64)?;
        }
        Fallible::Ok(memory)
    };
    let (tallies, misbehaved, memory) = tokio::try_join!(
        try_join_all((0..WORKERS).map(work)),
        clients::misbehave(grpc, http, end),
        reload_and_watch
    )?;
    let tally = tallies.into_iter().fold(clients::Tally::default(), clients::Tally::and);

    sink.revive_and_expect(&tally).await?;
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(process.try_into()?), nix::sys::signal::SIGTERM)?;
    let stopped = service.wait().await?;
    let mut verify = Command::new(&binary);
    let verified = verify
        .args(["audit", "verify", "-f", "audit.jsonl"])
        .current_dir(directory)
        .stderr(Stdio::inherit())
        .output()
        .await?;

    let peaks: Vec<_> = memory
        .chunks(memory.len().div_ceil(10).max(1))
        .map(|part| part.iter().copied().fold(0.0, f64::max))
        .collect();
    let (early, late) = peaks.split_at(peaks.len() / 2);
    let peak = |peaks: &[f64]| peaks.iter().copied().fold(0.0, f64::max);
    let report = json!({
        "tasks": tally.tasks, "calls": tally.calls, "blocks": tally.blocks, "policy_sets_seen": tally.versions.len(),
        "clients_that_stalled_or_vanished": misbehaved, "peak_resident_mb_by_tenth": peaks,
        "audit": String::from_utf8_lossy(&verified.stdout).trim(),
    });
    if !stopped.success() || !verified.status.success() || peak(late) > peak(early) * GROWTH {
        return Err(
            format!("the soak failed (service: {stopped}; audit: {}): {report}", verified.status).into()
        );
    }
    Ok(report)
}
