//! An endpoint that refuses connections through the whole soak, and then takes what was kept for it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::net::TcpSocket;

use super::clients::{CHECKED_AGENT, STEPS_PER_TASK, Tally};
use crate::Fallible;

/// Longer than the sinks' longest wait between tries.
const SILENCE: Duration = Duration::from_secs(20);

/// Bound and not listening, so that the port stays its own.
pub struct Dead(TcpSocket);

impl Dead {
    pub fn reserve() -> Fallible<Self> {
        let socket = TcpSocket::new_v4()?;
        socket.bind(([127, 0, 0, 1], 0).into())?;
        Ok(Self(socket))
    }

    pub fn url(&self) -> Fallible<String> {
        Ok(format!("http://{}", self.0.local_addr()?))
    }

    /// Waits for an incident for every block, and the whole log of every task.
    pub async fn revive_and_expect(self, tally: &Tally) -> Fallible<()> {
        let (incidents, logs) = (Arc::new(Mutex::new(0)), Arc::new(Mutex::new(HashSet::new())));
        let (count, keep) = (Arc::clone(&incidents), Arc::clone(&logs));
        let is_checked = |body: &Value| body.get("agent_id").is_some_and(|agent| agent == CHECKED_AGENT);
        let take_incident =
            async move |Json(body): Json<Value>| *count.lock() += usize::from(is_checked(&body));
        let take_log = async move |Json(body): Json<Value>| {
            if is_checked(&body)
                && body
                    .get("steps")
                    .and_then(Value::as_array)
                    .is_some_and(|steps| steps.len() == STEPS_PER_TASK)
            {
                keep.lock().insert(body.get("task_id").map(Value::to_string));
            }
        };
        let routes = Router::new().route("/incidents", post(take_incident)).route("/steps", post(take_log));
        tokio::spawn(axum::serve(self.0.listen(16)?, routes).into_future());

        let (mut received, mut changed_at) = ((0, 0), std::time::Instant::now());
        while received != (tally.blocks, tally.tasks) {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let now = (*incidents.lock(), logs.lock().len());
            if std::mem::replace(&mut received, now) != now {
                changed_at = std::time::Instant::now();
            } else if changed_at.elapsed() > SILENCE {
                return Err(format!(
                    "{now:?} incidents and step logs came, of {:?}",
                    (tally.blocks, tally.tasks)
                )
                .into());
            }
        }
        Ok(())
    }
}
