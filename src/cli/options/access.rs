//! Where the service listens, and who may call it.

use anyhow::Context;
use axum::Router;
use tokio_util::sync::CancellationToken;

use crate::front::auth::Authenticator;
use crate::front::listen::Listener;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Listening")]
pub(crate) struct Args {
    /// The address to listen on
    #[arg(long, env = "PATHWARDEN_HOST", default_value = "127.0.0.1")]
    host: String,
    /// The port for HTTP; 0 picks a free one
    #[arg(long, env = "PATHWARDEN_HTTP_PORT", default_value_t = 8080)]
    port: u16,
    /// The port for gRPC; 0 picks a free one
    #[arg(long, env = "PATHWARDEN_GRPC_PORT", default_value_t = 50051, value_name = "PORT")]
    grpc_port: u16,
}

/// The open sockets.
pub(crate) struct Listeners {
    grpc: Listener,
    http: Listener,
}

impl Args {
    /// Checks these settings, before anything is started.
    pub fn authenticator(&self) -> anyhow::Result<Authenticator> {
        Ok(Authenticator::default())
    }

    pub fn gates_need_approver(&self) -> bool {
        false
    }

    pub async fn listen(&self) -> anyhow::Result<Listeners> {
        let listen = async |port, flag| {
            Listener::tcp(&self.host, port)
                .await
                .with_context(|| format!("cannot listen on {}:{port} ({flag})", self.host))
        };
        // HTTP opens last, so that whoever waits for it can use both.
        Ok(Listeners {
            grpc: listen(self.grpc_port, "--grpc-port").await?,
            http: listen(self.port, "--port").await?,
        })
    }
}

impl Listeners {
    /// Such as `grpc=127.0.0.1:50051 http=127.0.0.1:8080`.
    pub fn addresses(&self) -> anyhow::Result<String> {
        Ok(format!("grpc={} http={}", self.grpc.address()?, self.http.address()?))
    }

    /// Serves until `stop`, and then until the calls under way have finished.
    pub async fn serve(self, grpc: Router, http: Router, stop: CancellationToken) {
        tokio::join!(self.grpc.serve(grpc, stop.clone()), self.http.serve(http, stop));
    }
}
