//! `pathwarden serve`.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;

use super::service;
use crate::actors::Background;
use crate::front::auth::Authenticator;
use crate::front::listen::Listener;
use crate::front::{grpc, http};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The address to listen on
    #[arg(long, env = "PATHWARDEN_HOST", default_value = "127.0.0.1")]
    host: String,
    /// The port for HTTP; 0 picks a free one
    #[arg(long, env = "PATHWARDEN_HTTP_PORT", default_value_t = 8080)]
    port: u16,
    /// The port for gRPC; 0 picks a free one
    #[arg(long, env = "PATHWARDEN_GRPC_PORT", default_value_t = 50051, value_name = "PORT")]
    grpc_port: u16,
    #[command(flatten)]
    service: service::Args,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(tracing::Level::WARN).init();
    tokio::runtime::Runtime::new()?.block_on(serve(args))?;
    Ok(ExitCode::SUCCESS)
}

async fn serve(args: Args) -> anyhow::Result<()> {
    let background = Background::default();
    let shared = service::start(&args.service, Authenticator::default(), &background).await?;
    let (grpc_routes, http_routes) = (grpc::router(&shared).await?, http::router(shared.clone()));
    let listen = async |port, flag| {
        Listener::tcp(&args.host, port)
            .await
            .with_context(|| format!("cannot listen on {}:{port} ({flag})", args.host))
    };
    // HTTP opens last, so that whoever waits for it can use both.
    let (grpc, http) = (listen(args.grpc_port, "--grpc-port").await?, listen(args.port, "--port").await?);
    writeln!(io::stderr(), "pathwarden is listening: grpc={} http={}", grpc.address()?, http.address()?)?;

    let stop = shared.draining.clone();
    let interrupted = async {
        let _ = tokio::signal::ctrl_c().await;
        stop.cancel();
    };
    tokio::join!(grpc.serve(grpc_routes, stop.clone()), http.serve(http_routes, stop.clone()), interrupted);
    background.finish(Duration::from_secs(10)).await;
    Ok(())
}
