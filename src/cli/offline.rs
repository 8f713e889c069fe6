//! A decider for the commands that run without a service.

use std::borrow::Cow;
use std::io::{self, Write};
use std::sync::Arc;

use super::options::{deciding, policies, privacy};
use crate::decider::{Admission, Call, Decider, Evaluated, Evaluation, Settings};
use crate::embedded::at_once;
use crate::engine::Detail;
use crate::model::{Behavior, Error, EvalContext, Time};
use crate::policy::{FailMode, Policies, PolicySet, packs};
use crate::store::MemoryStore;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    #[command(flatten)]
    pub policies: policies::Args,
    #[command(flatten)]
    pub deciding: deciding::Args,
}

impl Args {
    pub fn start(&self) -> anyhow::Result<Offline> {
        let policies = self.policies.load()?;
        if self.policies.is_empty() {
            writeln!(
                io::stderr(),
                "note: no --policies or --pack is given, so the pack `{}` decides",
                packs::DEFAULT
            )?;
        } else if policies.is_empty() {
            writeln!(io::stderr(), "warning: no policy is loaded, so every step is allowed")?;
        }
        let redactor = privacy::Args::default().redactor(&self.policies.configured()?)?;
        Ok(Offline::new(policies, Settings { redactor, ..self.deciding.settings()? }))
    }
}

/// Its clock is the timestamp of the latest step that had one.
pub(super) struct Offline {
    pub decider: Decider,
    pub clock: Option<Time>,
}

impl Offline {
    pub fn new(policies: Policies, settings: Settings) -> Self {
        let store = Arc::new(MemoryStore::new(settings.limits.memory_bytes));
        Self {
            decider: Decider::new(PolicySet::new(policies, FailMode::Open), store, settings, Vec::new()),
            clock: None,
        }
    }

    /// A call at the time of `step`.
    pub fn call(&mut self, method: &'static str, step: &Behavior) -> Call {
        self.clock = step.timestamp.or(self.clock);
        let call = Call::local(method);
        Call { now: self.clock.unwrap_or(call.now), ..call }
    }

    pub fn evaluate(
        &mut self,
        step: &Behavior,
        context: &EvalContext,
        admission: Admission,
        explain: bool,
    ) -> Result<Evaluated, Error> {
        let request = Evaluation {
            admission,
            detail: Detail { violations_only: false, explain },
            accepts_obligations: admission != Admission::Record,
            ..Evaluation::of(Cow::Borrowed(step), Cow::Borrowed(context))
        };
        let call = self.call("Evaluate", step);
        at_once(self.decider.evaluate(&call, request))
    }

    pub fn record(
        &mut self,
        step: &Behavior,
        context: &EvalContext,
    ) -> Result<crate::decider::Recorded, Error> {
        let call = self.call("Record", step);
        at_once(self.decider.record(&call, step, context))
    }
}
