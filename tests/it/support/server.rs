//! A real `pathwarden serve` on free loopback ports.

use std::fs::File;
use std::process::{Child, ExitStatus};

use serde_json::{Value, json};
use tonic::transport::Channel;

use super::grpc::pb::admin_service_client::AdminServiceClient;
use super::grpc::pb::decision_service_client::DecisionServiceClient;
use super::{Scratch, eventually};

/// Killed when dropped.
pub struct Server {
    process: Child,
    /// Its working directory.
    pub scratch: Scratch,
    /// `HOST:PORT`.
    pub http: String,
    pub grpc: String,
    pub client: reqwest::Client,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// Null if it is not JSON.
    pub body: Value,
}

impl Reply {
    pub async fn of(request: reqwest::RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        Self { status: response.status().as_u16(), body: response.json().await.unwrap_or_default() }
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        self.body
    }
}

impl Server {
    /// Serves `policies`, a JSON list, from the file `policies.json`.
    pub async fn with_policies(policies: Value, flags: &[&str]) -> Self {
        let scratch = Scratch::new();
        scratch.write("policies.json", policies.to_string());
        Self::start(scratch, &[&["--policies", "policies.json"], flags].concat(), &[]).await
    }

    /// The step log is off unless `env` sets it.
    pub async fn start(scratch: Scratch, flags: &[&str], env: &[(&str, &str)]) -> Self {
        let mut command = scratch.command(&[&["serve"], flags].concat());
        command.envs([("PATHWARDEN_HTTP_PORT", "0"), ("PATHWARDEN_GRPC_PORT", "0"), ("KV_LOG_ENDPOINT", "")]);
        let log = |name| File::create(scratch.path(name)).unwrap();
        let process =
            command.envs(env.iter().copied()).stdout(log(".stdout")).stderr(log(".stderr")).spawn().unwrap();
        let mut server =
            Self { process, scratch, http: String::new(), grpc: String::new(), client: http_client() };
        (server.grpc, server.http) = eventually("the service listens", async || {
            assert!(server.process.try_wait().unwrap().is_none(), "serve stopped: {}", server.stderr());
            let log = server.stderr();
            let line = log
                .split_inclusive('\n')
                .find(|line| line.contains("is listening") && line.ends_with('\n'))?;
            let address =
                |key| line.split([' ', '"', '\n']).find_map(|word| word.strip_prefix(key)).map(String::from);
            address("grpc=").zip(address("http="))
        })
        .await;
        server
    }

    pub fn stdout(&self) -> String {
        std::fs::read_to_string(self.scratch.path(".stdout")).unwrap()
    }

    pub fn stderr(&self) -> String {
        std::fs::read_to_string(self.scratch.path(".stderr")).unwrap()
    }

    #[cfg(unix)]
    pub fn signal(&self, signal: nix::sys::signal::Signal) {
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(self.process.id() as i32), signal).unwrap();
    }

    pub async fn exited(&mut self) -> ExitStatus {
        eventually("the service exits", async || self.process.try_wait().unwrap()).await
    }

    pub fn url(&self, route: &str) -> String {
        format!("http://{}{route}", self.http)
    }

    pub async fn get(&self, route: &str) -> Reply {
        Reply::of(self.client.get(self.url(route))).await
    }

    pub async fn post(&self, route: &str, body: Value) -> Reply {
        Reply::of(self.client.post(self.url(route)).json(&body)).await
    }

    pub async fn evaluate(&self, step: Value) -> Value {
        self.post("/evaluate", json!({"intended": step})).await.ok()
    }

    pub async fn hold(&self, step: Value) -> Value {
        self.post("/evaluate", json!({"intended": step, "hold": true})).await.ok()
    }

    pub async fn record(&self, step: Value) -> Value {
        self.post("/record", json!({"step": step})).await.ok()
    }

    pub async fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.grpc)).unwrap().connect().await.unwrap()
    }

    pub async fn decisions(&self) -> DecisionServiceClient<Channel> {
        DecisionServiceClient::new(self.channel().await)
    }

    pub async fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel().await)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("the service's log:\n{}", self.stderr());
        }
    }
}

fn http_client() -> reqwest::Client {
    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    // With no roots to load, building a client is quick.
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(super::PATIENCE).build().unwrap()
}
