//! The short way for the usual Evaluate: one that changes nothing, on a task that needs nothing read
//! or rebuilt. It asks the same judge as a full turn, and leaves every other case to one.

use super::caller::LazyClock;
use super::{Decider, key_of};
use crate::engine::{Detail, Judge, Past, Question};
use crate::model::{Behavior, EvalContext, EvalResult, Time};
use crate::store::TaskState;

impl Decider {
    /// The result, or `None` if only a full turn can give it. `announce` is called under the
    /// task's lock. Tool rules that passed are listed whatever the detail. `active_at` is noted as the task's last activity.
    #[inline(always)]
    pub(super) fn glance(
        &self,
        judge: Judge<'_>,
        step: &Behavior,
        question: Question<'_>,
        active_at: Option<Time>,
        announce: impl Fn(&EvalResult, &TaskState),
    ) -> Option<EvalResult> {
        if question.detail.explain || judge.spans_tasks(step) {
            return None;
        }
        let mut answer = None;
        // An unknown task has no lock, so observers could hear of its calls out of order.
        let or_blank = self.observers.is_empty();
        self.store.glance(key_of(step), active_at, or_blank, &mut |task| {
            let is_plain = task.ancestors().is_empty()
                && self.distrust(task, step).next().is_none()
                && step.action_id.as_deref().is_none_or(|id| task.place_in_flight(id).is_none());
            if !is_plain || !task.is_caught_up(judge.plans) {
                return;
            }
            task.expire(question.clock);
            let decision = judge.step(step, false, &Past::of(task.own_path(task.in_flight())), question);
            if decision.is_final() {
                announce(answer.insert(decision.into_result(judge.set)), task);
            }
        });
        answer
    }

    /// [`Self::glance`] for the library, which has no callers to authorise, no observers, no settings of the
    /// operator's and no sweeps. A full turn names whatever is wrong with the request.
    #[inline(always)]
    pub fn glance_in_process(
        &self,
        step: &Behavior,
        context: &EvalContext,
        detail: Detail,
    ) -> Option<EvalResult> {
        self.settings.limits.check_step("intended", step, context).ok()?;
        let set = self.set.load();
        let classified = set.classify(step);
        let question = Question { context, clock: &LazyClock::default(), detail };
        let (step, judge) = (classified.as_deref().unwrap_or(step), self.judge(&set, &step.agent_id));
        // Tool rules read no history, so the task matters only if it is marked or holds this step.
        if judge.plans.judges_steps() || step.action_id.is_some() || self.store.may_have_marks() {
            return self.glance(judge, step, question, None, |_, _| ());
        }
        let decision = judge.step(step, false, &Past::NONE, question);
        decision.is_final().then(|| decision.into_result(&set))
    }
}
