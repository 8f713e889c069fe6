//! Sets up an [`Engine`] with what the service takes as flags.

use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;

use super::Engine;
use crate::decider::{Decider, Settings};
use crate::engine::Aggregator;
use crate::policy::{FailMode, Policies, PolicySet};
use crate::store::MemoryStore;

/// Makes an [`Engine`]. Whatever is not set has the service's default.
///
/// ```
/// use pathwarden::{Behavior, Engine, EvalContext, FailMode, Policies, StepType};
///
/// let engine = Engine::builder(Policies::default()).fail_mode(FailMode::Closed).max_task_steps(500).build();
/// let step = Behavior::new("desk", "t1", StepType::Exec, "run");
/// assert!(engine.evaluate(&step, &EvalContext::default())?.blocked);
/// # Ok::<(), pathwarden::Error>(())
/// ```
#[must_use]
pub struct EngineBuilder {
    policies: Policies,
    fail_mode: Option<FailMode>,
    settings: Settings,
    accepts_obligations: bool,
}

impl EngineBuilder {
    pub(super) fn new(policies: Policies) -> Self {
        Self { policies, fail_mode: None, settings: Settings::default(), accepts_obligations: false }
    }

    /// How violations become a score. The default is [`Max`](crate::Max).
    pub fn aggregator(mut self, aggregator: impl Aggregator) -> Self {
        self.settings.aggregator = Box::new(aggregator);
        self
    }

    /// What happens to the steps of an agent that no policy is meant for. The default is to allow them,
    /// but to block those that were read from JSON in Kyvvu's current dialect.
    pub fn fail_mode(self, fail_mode: FailMode) -> Self {
        Self { fail_mode: Some(fail_mode), ..self }
    }

    /// Promises that you make the call in a result's [`obligation`](crate::EvalResult::obligation) in
    /// place of the intended one. Otherwise a step that a policy would change is blocked.
    pub fn accept_obligations(self, accepts_obligations: bool) -> Self {
        Self { accepts_obligations, ..self }
    }

    /// Blocks the steps of a task that has no recorded `task.start`.
    pub fn require_task_start(mut self, is_required: bool) -> Self {
        self.settings.require_task_start = is_required;
        self
    }

    /// How long an approval can be given and used. The default is five minutes.
    pub fn approval_lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.approval_lifetime = TimeDelta::from_std(lifetime).unwrap_or(TimeDelta::MAX);
        self
    }

    /// The most steps in one task. The default is 100,000.
    pub fn max_task_steps(mut self, steps: usize) -> Self {
        self.settings.limits.task_steps = steps;
        self
    }

    /// The most steps in flight in one task. The default is 1,000.
    pub fn max_in_flight(mut self, steps: usize) -> Self {
        self.settings.limits.task_in_flight = steps;
        self
    }

    /// The most memory for all tasks. The default is 1 GiB.
    pub fn max_memory_bytes(mut self, bytes: usize) -> Self {
        self.settings.limits.memory_bytes = bytes;
        self
    }

    /// How deeply the JSON of a step may nest. The default is 64, and the most 120.
    pub fn max_json_depth(mut self, levels: usize) -> Self {
        // A stored step must still be readable by the JSON parser.
        self.settings.limits.json_depth = levels.min(120);
        self
    }

    /// The longest agent, task or action id. The default is 256 bytes.
    pub fn max_id_bytes(mut self, bytes: usize) -> Self {
        self.settings.limits.id_bytes = bytes;
        self
    }

    /// The engine, with no task yet.
    pub fn build(self) -> Engine {
        let Self { policies, fail_mode, settings, accepts_obligations } = self;
        let store = Arc::new(MemoryStore::new(settings.limits.memory_bytes));
        let decider = Decider::new(PolicySet::new(policies, fail_mode), store, settings, Vec::new());
        Engine { decider, accepts_obligations }
    }
}

impl std::fmt::Debug for EngineBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("EngineBuilder").field("policies", &self.policies).finish_non_exhaustive()
    }
}
