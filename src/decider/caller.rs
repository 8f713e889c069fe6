//! Who is calling, and what that entitles them to.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use chrono::Timelike;

use crate::model::json::excerpt;
use crate::model::{Clock, Error, Time, named};
use crate::store::Timing;

named! {
    pub(crate) enum Role as "role" {
        /// Evaluates, records and ends its agents' tasks.
        Agent = "agent",
        /// Settles its agents' approvals, records their gates and reads their history.
        Approver = "approver",
        /// Does all of that, and manages the service.
        Admin = "admin",
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Caller {
    /// For logs; never a secret.
    pub name: String,
    pub role: Role,
    /// The agent ids that it is bound to; `None` means all.
    pub agents: Option<BTreeSet<String>>,
}

impl Caller {
    /// The caller where there is no authentication.
    pub fn anyone() -> Arc<Self> {
        static ANYONE: LazyLock<Arc<Caller>> =
            LazyLock::new(|| Arc::new(Caller { name: "anonymous".into(), role: Role::Admin, agents: None }));
        Arc::clone(&ANYONE)
    }

    /// Stands for a caller who could not be identified, and may do nothing.
    pub fn nobody() -> Arc<Self> {
        Arc::new(Self { name: "unauthenticated".into(), role: Role::Agent, agents: Some(BTreeSet::new()) })
    }

    pub fn is_bound_to(&self, agent: &str) -> bool {
        self.agents.as_ref().is_none_or(|agents| agents.contains(agent))
    }

    /// An admin has every role.
    pub fn require_role(&self, roles: &[Role]) -> Result<(), Error> {
        if self.role == Role::Admin || roles.contains(&self.role) {
            return Ok(());
        }
        Err(Error::Forbidden(format!(
            "{} has the role {}, which may not make this call",
            self.name, self.role
        )))
    }

    pub fn require(&self, roles: &[Role], agent: &str) -> Result<(), Error> {
        self.require_role(roles)?;
        if self.is_bound_to(agent) {
            return Ok(());
        }
        Err(Error::Forbidden(format!("{} may not act for the agent {:?}", self.name, excerpt(agent))))
    }
}

/// Stores keep microseconds, and a rebuilt monitor must see the time that the first one saw.
fn system_time() -> Time {
    let now = chrono::Utc::now();
    now.with_nanosecond(now.nanosecond() / 1_000 * 1_000).unwrap_or(now)
}

/// Reads the system's clock when it is first asked.
#[derive(Default)]
pub(super) struct LazyClock(OnceCell<Time>);

impl Clock for LazyClock {
    fn now(&self) -> Time {
        *self.0.get_or_init(system_time)
    }
}

/// What is known of a call apart from its request.
#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub caller: Arc<Caller>,
    /// The front end that took it: `grpc`, `http`, `envoy`, `mcp` or `local`.
    pub front: &'static str,
    /// What the front end calls it, such as `Evaluate`. There are few of these, so metrics can use it.
    pub method: &'static str,
    /// The caller's W3C trace context.
    pub traceparent: Option<String>,
    /// The clock that policies see. Offline commands set it to the step's own time.
    pub now: Time,
    pub started: Instant,
    /// How long the caller will wait.
    pub patience: Option<Duration>,
}

impl Call {
    pub fn new(caller: Arc<Caller>, front: &'static str, method: &'static str) -> Self {
        let now = system_time();
        Self { caller, front, method, traceparent: None, now, started: Instant::now(), patience: None }
    }

    /// A call from inside the process.
    pub fn local(method: &'static str) -> Self {
        Self::new(Caller::anyone(), "local", method)
    }

    /// Another call by the same caller, made now: the next message of a stream, or another look
    /// at an approval.
    pub fn again(&self) -> Self {
        Self {
            traceparent: self.traceparent.clone(),
            ..Self::new(Arc::clone(&self.caller), self.front, self.method)
        }
    }

    pub(super) fn timing(&self) -> Timing {
        Timing {
            now: self.now,
            patience: self.patience.map(|whole| whole.saturating_sub(self.started.elapsed())),
        }
    }
}
