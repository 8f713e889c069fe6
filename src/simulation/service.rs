//! The system under test: real deciders on a real store, with a real audit log.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::faults::{FaultyStore, Plan};
use crate::actors::Background;
use crate::actors::audit::{self, AuditLog, OnFull};
use crate::actors::telemetry::Metrics;
use crate::audit::Scoring;
use crate::decider::{Call, Decider, Event, Observer, Settings, SharedDecider};
use crate::model::{Error, Time};
use crate::policy::{FailMode, Loader, PolicySet};
use crate::store::{
    Address, Change, FileStore, MemoryStore, Reads, RedisStore, Store, TaskKey, TaskState, Timing, Turn, View,
};

pub const MEMORY_BYTES: usize = 1 << 30;
/// A busy machine must not pass for a slow store.
const TIMEOUT: Duration = Duration::from_secs(60);

pub enum Backend {
    Memory,
    File,
    Redis(Redis),
}

/// A `redis-server` on loopback, which is killed when dropped.
pub struct Redis(Child, u16);

impl Redis {
    pub fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let options = ["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""];
        let mut redis =
            Self(Command::new("redis-server").args(options).stdout(Stdio::null()).spawn().unwrap(), port);
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(redis.0.try_wait().unwrap().is_none(), "redis-server has stopped");
            std::thread::sleep(Duration::from_millis(10));
        }
        redis
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The ids of the tasks that were swept.
#[derive(Default)]
pub struct Swept(pub Mutex<Vec<String>>);

impl Observer for Swept {
    fn observe(&self, event: &Event<'_>) {
        if let Event::Ended { call: None, key, .. } = event {
            self.0.lock().push(key.task.into());
        }
    }
}

pub struct Service<'a> {
    backend: &'a Backend,
    directory: TempDir,
    background: Background,
    observers: Vec<Arc<dyn Observer>>,
    pub swept: Arc<Swept>,
    pub faults: Plan,
    /// The first takes the calls. Only Redis has a second.
    replicas: Vec<(SharedDecider, Arc<dyn Store>)>,
    file: Option<Arc<FileStore>>,
}

/// The path policies, and a tool rule by which `deploy` needs an approval.
fn compile(policies: &[Value]) -> PolicySet {
    let effect = json!({"type": "require_approval", "reason": "a person decides"});
    let rule = json!({"id": "ask", "match_on": {"resources": ["deploy"]}, "effect": effect});
    let tools = json!({"name": "tools", "version": "1", "default_outcome": "allow", "rules": [rule]});
    let load = |file: Value| {
        Loader::new().load("random.json", file.to_string()).unwrap_or_else(|error| panic!("{error}"))
    };
    PolicySet::new(load(policies.into()).and(load(tools)), FailMode::Open)
}

impl<'a> Service<'a> {
    pub async fn start(backend: &'a Backend, policies: &[Value]) -> Self {
        let (directory, background, swept) =
            (TempDir::new().unwrap(), Background::default(), Arc::<Swept>::default());
        let settings = audit::Settings {
            path: directory.path().join("audit.jsonl"),
            key: Default::default(),
            on_full: OnFull::Refuse,
            queue: 100_000,
            rotate_at: None,
            scoring: Scoring { aggregator: "max".into(), weights: Vec::new(), blocks_unlabelled: false },
        };
        let log = AuditLog::start(settings, Arc::default(), &Metrics::default(), &background).unwrap();
        let observers = vec![Arc::new(log) as _, swept.clone() as _];
        let mut service = Self {
            backend,
            directory,
            background,
            observers,
            swept,
            faults: Plan::default(),
            replicas: Vec::new(),
            file: None,
        };
        if let Backend::Redis(Redis(_, port)) = backend {
            let mut connection = redis::Client::open(("127.0.0.1", *port)).unwrap().get_connection().unwrap();
            redis::cmd("FLUSHALL").exec(&mut connection).unwrap();
            service.add_replica(policies).await;
        }
        service.add_replica(policies).await;
        service
    }

    async fn add_replica(&mut self, policies: &[Value]) {
        let store: Arc<dyn Store> = match self.backend {
            Backend::Memory => Arc::new(MemoryStore::new(MEMORY_BYTES)),
            Backend::File => {
                let opened = FileStore::open(&self.directory.path().join("store"), MEMORY_BYTES, TIMEOUT);
                self.file.insert(Arc::new(opened.unwrap())).clone()
            }
            Backend::Redis(Redis(_, port)) => {
                let address = Address::parse(&format!("redis://127.0.0.1:{port}")).unwrap();
                Arc::new(RedisStore::open(address, MEMORY_BYTES, TIMEOUT, TimeDelta::zero()).await.unwrap())
            }
        };
        let faulty = Arc::new(FaultyStore { store: Arc::clone(&store), plan: Arc::clone(&self.faults) });
        let decider = Decider::new(compile(policies), faulty, Settings::default(), self.observers.clone());
        self.replicas.insert(0, (SharedDecider::new(decider), store));
    }

    pub fn decider(&self) -> SharedDecider {
        self.replicas[0].0.clone()
    }

    pub fn swap_policies(&self, policies: &[Value]) {
        self.replicas.iter().for_each(|(decider, _)| decider.swap_policies(compile(policies)));
    }

    /// Restarts the file store, or turns to the other replica of Redis.
    pub async fn change_replica(&mut self, policies: &[Value], call: &Call) {
        self.decider().save_marks(call).await.unwrap();
        self.replicas.reverse();
        if let Some(file) = self.file.take() {
            file.close().await;
            self.replicas.clear();
            self.add_replica(policies).await;
        }
    }

    /// Looks at a task past the decider. That counts as activity.
    pub async fn inspect<T: Send>(
        &self,
        key: TaskKey<'_>,
        now: Time,
        look: impl FnMut(View<'_>) -> T + Send,
    ) -> T {
        struct Look<F, T>(F, Option<T>);
        impl<F: FnMut(View<'_>) -> T + Send, T: Send> Turn for Look<F, T> {
            fn reads(&self) -> Reads {
                Reads::AGENT
            }
            fn decide(&mut self, view: View<'_>) -> Result<Vec<Change>, Error> {
                self.1 = Some(self.0(view));
                Ok(Vec::new())
            }
            fn committed(&mut self, _: &mut TaskState) {}
        }
        let mut turn = Look(look, None);
        self.replicas[0].1.transact(key, Timing { now, patience: None }, &mut turn).await.unwrap();
        turn.1.unwrap()
    }

    /// Returns the lines of the audit log.
    pub async fn stop(&self) -> Vec<Value> {
        if let Some(file) = &self.file {
            file.close().await;
        }
        assert!(self.background.finish(TIMEOUT).await);
        let log = std::fs::read_to_string(self.directory.path().join("audit.jsonl")).unwrap();
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
