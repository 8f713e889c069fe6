//! Who is calling, and what that entitles them to.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use chrono::Timelike;
use parking_lot::Mutex;

use crate::model::json::excerpt;
use crate::model::{Error, Time, named};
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
    /// The agent ids that the caller may act for; `None` means all.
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

/// Now, truncated to the microseconds that stores keep, so that a rebuilt monitor sees the same time.
fn system_time() -> Time {
    let now = chrono::Utc::now();
    now.with_nanosecond(now.nanosecond() / 1_000 * 1_000).unwrap_or(now)
}

type Answer = Box<dyn FnOnce(Error) + Send>;

/// Answers a caller with an error while its call is still being finished.
#[derive(Clone)]
pub(crate) struct EarlyAnswer(Arc<Mutex<Option<Answer>>>);

impl EarlyAnswer {
    pub(super) fn new(answer: impl FnOnce(Error) + Send + 'static) -> Self {
        Self(Arc::new(Mutex::new(Some(Box::new(answer)))))
    }
}

/// What is known of a call apart from its request.
#[derive(Clone)]
pub(crate) struct Call {
    pub caller: Arc<Caller>,
    /// The front end that took it: `grpc`, `http`, `envoy`, `mcp` or `local`.
    pub front: &'static str,
    /// The front end's name for the call, such as `Evaluate`. The names are few enough to label metrics.
    pub method: &'static str,
    /// The caller's W3C trace context.
    pub traceparent: Option<String>,
    /// The clock that policies see. Offline commands set it to the step's own time.
    pub now: Time,
    pub started: Instant,
    /// How long the caller will wait.
    pub patience: Option<Duration>,
    pub early_answer: Option<EarlyAnswer>,
}

impl Call {
    pub fn new(caller: Arc<Caller>, front: &'static str, method: &'static str) -> Self {
        let (now, started) = (system_time(), Instant::now());
        Self { caller, front, method, traceparent: None, now, started, patience: None, early_answer: None }
    }

    /// A call from inside the process.
    pub fn local(method: &'static str) -> Self {
        Self::new(Caller::anyone(), "local", method)
    }

    /// A new call by the same caller, timed from now: a stream's next message, or another poll of an
    /// approval.
    pub fn again(&self) -> Self {
        Self {
            traceparent: self.traceparent.clone(),
            ..Self::new(Arc::clone(&self.caller), self.front, self.method)
        }
    }

    /// A copy with no deadline and no early answer, for follow-up work whose outcome the caller is not told.
    pub(super) fn unhurried(&self) -> Self {
        Self { patience: None, early_answer: None, ..self.clone() }
    }

    /// Sends `error` to the caller while the call goes on. Does nothing if the caller was already answered.
    pub(super) fn answer_early(&self, error: Error) {
        let answer = self.early_answer.as_ref().and_then(|early| early.0.lock().take());
        answer.into_iter().for_each(|answer| answer(error.clone()));
    }

    pub(super) fn is_answered(&self) -> bool {
        self.early_answer.as_ref().is_some_and(|early| early.0.lock().is_none())
    }

    pub(super) fn timing(&self) -> Timing {
        Timing {
            now: self.now,
            patience: self.patience.map(|whole| whole.saturating_sub(self.started.elapsed())),
        }
    }
}
