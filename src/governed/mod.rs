//! The life of one tool call, independent of protocol: hold it, wait for any approval, let the front end run
//! it, then record its output and say how much of the output the agent may see.

mod admit;
mod cut;
mod decisions;
mod record;
mod task;

use tokio_util::task::TaskTracker;

pub(crate) use self::admit::{AdmitResult, Blocked, Candidate};
pub(crate) use self::decisions::{Decisions, InProcess, Pins};
pub(crate) use self::record::{Held, Output, error_output};
pub(crate) use self::task::Task;
use crate::decider::Limits;

pub(crate) struct Governor {
    pub decisions: Box<dyn Decisions>,
    /// What a recorded step must fit.
    pub limits: Limits,
    /// Somebody can settle an approval, so it is worth waiting for one.
    pub has_approver: bool,
    /// Background work on calls, such as withdrawals. Wait for it before exiting.
    pub work: TaskTracker,
}
