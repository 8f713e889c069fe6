//! A store, and the replicas that serve it.

use std::cell::Cell;

use serde_json::Value;

use super::redis_server::Redis;
use crate::support::{Scratch, Server};

pub enum Backend {
    Memory,
    File(Scratch),
    /// One server, or a cluster.
    Redis(Vec<Redis>),
}

impl Backend {
    pub fn file() -> Self {
        Self::File(Scratch::new())
    }

    pub async fn redis(options: &[&str]) -> Self {
        Self::Redis(vec![Redis::start(options).await])
    }

    pub fn url(&self) -> String {
        match self {
            Self::Memory => "memory".into(),
            Self::File(scratch) => format!("file:{}", scratch.path("store")),
            Self::Redis(nodes) => {
                let hosts: Vec<_> = nodes.iter().map(Redis::host).collect();
                format!("{}://{}", if nodes.len() == 1 { "redis" } else { "redis+cluster" }, hosts.join(","))
            }
        }
    }
}

pub struct Fleet {
    pub replicas: Vec<Server>,
    pub backend: Backend,
    /// What the next replica is started with.
    pub policies: Value,
    pub env: Vec<(&'static str, &'static str)>,
    calls: Cell<usize>,
}

impl Fleet {
    /// Two replicas on Redis, and one on the other stores.
    pub async fn start(backend: Backend, policies: Value, env: &[(&'static str, &'static str)]) -> Self {
        // A busy machine must not pass for a slow store.
        let env = [&[("PATHWARDEN_STORE_TIMEOUT", "50")], env].concat();
        let mut fleet = Self { replicas: Vec::new(), backend, policies, env, calls: Cell::new(0) };
        fleet.grow().await;
        if matches!(fleet.backend, Backend::Redis(_)) {
            fleet.grow().await;
        }
        fleet
    }

    pub async fn grow(&mut self) {
        let scratch = Scratch::new();
        let policies = scratch.write("policies.json", self.policies.to_string());
        let flags = ["--policies", &policies, "--store", &self.backend.url()];
        self.replicas.push(Server::start(scratch, &flags, &self.env).await);
    }

    /// The replicas take turns.
    pub fn next(&self) -> &Server {
        &self.replicas[self.calls.replace(self.calls.get() + 1) % self.replicas.len()]
    }

    /// Kills a replica and starts another, which is the next to be called. The memory store is spared.
    pub async fn restart(&mut self) {
        if !matches!(self.backend, Backend::Memory) {
            self.replicas.remove(0);
            self.grow().await;
            self.calls.set(self.replicas.len() - 1);
        }
    }

    /// Every replica must find that just these policies block the step.
    #[track_caller]
    pub fn expect<const N: usize>(&self, step: Value, names: [&str; N]) -> impl Future<Output = ()> {
        let caller = std::panic::Location::caller();
        async move {
            for _ in &self.replicas {
                assert_eq!(super::objections(self.next(), step.clone()).await, names, "at {caller}");
            }
        }
    }

    pub fn redis(&mut self) -> &mut Redis {
        let Backend::Redis(nodes) = &mut self.backend else { panic!("not on Redis") };
        &mut nodes[0]
    }
}
