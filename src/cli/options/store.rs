//! Where task state is kept.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};

use super::environment::positive_seconds;
use crate::actors::Background;
use crate::decider::Limits;
use crate::store::{Address, FileStore, MemoryStore, RedisStore, Store};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Store")]
pub(crate) struct Args {
    /// Where history is kept: memory, file:DIR, redis://HOST, rediss://HOST or redis+cluster://HOST,HOST
    #[arg(
        long,
        env = "PATHWARDEN_STORE",
        hide_env_values = true,
        default_value = "memory",
        value_name = "STORE"
    )]
    store: String,
    /// How long a call may wait for the store before it is refused
    #[arg(long, env = "PATHWARDEN_STORE_TIMEOUT", default_value = "2", value_name = "SECONDS", value_parser = positive_seconds)]
    store_timeout: Duration,
}

impl Args {
    pub async fn open(
        &self,
        limits: &Limits,
        background: &Background,
        task_max_age: chrono::TimeDelta,
    ) -> anyhow::Result<Arc<dyn Store>> {
        let (limit, timeout) = (limits.memory_bytes, self.store_timeout);
        match self.store.split_once(':') {
            None if self.store == "memory" => Ok(Arc::new(MemoryStore::new(limit))),
            Some(("file", path)) if !path.is_empty() => open_file(path, limit, timeout, background).await,
            Some(("redis" | "rediss" | "redis+cluster" | "rediss+cluster", _)) => {
                let address = Address::parse(&self.store).map_err(|why| anyhow!("--store: {why}"))?;
                let refusal = format!("the store at {address} cannot be used");
                let store =
                    Arc::new(RedisStore::open(address, limit, timeout, task_max_age).await.context(refusal)?);
                let tended = Arc::clone(&store);
                background.spawn(|stop| async move {
                    stop.run_until_cancelled(tended.tend()).await;
                });
                Ok(store)
            }
            _ => bail!(
                "--store must be memory, file:DIR, redis://HOST, rediss://HOST or redis+cluster://HOST,HOST"
            ),
        }
    }
}

async fn open_file(
    path: &str,
    limit: usize,
    timeout: Duration,
    background: &Background,
) -> anyhow::Result<Arc<dyn Store>> {
    // Once it is handled, a limit on the size of files is a failed write and no longer kills the process.
    #[cfg(unix)]
    drop(tokio::signal::unix::signal((nix::sys::signal::SIGXFSZ as i32).into())?);

    let directory =
        PathBuf::from(path.strip_prefix("//").filter(|rest| rest.starts_with('/')).unwrap_or(path));
    let opened = tokio::task::spawn_blocking(move || FileStore::open(&directory, limit, timeout)).await?;
    let store = Arc::new(opened.with_context(|| format!("the store in {path} cannot be used"))?);
    let closing = Arc::clone(&store);
    background.spawn(|stop| async move {
        stop.cancelled().await;
        closing.close().await;
    });
    Ok(store)
}
