//! `pathwarden serve`.

use std::process::ExitCode;
use std::time::Duration;

use super::options::{access, envoy};
use super::service::shutdown::StopSignals;
use super::service::{self, Host};
use crate::actors::Background;
use crate::front::{grpc, http};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    access: access::Args,
    #[command(flatten)]
    envoy: envoy::Args,
    #[command(flatten)]
    service: service::Args,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    args.service.telemetry.start_logging()?;
    args.service.unsupported.refuse()?;
    service::unsupported::warn_of_unknown_variables();
    let runtime = super::service_runtime()?;
    let served = runtime.block_on(serve(args));
    // A read that hangs on a blocking thread must not keep the process alive.
    runtime.shutdown_timeout(Duration::from_secs(1));
    served.map(|()| ExitCode::SUCCESS)
}

async fn serve(args: Args) -> anyhow::Result<()> {
    let mut signals = StopSignals::listen()?;
    let host = Host {
        authenticator: args.access.authenticator()?,
        gates_need_approver: args.access.gates_need_approver(),
        watch: true,
        stdout_is_taken: false,
        proxied_agent: None,
    };
    let background = Background::default();
    let start = async {
        let shared = service::start(&args.service, host, &background).await?;
        let grpc = grpc::router(&shared, args.envoy.routes(&shared)?).await?;
        let listeners = args.access.listen().await?;
        args.service.telemetry.announce(&format!("pathwarden is listening: {}", listeners.addresses()?));
        anyhow::Ok((shared, grpc, listeners))
    };
    let started = tokio::select! {
        started = start => Some(started),
        () = signals.next() => None,
    };
    let Some(Ok((shared, grpc, listeners))) = started else {
        args.service.shutdown.flush(&background).await;
        return started.transpose().map(drop);
    };
    let serve = |stop| listeners.serve(grpc, http::router(shared.clone()), stop);
    args.service.shutdown.run(signals, &shared.draining, &background, serve).await;
    Ok(())
}
