//! A `redis-server` of the test's own, on loopback.

use std::fs::File;
use std::net::TcpListener;
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use redis::FromRedisValue;

use crate::support::{Scratch, eventually};

/// Killed when dropped.
pub struct Redis {
    process: Option<Child>,
    pub scratch: Scratch,
    pub port: u16,
    options: Vec<String>,
}

/// Redis takes no port 0. This is below the ports that the system hands out, so it stays free across
/// a restart.
pub fn free_port() -> u16 {
    let is_free = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(|| fastrand::u16(17_000..32_000)).find(is_free).unwrap()
}

impl Redis {
    pub async fn start(options: &[&str]) -> Self {
        Self::start_in(Scratch::new(), options).await
    }

    pub async fn start_in(scratch: Scratch, options: &[&str]) -> Self {
        let options = options.iter().map(|option| option.to_string()).collect();
        let mut redis = Self { process: None, scratch, port: free_port(), options };
        redis.revive().await;
        redis
    }

    /// Three primaries that share the slots.
    pub async fn cluster() -> Vec<Self> {
        let (mut nodes, mut buses) = (Vec::<Self>::new(), Vec::<String>::new());
        for (epoch, [first, last]) in
            [("1", ["0", "5460"]), ("2", ["5461", "10922"]), ("3", ["10923", "16383"])]
        {
            let bus = free_port().to_string();
            let node =
                Self::start(&["--cluster-enabled", "yes", "--cluster-port", &bus, "--appendonly", "yes"])
                    .await;
            node.run::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", epoch]);
            node.run::<()>(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
            for (other, bus) in nodes.iter().zip(&buses) {
                node.run::<()>(&["CLUSTER", "MEET", "127.0.0.1", &other.port.to_string(), bus]);
            }
            nodes.push(node);
            buses.push(bus);
        }
        let is_up = |node: &Self| node.run::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok");
        eventually("the cluster is up", async || nodes.iter().all(is_up).then_some(())).await;
        nodes
    }

    pub fn host(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn run<T: FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection = redis::Client::open(("127.0.0.1", self.port)).unwrap().get_connection().unwrap();
        redis::Cmd::new().arg(words).query(&mut connection).unwrap()
    }

    pub fn keys(&self, pattern: &str) -> Vec<String> {
        self.run(&["KEYS", pattern])
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.as_ref().unwrap().id() as i32), signal).unwrap();
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Starts it, on the same port and files as before.
    pub async fn revive(&mut self) {
        let log = self.scratch.path("redis.log");
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--save", ""])
            .args(&self.options);
        command.current_dir(self.scratch.path("")).stdout(File::create(&log).unwrap());
        let process = self.process.insert(command.spawn().expect("redis-server must be installed"));
        eventually("Redis listens", async || {
            let said = std::fs::read_to_string(&log).unwrap();
            assert!(process.try_wait().unwrap().is_none(), "redis-server stopped: {said}");
            said.contains("Ready to accept connections").then_some(())
        })
        .await;
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}
