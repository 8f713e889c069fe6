//! Runs one case.

use super::Case;
use super::expectation::Observed;
use super::report::CaseReport;
use super::step::{DEFAULT_AGENT, Operation, Step};
use crate::decider::{Admission, key_of};
use crate::embedded::at_once;
use crate::model::{Error, EvalContext, EvalResult, Object};
use crate::offline::Offline;

struct Runner<'a> {
    case: &'a Case,
    offline: Offline,
    /// The id of the approval that was last asked for.
    approval: Option<String>,
    report: CaseReport,
}

/// A case ends at its first failure, since the later steps build on that one.
pub(crate) fn run(case: &Case, offline: Offline) -> CaseReport {
    let report = CaseReport {
        id: case.id.clone(),
        description: case.description.clone(),
        line: case.line,
        ..CaseReport::default()
    };
    let mut runner =
        Runner { case, offline: Offline { clock: Some(case.start), ..offline }, approval: None, report };
    for (number, step) in (1..).zip(&case.steps) {
        runner.offline.clock = step.at.or(runner.offline.clock);
        if let Some((round, failure)) = (1..=step.repeat).find_map(|round| Some((round, runner.check(step)?)))
        {
            let place = match (case.steps.len(), step.repeat) {
                (1, 1) => String::new(),
                (_, 1) => format!("step {number}: "),
                _ => format!("step {number}, round {round}: "),
            };
            (runner.report.line, runner.report.failure) = (step.line, Some(place + &failure));
            break;
        }
    }
    runner.report
}

impl Runner<'_> {
    /// Takes the step, and says how it failed.
    fn check(&mut self, step: &Step) -> Option<String> {
        let observed = match self.take(step) {
            Ok(observed) => observed?,
            Err(error) => return Some(format!("the call was refused: {error}")),
        };
        if let Some(approval) = &observed.result.approval {
            self.approval = Some(approval.id.clone());
        }
        self.report.triggered.extend(observed.triggered().map(|policy| policy.name.clone()));
        if let Some(expectation) = &step.expectation {
            self.report.note(expectation, &observed);
            return expectation.difference(&observed);
        }
        // Otherwise the case would go on with another history than its author has in mind.
        let is_setup = matches!(step.operation, Operation::Evaluate(_, Admission::Hold | Admission::Record));
        (is_setup && observed.result.blocked)
            .then(|| format!("the step is blocked, and no `expect` says so ({})", observed.reasons()))
    }

    /// A registration is the default agent's, unless its data names one that it could bar from the case's steps.
    fn registering_agent(&self, agent_data: &Object) -> String {
        let mut steps = self.case.steps.iter().filter_map(|step| step.operation.step());
        let named = agent_data.get("agent_id").and_then(|id| id.as_str()).filter(|id| {
            self.offline.decider.policies().plans(id).can_bar() && steps.any(|step| step.agent_id == *id)
        });
        named.unwrap_or(DEFAULT_AGENT).into()
    }

    fn take(&mut self, step: &Step) -> Result<Option<Observed>, Error> {
        if let Some(own) = step.operation.step() {
            self.offline.imply_start(own, &step.context)?;
        }
        let call = self.offline.call("Test", None);
        let decider = &self.offline.decider;
        match &step.operation {
            Operation::Evaluate(intended, admission) => {
                let evaluated = self.offline.evaluate(intended, &step.context, *admission, false)?;
                let (mut result, mut output) = (evaluated.result, None);
                if let Some(recorded) = evaluated.recorded {
                    output = recorded.output;
                    if let Some(after) = recorded.result {
                        result.action = result.action.max(after.action);
                        result.policies.edit(|policies| policies.extend(after.policies));
                    }
                }
                return Ok(Some(Observed { result, output }));
            }
            Operation::Record(done) => {
                let recorded = self.offline.record(done, &step.context)?;
                let result =
                    recorded.result.unwrap_or_else(|| EvalResult::new(0.0, Default::default(), "".into()));
                return Ok(Some(Observed { result, output: recorded.output }));
            }
            Operation::Register(agent) => {
                let agent_id = step.context.agent_id.clone().or_else(|| Some(self.registering_agent(agent)));
                let result =
                    self.offline.register(agent, &EvalContext { agent_id, ..step.context.clone() })?;
                return Ok(Some(Observed { result, output: None }));
            }
            Operation::Release(held) => {
                at_once(decider.release(&call, key_of(held), held.action_id.as_deref().unwrap_or_default()))?
            }
            Operation::EndTask(member) => self.offline.end_task(key_of(member))?,
            Operation::Settle { approve } => {
                let unasked = || Error::NotFound("no earlier step has asked for an approval".into());
                let id = self.approval.as_deref().ok_or_else(unasked)?;
                at_once(decider.resolve_approval(&call, None, id, *approve, ""))?;
            }
            Operation::Advance(length) => {
                let later = call.now.checked_add_signed(*length);
                self.offline.clock = Some(later.ok_or_else(|| Error::invalid("advance", "is too far"))?);
            }
            Operation::Nothing => {}
        }
        Ok(None)
    }
}
