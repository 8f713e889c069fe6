//! Where task state is kept.

use std::sync::Arc;

use crate::actors::Background;
use crate::decider::Limits;
use crate::store::{MemoryStore, Store};

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {}

impl Args {
    pub async fn open(
        &self,
        limits: &Limits,
        _background: &Background,
        _task_max_age: chrono::TimeDelta,
    ) -> anyhow::Result<Arc<dyn Store>> {
        Ok(Arc::new(MemoryStore::new(limits.memory_bytes)))
    }
}
