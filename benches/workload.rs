//! The policies and steps that the benchmarks run on.

use std::error::Error;
use std::path::{Path, PathBuf};

use serde_json::Value;

pub struct Workload {
    /// Ten path policies.
    pub policies: PathBuf,
    pub context: Value,
    /// Recorded first, if there is one.
    pub start: Option<Value>,
    /// Recorded in turn, up to the wanted length.
    pub history_cycle: Vec<Value>,
    /// The step to time, which the policies allow.
    pub intended: Value,
}

fn own_directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/workload")
}

impl Workload {
    /// From `$PATHWARDEN_BENCH_DIR`, or else `benches/workload/`.
    pub fn load() -> Result<Self, Box<dyn Error + Send + Sync>> {
        Self::read(std::env::var_os("PATHWARDEN_BENCH_DIR").map_or_else(own_directory, PathBuf::from))
    }

    /// The same work in Kyvvu's current dialect.
    pub fn current() -> Result<Self, Box<dyn Error + Send + Sync>> {
        Self::read(own_directory().join("current"))
    }

    fn read(directory: PathBuf) -> Result<Self, Box<dyn Error + Send + Sync>> {
        let file = directory.join("workload.json");
        let text = std::fs::read(&file).map_err(|error| format!("{}: {error}", file.display()))?;
        let mut parts: serde_json::Map<String, Value> = serde_json::from_slice(&text)?;
        let mut part = |key| parts.remove(key).ok_or(format!("workload.json lacks `{key}`"));
        Ok(Self {
            policies: directory.join("policies.json"),
            context: part("context")?,
            start: part("start").ok(),
            history_cycle: serde_json::from_value(part("history_cycle")?)?,
            intended: part("intended")?,
        })
    }
}
