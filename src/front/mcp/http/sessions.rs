//! The sessions that the upstream has issued. Only those are tasks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::Refusal;
use crate::front::mcp::Proxy;
use crate::front::mcp::link::Link;
use crate::front::mcp::message::{Malformed, code};
use crate::front::mcp::tasks::{Naming, SESSION, Task};

const MAX_SESSIONS: usize = 10_000;

/// Each with the time of its last use. A deleted session stays, and so does its history.
#[derive(Default)]
pub(super) struct Sessions(Mutex<HashMap<String, (Arc<Link>, Instant)>>);

/// A session's id, or its digest if that is too long for a task's.
fn task_id(proxy: &Proxy, session: &str) -> String {
    if session.len() > proxy.settings.limits.id_bytes {
        hex::encode(Sha256::digest(session))
    } else {
        session.into()
    }
}

fn task_of(proxy: &Proxy, id: &str) -> Arc<Task> {
    match proxy.settings.naming {
        Naming::Standing => proxy.tasks.named(id, SESSION),
        _ => Arc::clone(&proxy.tasks.own),
    }
}

impl Sessions {
    pub async fn issue(&self, proxy: &Arc<Proxy>, session: &str) {
        let id = task_id(proxy, session);
        self.enter(proxy, &id);
        // This is how other proxies on the same service learn of the session. A call tries again.
        if let Err(error) = proxy.start_task(&task_of(proxy, &id)).await {
            tracing::warn!(%error, "a session's task cannot be started");
        }
    }

    /// The link and the task of a request that carries this `Mcp-Session-Id`.
    pub async fn find(
        &self,
        proxy: &Arc<Proxy>,
        session: Option<&str>,
    ) -> Result<(Arc<Link>, Arc<Task>), Refusal> {
        let outside_any = || Ok((Link::new(proxy, ""), Arc::clone(&proxy.tasks.own)));
        let Some(id) = session.filter(|id| !id.is_empty()).map(|id| task_id(proxy, id)) else {
            return outside_any();
        };
        let is_known = self.0.lock().contains_key(&id) || !matches!(proxy.settings.naming, Naming::Standing);
        if !is_known {
            // It may have been issued through another proxy, or before this one started.
            let first = proxy.decisions.first_step(proxy.key(&id)).await.map_err(|error| {
                let reason = format!("its session cannot be looked up: {error}");
                Refusal(StatusCode::SERVICE_UNAVAILABLE, Malformed::new(code::INTERNAL_ERROR, reason))
            })?;
            if first.is_none_or(|start| start.step_name != SESSION) {
                let upstream_has_sessions = !self.0.lock().is_empty();
                let unknown = || Err(Refusal::new(StatusCode::NOT_FOUND, "its session is not known"));
                return if upstream_has_sessions { unknown() } else { outside_any() };
            }
        }
        Ok((self.enter(proxy, &id), task_of(proxy, &id)))
    }

    fn enter(&self, proxy: &Arc<Proxy>, id: &str) -> Arc<Link> {
        let mut sessions = self.0.lock();
        if sessions.len() >= MAX_SESSIONS && !sessions.contains_key(id) {
            // One that is in use goes last, and its exchanges keep their link.
            let least = sessions.iter().min_by_key(|(_, (link, used))| (Arc::strong_count(link) > 1, *used));
            if let Some(id) = least.map(|(id, _)| id.clone()) {
                sessions.remove(&id);
            }
        }
        let (link, used) =
            sessions.entry(id.into()).or_insert_with(|| (Link::new(proxy, id), Instant::now()));
        *used = Instant::now();
        Arc::clone(link)
    }

    pub fn take_all(&self) -> Vec<Arc<Link>> {
        self.0.lock().drain().map(|(_, (link, _))| link).collect()
    }
}
