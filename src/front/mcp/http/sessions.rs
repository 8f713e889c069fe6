//! The sessions that the upstream has issued. Only those are tasks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::Refusal;
use crate::front::mcp::Proxy;
use crate::front::mcp::message::{Malformed, code};
use crate::front::mcp::relay::Relay;
use crate::front::mcp::tasks::{SESSION, TaskSource};
use crate::governed::Task;
use crate::store::TaskKey;

const MAX_SESSIONS: usize = 10_000;

/// A deleted session stays, and so does its history.
#[derive(Default)]
pub(super) struct Sessions(Mutex<HashMap<String, Session>>);

struct Session {
    relay: Arc<Relay>,
    used: Instant,
    /// The server gave out this id. An id that only a client has named is not a task, but the
    /// server may know it, so its requests still share a relay.
    is_issued: bool,
}

/// A session's id, or its digest if that is too long for a task's.
fn task_id(proxy: &Proxy, session: &str) -> String {
    let fits = session.len() <= proxy.governor.limits.id_bytes;
    if fits { session.into() } else { hex::encode(Sha256::digest(session)) }
}

fn task_of(proxy: &Proxy, id: &str) -> Arc<Task> {
    match proxy.settings.task_source {
        TaskSource::Standing => proxy.tasks.named(id, SESSION),
        _ => Arc::clone(&proxy.tasks.own),
    }
}

impl Sessions {
    pub async fn issue(&self, proxy: &Arc<Proxy>, session: &str) {
        let id = task_id(proxy, session);
        self.enter(proxy, &id, true);
        // Starting the task tells other proxies about the session. If it fails, the next call retries.
        if let Err(error) = proxy.governor.start_task(&task_of(proxy, &id)).await {
            tracing::warn!(%error, "a session's task cannot be started");
        }
    }

    /// The relay and the task of a request that carries this `Mcp-Session-Id`.
    pub async fn find(
        &self,
        proxy: &Arc<Proxy>,
        session: Option<&str>,
    ) -> Result<(Arc<Relay>, Arc<Task>), Refusal> {
        let Some(id) = session.filter(|id| !id.is_empty()).map(|id| task_id(proxy, id)) else {
            return Ok((Relay::new(proxy, ""), Arc::clone(&proxy.tasks.own)));
        };
        let is_known = self.0.lock().get(&id).is_some_and(|session| session.is_issued)
            || !matches!(proxy.settings.task_source, TaskSource::Standing);
        if !is_known {
            // It may have been issued through another proxy, or before this one started.
            let key = TaskKey { agent: &proxy.settings.agent_id, task: &id };
            let first = proxy.governor.decisions.first_step(key).await.map_err(|error| {
                let reason = format!("its session cannot be looked up: {error}");
                Refusal(StatusCode::SERVICE_UNAVAILABLE, Malformed::new(code::INTERNAL_ERROR, reason))
            })?;
            if first.is_none_or(|start| start.step_name != SESSION) {
                if self.0.lock().values().any(|session| session.is_issued) {
                    return Err(Refusal::new(StatusCode::NOT_FOUND, "its session is not known"));
                }
                return Ok((self.enter(proxy, &id, false), Arc::clone(&proxy.tasks.own)));
            }
        }
        Ok((self.enter(proxy, &id, true), task_of(proxy, &id)))
    }

    fn enter(&self, proxy: &Arc<Proxy>, id: &str, is_issued: bool) -> Arc<Relay> {
        let mut sessions = self.0.lock();
        if sessions.len() >= MAX_SESSIONS && !sessions.contains_key(id) {
            // A session in use is evicted last, and its exchanges keep their relay.
            let least = sessions.iter().min_by_key(|(_, one)| (Arc::strong_count(&one.relay) > 1, one.used));
            if let Some(id) = least.map(|(id, _)| id.clone()) {
                sessions.remove(&id);
            }
        }
        let used = Instant::now();
        let new = || Session { relay: Relay::new(proxy, id), used, is_issued };
        let session = sessions.entry(id.into()).or_insert_with(new);
        session.used = used;
        session.is_issued |= is_issued;
        Arc::clone(&session.relay)
    }

    pub fn take_all(&self) -> Vec<Arc<Relay>> {
        self.0.lock().drain().map(|(_, session)| session.relay).collect()
    }
}
