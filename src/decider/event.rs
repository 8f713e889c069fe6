//! What the decider tells the sinks, the audit log and the telemetry.

use super::{Admission, Call};
use crate::model::{Approval, Behavior, Error, EvalContext, EvalResult, Object, Time};
use crate::policy::{Labelling, PolicySet};
use crate::store::{MissingStep, StoredStep, TaskKey};

/// What a decision was about.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    /// The step as the inventory classified it, and before any rewrite. `admission` is what the
    /// caller asked for; it took effect unless the result is a block.
    Step {
        step: &'a Behavior,
        admission: Admission,
        accepts_obligations: bool,
        /// Set if an inventory or a guess labelled the step.
        labelling: Option<Labelling<'a>>,
        /// How many steps the task had recorded, and how many in flight, when it was judged.
        history: (usize, usize),
    },
    Registration {
        agent_data: &'a Object,
    },
}

/// Events of one task arrive in the order in which they took effect. Nothing in them is redacted.
#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    Decided {
        call: &'a Call,
        set: &'a PolicySet,
        subject: Subject<'a>,
        context: &'a EvalContext,
        result: &'a EvalResult,
    },
    /// `result` comes from the rules that run after a tool call. `repeated` marks a retry that changed
    /// nothing.
    Recorded {
        call: &'a Call,
        set: &'a PolicySet,
        step: &'a Behavior,
        /// Set if an inventory or a guess labelled the step.
        labelling: Option<Labelling<'a>>,
        number: u32,
        context: &'a EvalContext,
        result: Option<&'a EvalResult>,
        repeated: bool,
    },
    Released {
        call: &'a Call,
        key: TaskKey<'a>,
        action_id: &'a str,
    },
    /// The task's steps are now blocked as `history_incomplete`: until `step` is recorded, or permanently if
    /// `step` is `None`.
    MarkedIncomplete {
        call: &'a Call,
        key: TaskKey<'a>,
        step: Option<&'a MissingStep>,
    },
    /// The store never confirmed whether a commit took effect. `step` is the step being recorded or held.
    OutcomeUnknown {
        call: &'a Call,
        key: TaskKey<'a>,
        step: Option<&'a StoredStep>,
    },
    /// `call` is `None` for a task that was swept as abandoned. An unknown task has no steps.
    Ended {
        call: Option<&'a Call>,
        now: Time,
        set: &'a PolicySet,
        key: TaskKey<'a>,
        steps: &'a [StoredStep],
    },
    /// An approval was asked for, settled, used or voided.
    ApprovalChanged {
        call: &'a Call,
        approval: &'a Approval,
    },
    Refused {
        call: &'a Call,
        key: Option<TaskKey<'a>>,
        error: &'a Error,
    },
    PoliciesChanged {
        set: &'a PolicySet,
    },
}

/// Both methods run on the deciding path, `observe` under the task's lock: they must never wait.
pub(crate) trait Observer: Send + Sync {
    /// Asked before a call does anything. An error refuses the call.
    fn admit(&self) -> Result<(), Error> {
        Ok(())
    }

    /// As `admit`, for a step that has run. Refusing it leaves a hole in the task's history.
    fn admit_record(&self) -> Result<(), Error> {
        self.admit()
    }

    fn observe(&self, event: &Event<'_>);
}
