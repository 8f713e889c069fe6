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
use crate::front::mcp::relay::Link;
use crate::front::mcp::tasks::{Naming, SESSION, Task};

const MAX_SESSIONS: usize = 10_000;

/// A deleted session stays, and so does its history.
#[derive(Default)]
pub(super) struct Sessions(Mutex<HashMap<String, Session>>);

struct Session {
    link: Arc<Link>,
    used: Instant,
    /// One that a client has only named is no task, but the server may know it, so its requests
    /// share a link all the same.
    is_issued: bool,
}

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
        self.enter(proxy, &id, true);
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
        let Some(id) = session.filter(|id| !id.is_empty()).map(|id| task_id(proxy, id)) else {
            return Ok((Link::new(proxy, ""), Arc::clone(&proxy.tasks.own)));
        };
        let is_known = self.0.lock().get(&id).is_some_and(|session| session.is_issued)
            || !matches!(proxy.settings.naming, Naming::Standing);
        if !is_known {
            // It may have been issued through another proxy, or before this one started.
            let first = proxy.decisions.first_step(proxy.key(&id)).await.map_err(|error| {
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

    fn enter(&self, proxy: &Arc<Proxy>, id: &str, is_issued: bool) -> Arc<Link> {
        let mut sessions = self.0.lock();
        if sessions.len() >= MAX_SESSIONS && !sessions.contains_key(id) {
            // One that is in use goes last, and its exchanges keep their link.
            let least = sessions.iter().min_by_key(|(_, one)| (Arc::strong_count(&one.link) > 1, one.used));
            if let Some(id) = least.map(|(id, _)| id.clone()) {
                sessions.remove(&id);
            }
        }
        let used = Instant::now();
        let session = sessions.entry(id.into()).or_insert_with(|| Session {
            link: Link::new(proxy, id),
            used,
            is_issued,
        });
        session.used = used;
        session.is_issued |= is_issued;
        Arc::clone(&session.link)
    }

    pub fn take_all(&self) -> Vec<Arc<Link>> {
        self.0.lock().drain().map(|(_, session)| session.link).collect()
    }
}
