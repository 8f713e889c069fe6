//! The policies and steps that the benchmarks run on.

use std::error::Error;
use std::path::{Path, PathBuf};

use serde_json::Value;

pub struct Workload {
    /// Ten path policies.
    pub policies: PathBuf,
    pub context: Value,
    /// Recorded in turn, up to the wanted length.
    pub history_cycle: Vec<Value>,
    /// The step to time, which the policies allow.
    pub intended: Value,
}

impl Workload {
    /// From `$PATHWARDEN_BENCH_DIR`, or else `benches/workload/`.
    pub fn load() -> Result<Self, Box<dyn Error + Send + Sync>> {
        let own = || Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/workload");
        let directory = std::env::var_os("PATHWARDEN_BENCH_DIR").map_or_else(own, PathBuf::from);
        let file = directory.join("workload.json");
        let text = std::fs::read(&file).map_err(|error| format!("{}: {error}", file.display()))?;
        let mut parts: serde_json::Map<String, Value> = serde_json::from_slice(&text)?;
        let mut part = |key| parts.remove(key).ok_or(format!("workload.json lacks `{key}`"));
        Ok(Self {
            policies: directory.join("policies.json"),
            context: part("context")?,
            history_cycle: serde_json::from_value(part("history_cycle")?)?,
            intended: part("intended")?,
        })
    }
}
