//! The connection to Redis, and the checks that the server is fit to be a store.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{Client, Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, Value, cmd};

use super::Address;
use crate::model::Error;
use crate::store::durable::{self, format};

const FORMAT_KEY: &str = "pathwarden:format";
const CHECK_EVERY: Duration = Duration::from_secs(1);
const RETRY_WAITS: [Duration; 3] = [Duration::ZERO, Duration::from_millis(20), Duration::from_millis(100)];

/// Whether a command may be resent when it might already have run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Repeat {
    Harmless,
    Never,
}

#[derive(Clone)]
enum Connection {
    Single(ConnectionManager),
    Cluster(ClusterConnection),
}

impl Connection {
    async fn open(address: &Address, timeout: Duration) -> RedisResult<Self> {
        match address.nodes.as_slice() {
            [node] if !address.is_cluster => {
                let config = ConnectionManagerConfig::new()
                    .set_number_of_retries(0)
                    .set_connection_timeout(Some(timeout))
                    .set_response_timeout(None);
                Client::open(node.clone())?.get_connection_manager_with_config(config).await.map(Self::Single)
            }
            nodes => {
                // Left to itself, the client would send a commit again after losing its reply.
                let builder = ClusterClient::builder(nodes.to_vec()).retries(0);
                let client = builder.connection_timeout(timeout / 2).response_timeout(timeout).build()?;
                client.get_async_connection().await.map(Self::Cluster)
            }
        }
    }

    async fn send<T: FromRedisValue>(mut self, command: &Cmd) -> RedisResult<T> {
        match &mut self {
            Self::Single(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => command.query_async(connection).await,
        }
    }
}

pub(super) fn unavailable(error: RedisError) -> Error {
    match error.code() {
        Some("OOM") => full(),
        _ => Error::Unavailable(format!("Redis cannot answer: {error}")),
    }
}

/// Whether a command that failed with this error was certainly not run.
pub(super) fn was_refused(error: &RedisError) -> bool {
    const CODES: [&str; 9] = [
        "OOM",
        "READONLY",
        "MISCONF",
        "NOREPLICAS",
        "LOADING",
        "BUSY",
        "MASTERDOWN",
        "CLUSTERDOWN",
        "NOAUTH",
    ];
    was_misrouted(error)
        || error.is_connection_refusal()
        || error.code().is_some_and(|code| CODES.contains(&code))
}

fn was_misrouted(error: &RedisError) -> bool {
    matches!(error.code(), Some("MOVED" | "ASK" | "TRYAGAIN"))
        || error.kind() == ErrorKind::ClusterConnectionNotFound
}

pub(super) fn full() -> Error {
    Error::Unavailable("Redis is out of memory (maxmemory)".into())
}

pub(super) struct RedisConnection {
    address: Address,
    /// The cluster's primaries when all last answered. The configured nodes may be gone by now.
    primaries: ArcSwap<Vec<String>>,
    connection: ArcSwap<Connection>,
    /// Why the server must not be used, though it answers.
    unfit: ArcSwapOption<Error>,
    is_claimed: AtomicBool,
    /// The number that the data's format had when it was last looked at.
    format: AtomicU32,
    pub timeout: Duration,
}

impl RedisConnection {
    pub async fn open(address: Address, timeout: Duration) -> anyhow::Result<Self> {
        // A time-out that suits a call may be too short for a first look-up and handshake.
        let patience = timeout.max(Duration::from_secs(5));
        let connecting = async { Connection::open(&address, patience).await.map_err(unavailable) };
        let connection = ArcSwap::from_pointee(durable::in_time(patience, connecting).await?);
        let connection = Self {
            address,
            primaries: ArcSwap::default(),
            connection,
            unfit: None.into(),
            is_claimed: false.into(),
            format: format::VERSION.into(),
            timeout,
        };
        durable::in_time(patience, connection.inspect_at_start()).await?;
        Ok(connection)
    }

    async fn inspect_at_start(&self) -> Result<(), Error> {
        self.inspect().await?;
        self.check_fit()?;
        if !self.address.is_cluster
            && self.info("cluster", "cluster_enabled").await?.iter().any(|on| on == "1")
        {
            return Err(Error::Unavailable("it is a node of a cluster; use redis+cluster://".into()));
        }
        if self.info("memory", "maxmemory_policy").await?.is_empty() {
            tracing::warn!("Redis does not tell its maxmemory-policy through INFO; it must be noeviction");
        }
        if self.info("persistence", "aof_enabled").await?.iter().any(|on| on == "0") {
            tracing::warn!("Redis has appendonly off, so its restart would lose history, taints included");
        }
        // A full server is no reason not to start: it takes a running replica to make room.
        self.claim().await.or_else(|error| if error == full() { Ok(()) } else { Err(error) })
    }

    pub fn check_fit(&self) -> Result<(), Error> {
        self.unfit.load().as_deref().cloned().map_or(Ok(()), Err)
    }

    pub async fn send<T: FromRedisValue>(&self, command: &Cmd, repeat: Repeat) -> RedisResult<T> {
        let mut waits = RETRY_WAITS.into_iter();
        loop {
            let connection = Connection::clone(&self.connection.load());
            let error = match connection.send(command).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            match waits.next() {
                Some(wait)
                    if was_misrouted(&error)
                        || repeat == Repeat::Harmless && error.is_connection_dropped() =>
                {
                    tokio::time::sleep(wait).await
                }
                _ => return Err(error),
            }
        }
    }

    pub async fn read<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        self.send(command, Repeat::Harmless).await.map_err(unavailable)
    }

    /// Like [`Self::read`], but a server that does not let us ask gives `None`.
    async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> Result<Option<T>, Error> {
        match self.send(command, Repeat::Harmless).await {
            Err(error) if matches!(error.code(), Some("ERR" | "NOPERM")) => Ok(None),
            reply => reply.map(Some).map_err(unavailable),
        }
    }

    /// One field of INFO, from each primary.
    async fn info(&self, section: &str, field: &str) -> Result<Vec<String>, Error> {
        let replies = match self.ask(cmd("INFO").arg(section)).await? {
            Some(Value::Map(by_node)) => {
                let (nodes, replies): (Vec<_>, _) = by_node.into_iter().unzip();
                let nodes = nodes.into_iter().filter_map(|node| String::from_redis_value(node).ok());
                self.primaries.store(Arc::new(nodes.collect()));
                replies
            }
            reply => Vec::from_iter(reply),
        };
        let value = |text: String| {
            text.lines()
                .find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.trim().to_string()))
        };
        Ok(replies.into_iter().filter_map(|reply| value(String::from_redis_value(reply).ok()?)).collect())
    }

    async fn eviction_policies(&self) -> Result<Vec<String>, Error> {
        let mut policies = self.info("memory", "maxmemory_policy").await?;
        if policies.is_empty() {
            let pair: Option<Vec<String>> =
                self.ask(cmd("CONFIG").arg("GET").arg("maxmemory-policy")).await?;
            policies.extend(pair.unwrap_or_default().into_iter().nth(1));
        }
        Ok(policies)
    }

    /// Finds out whether the server is fit. An error means that it did not answer.
    async fn inspect(&self) -> Result<(), Error> {
        let version: Option<Vec<u8>> = self.read(cmd("GET").arg(FORMAT_KEY)).await?;
        let version = version.map(|found| format::check_version(&String::from_utf8_lossy(&found)));
        self.format.store(version.clone().and_then(Result::ok).unwrap_or(format::VERSION), Relaxed);
        let newer = version.and_then(Result::err);
        // Every key has a time to live, so the volatile policies are no safer than the others.
        let evicting = self.eviction_policies().await?.into_iter().find(|policy| policy != "noeviction");
        let why = newer.or(evicting.map(|policy| {
            format!(
                "its eviction policy, maxmemory-policy {policy}, can drop live tasks; set it to noeviction"
            )
        }));
        self.unfit.store(why.map(|why| Arc::new(Error::Unavailable(format!("Redis is refused: {why}")))));
        Ok(())
    }

    /// Writes the format version if it is missing. This fails whenever the server takes no writes.
    pub async fn claim(&self) -> Result<(), Error> {
        let written: Option<String> =
            self.read(cmd("SET").arg(FORMAT_KEY).arg(format::VERSION).arg("NX")).await?;
        if self.is_claimed.swap(true, Relaxed) && written.is_some() {
            tracing::error!(
                "Redis has lost its data. The tasks that this replica has seen are blocked; for the others it takes --require-task-start"
            );
        }
        Ok(())
    }

    /// Raises the format's number. That shuts out older replicas, so it waits until it is needed.
    pub async fn raise_format(&self, version: u32) -> Result<(), Error> {
        if self.format.load(Relaxed) < version {
            let script = "if (tonumber(redis.call('GET', KEYS[1])) or 0) < tonumber(ARGV[1]) then redis.call('SET', KEYS[1], ARGV[1]) end";
            self.read::<()>(cmd("EVAL").arg(script).arg(1).arg(FORMAT_KEY).arg(version)).await?;
            self.format.fetch_max(version, Relaxed);
        }
        Ok(())
    }

    /// Keeps checking the server, and replaces a connection that has gone silent or now leads to a
    /// read-only replica.
    pub async fn watch(&self) {
        let mut was_well = true;
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let checks = async { self.inspect().await.and(self.claim().await) };
            let answered = durable::in_time(self.timeout, checks).await;
            match (answered.clone().and(self.check_fit()), was_well) {
                (Err(error), true) => tracing::error!("{error}; calls are refused until that is mended"),
                (Ok(()), false) => tracing::info!("Redis can be used again"),
                _ => {}
            }
            was_well = answered.is_ok() && self.check_fit().is_ok();
            let (patience, address) =
                (self.timeout.max(CHECK_EVERY), self.address.with_nodes(&self.primaries.load()));
            if answered.is_err_and(|error| error != full())
                && let Ok(Ok(new)) =
                    tokio::time::timeout(3 * patience, Connection::open(&address, patience)).await
            {
                self.connection.store(Arc::new(new));
            }
        }
    }
}
