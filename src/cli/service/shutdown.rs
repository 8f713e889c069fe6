//! Stops a service in order: fail readiness, finish the calls under way, flush the actors.

use std::time::Duration;

use anyhow::Context;
#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::actors::Background;
use crate::cli::options::environment::{positive_seconds, seconds};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Shutting down")]
pub(in crate::cli) struct Args {
    /// After SIGTERM, how long to go on taking calls while not ready, so that load balancers notice
    #[arg(long, env = "PATHWARDEN_SHUTDOWN_DELAY_SECONDS", value_name = "N", default_value = "0", value_parser = seconds)]
    shutdown_delay_seconds: Duration,
    /// How long the calls under way get to finish, and then how long the sinks get to flush
    #[arg(long, env = "PATHWARDEN_SHUTDOWN_TIMEOUT_SECONDS", value_name = "N", default_value = "10", value_parser = positive_seconds)]
    shutdown_timeout_seconds: Duration,
}

/// SIGTERM and SIGINT. Once this exists, they no longer end the process by themselves.
pub(in crate::cli) struct StopSignals {
    #[cfg(unix)]
    signals: [Signal; 2],
    #[cfg(windows)]
    interrupt: tokio::signal::windows::CtrlC,
}

impl StopSignals {
    pub fn listen() -> anyhow::Result<Self> {
        let listen = || {
            std::io::Result::Ok(Self {
                #[cfg(unix)]
                signals: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
                #[cfg(windows)]
                interrupt: tokio::signal::windows::ctrl_c()?,
            })
        };
        listen().context("cannot listen for signals")
    }

    pub async fn next(&mut self) {
        #[cfg(unix)]
        futures_util::future::select_all(self.signals.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
        #[cfg(windows)]
        self.interrupt.recv().await;
    }
}

impl Args {
    /// Runs `serve` until it returns or a signal comes, and then flushes the actors. When its token
    /// is cancelled, `serve` should take no new calls, answer those under way, and return. The
    /// result is `None` if it did not do so in time. A further signal cuts the current wait short.
    pub async fn run<F: Future>(
        &self,
        mut signals: StopSignals,
        draining: &CancellationToken,
        background: &Background,
        serve: impl FnOnce(CancellationToken) -> F,
    ) -> Option<F::Output> {
        let stop = CancellationToken::new();
        let out_of_time = async {
            signals.next().await;
            tracing::info!("shutting down");
            draining.cancel();
            let _ = tokio::time::timeout(self.shutdown_delay_seconds, signals.next()).await;
            stop.cancel();
            let _ = tokio::time::timeout(self.shutdown_timeout_seconds, signals.next()).await;
            tracing::warn!("calls that are still under way are cut off (--shutdown-timeout-seconds)");
        };
        let output = tokio::select! {
            output = serve(stop.clone()) => Some(output),
            () = out_of_time => None,
        };
        draining.cancel();
        tokio::select! {
            () = self.flush(background) => {}
            () = signals.next() => tracing::warn!("stopped by a further signal before everything was flushed"),
        }
        output
    }

    /// Lets the actors deliver what they hold.
    pub async fn flush(&self, background: &Background) {
        if !background.finish(self.shutdown_timeout_seconds).await {
            tracing::warn!("not everything was flushed in time (--shutdown-timeout-seconds)");
        }
    }
}
