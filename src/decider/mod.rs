//! The path that every request takes. A front end turns its request into a call here, which is authorised,
//! decided with exclusive access to its task (a "turn"), committed, and then reported to the observers.

mod answered;
mod approvals;
mod caller;
#[cfg(feature = "service")]
mod detached;
mod end;
mod evaluate;
mod event;
mod life_cycle;
mod limits;
mod lineage;
mod missing;
mod record;
mod registration;
mod replay;
mod tasks;
mod turn;
mod verdict;

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
pub(crate) use caller::{Call, Caller, Role};
use chrono::TimeDelta;
#[cfg(feature = "service")]
pub(crate) use detached::SharedDecider;
pub(crate) use evaluate::{Admission, Evaluated, Evaluation};
pub(crate) use event::{Event, Observer, Subject};
pub(crate) use limits::Limits;
pub(crate) use missing::RefusedRecord;
pub use record::Recorded;

use crate::engine::{Aggregator, Judge, Max};
use crate::model::{Behavior, Dialect, Error, EvalContext, Object};
use crate::policy::PolicySet;
use crate::privacy::{Part, Redactor};
use crate::store::{Store, TaskKey};

/// The operator's configuration.
pub(crate) struct Settings {
    pub limits: Limits,
    pub aggregator: Box<dyn Aggregator>,
    /// The name and the weights that `aggregator` was made from, for the audit log.
    pub scoring: (&'static str, Vec<(i64, f64)>),
    /// The operator's own context for each agent id. It overrides the caller's.
    pub agents: HashMap<String, EvalContext>,
    /// The context's `environment` where the caller gives none.
    pub environment: Option<String>,
    /// Only approvers and admins may record a `step.gate`.
    pub gates_need_approver: bool,
    /// A step in a task with no recorded `task.start` is blocked.
    pub require_task_start: bool,
    /// A tool call that nothing labelled is blocked.
    pub blocks_unlabelled: bool,
    /// A step is stored with the verdict on it, for the step log.
    pub keeps_verdicts: bool,
    pub approval_lifetime: TimeDelta,
    pub redactor: Arc<Redactor>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            limits: Limits::DEFAULT,
            aggregator: Box::new(Max),
            scoring: ("max", Vec::new()),
            agents: HashMap::new(),
            environment: None,
            gates_need_approver: false,
            require_task_start: false,
            blocks_unlabelled: false,
            keeps_verdicts: false,
            approval_lifetime: TimeDelta::seconds(300),
            redactor: Arc::default(),
        }
    }
}

pub(crate) struct Decider {
    set: ArcSwap<PolicySet>,
    store: Arc<dyn Store>,
    settings: Settings,
    observers: Vec<Arc<dyn Observer>>,
    unsaved: missing::UnsavedMarks,
    answered: answered::AnsweredHolds,
}

impl Decider {
    pub fn new(
        set: PolicySet,
        store: Arc<dyn Store>,
        settings: Settings,
        observers: Vec<Arc<dyn Observer>>,
    ) -> Self {
        let (set, unsaved, answered) = (ArcSwap::from_pointee(set), Default::default(), Default::default());
        let decider = Self { set, store, settings, observers, unsaved, answered };
        decider.emit(Event::PoliciesChanged { set: &decider.set.load() });
        decider
    }

    pub fn policies(&self) -> Arc<PolicySet> {
        self.set.load_full()
    }

    /// A call under way finishes on the set that it began with.
    pub fn swap_policies(&self, set: PolicySet) {
        let set = Arc::new(set);
        if self.set.swap(Arc::clone(&set)).version != set.version {
            self.emit(Event::PoliciesChanged { set: &set });
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn store(&self) -> &dyn Store {
        self.store.as_ref()
    }

    /// Tells the observers of a call that was refused, and hands the error back. A front end
    /// calls this itself for a request that it could not turn into a call.
    pub fn refuse(&self, call: &Call, key: Option<TaskKey<'_>>, error: Error) -> Error {
        if !call.is_answered() {
            self.emit(Event::Refused { call, key, error: &error });
        }
        error
    }

    fn emit(&self, event: Event<'_>) {
        self.observers.iter().for_each(|observer| observer.observe(&event));
    }

    /// Fails if an observer, such as the audit log, could not record a call now.
    pub fn admit(&self) -> Result<(), Error> {
        self.observers.iter().try_for_each(|observer| observer.admit())
    }

    fn judge<'a>(&'a self, set: &'a PolicySet, agent: &str, dialect: Dialect) -> Judge<'a> {
        Judge { set, plans: set.plans(agent), aggregator: self.settings.aggregator.as_ref(), dialect }
    }

    /// Applies the operator's overrides and default environment to the caller's context.
    fn complete_context(&self, agent: &str, context: &mut Cow<'_, EvalContext>) {
        if let Some(operator) = self.settings.agents.get(agent) {
            context.to_mut().override_with(operator);
        }
        if context.environment.is_none() && self.settings.environment.is_some() {
            context.to_mut().environment.clone_from(&self.settings.environment);
        }
    }

    fn redact(&self, set: &PolicySet, step: &Behavior, object: Option<&Object>, part: Part) -> Object {
        let sensitive: Vec<_> = set.sensitive_arguments(&step.step_name).collect();
        object
            .map(|object| self.settings.redactor.redact(object, part, &sensitive).into_owned())
            .unwrap_or_default()
    }
}

pub(crate) fn key_of(step: &Behavior) -> TaskKey<'_> {
    TaskKey { agent: &step.agent_id, task: &step.task_id }
}

#[cfg(test)]
mod tests;
