//! `pathwarden serve`.

use std::process::ExitCode;
use std::time::Duration;

use super::options::{access, envoy};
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
    tokio::runtime::Runtime::new()?.block_on(serve(args))?;
    Ok(ExitCode::SUCCESS)
}

async fn serve(args: Args) -> anyhow::Result<()> {
    let host = Host {
        authenticator: args.access.authenticator()?,
        gates_need_approver: args.access.gates_need_approver(),
        watch: true,
        stdout_is_taken: false,
    };
    let background = Background::default();
    let shared = service::start(&args.service, host, &background).await?;
    let (grpc, http) =
        (grpc::router(&shared, args.envoy.routes(&shared)?).await?, http::router(shared.clone()));
    let listeners = args.access.listen().await?;
    args.service.telemetry.announce(&format!("pathwarden is listening: {}", listeners.addresses()?));

    let interrupted = async {
        let _ = tokio::signal::ctrl_c().await;
        shared.draining.cancel();
    };
    tokio::join!(listeners.serve(grpc, http, shared.draining.clone()), interrupted);
    background.finish(Duration::from_secs(10)).await;
    Ok(())
}
