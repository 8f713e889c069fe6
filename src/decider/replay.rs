//! Calls for replaying an audit log. They keep each task's state as it was logged, whatever the current
//! policies decide. Their changes bypass the observers, so no front end may expose them.

use std::sync::Arc;

use super::{Admission, Call, Decider, Evaluation, Role, key_of};
use crate::model::{Behavior, Error, EvalResult, StepType, Time};
use crate::store::{Change, Phase, Reads, Registration, StoredStep, TaskKey, TaskState, View};

pub(crate) struct TaskOutline {
    pub recorded: u64,
    pub in_flight: u64,
    pub phase: Phase,
    /// The agent id and task id of each task above it.
    pub ancestors: Vec<(String, String)>,
}

impl Decider {
    pub async fn outline(&self, call: &Call, key: TaskKey<'_>) -> Result<TaskOutline, Error> {
        let outline = |task: &TaskState| {
            let ancestors = task.ancestors().iter().map(|it| (it.id.agent.clone(), it.id.task.clone()));
            let (recorded, in_flight) = (task.steps().len() as u64, task.in_flight().len() as u64);
            Ok(TaskOutline { recorded, in_flight, phase: task.phase(), ancestors: ancestors.collect() })
        };
        self.read(call, key, outline).await
    }

    /// Puts a step in flight without asking the policies.
    pub async fn force_hold(&self, call: &Call, step: &Behavior) -> Result<(), Error> {
        let (stored, id) =
            (StoredStep::encode(step, None, call.now)?, step.action_id.as_deref().unwrap_or_default());
        let hold =
            |task: &TaskState| task.place_in_flight(id).is_none().then(|| Change::Hold(stored.clone()));
        self.amend(call, key_of(step), hold).await
    }

    /// Makes it as if `agent` had never registered.
    pub async fn forget_registration(&self, call: &Call, agent: &str) -> Result<(), Error> {
        let (agent_data, context) = Default::default();
        let lapsed = Arc::new(Registration { agent_data, context, kept_until: Some(Time::UNIX_EPOCH) });
        self.amend(call, TaskKey { agent, task: "" }, |_| Some(Change::Register(Arc::clone(&lapsed)))).await
    }

    /// Judges a step without admitting it. A `task.start` sent for admission is still linked to its parent.
    pub async fn evaluate_again(
        &self,
        call: &Call,
        mut request: Evaluation<'_>,
    ) -> Result<EvalResult, Error> {
        let step = request.step.clone();
        // A step in flight must not count against itself, even if the policies now rewrite it differently.
        let (key, mut own_hold) = (key_of(&step), None);
        if let Some(id) = &step.action_id {
            let set_aside = |task: &TaskState| {
                own_hold = task.place_in_flight(id).and_then(|place| task.holds().get(place).cloned());
                own_hold.as_ref().map(|_| Change::Release(id.clone()))
            };
            self.amend(call, key, set_aside).await?;
        }
        let links = step.step_type == StepType::TaskStart && request.admission != Admission::None;
        request.admission = Admission::None;
        let linked = if links { self.link_to_parent(call, &step).await } else { Ok(()) };
        let evaluated = self.evaluate(call, request).await;
        if let Some(held) = own_hold {
            self.amend(call, key, |_| Some(Change::Hold(held.clone()))).await?;
        }
        linked?;
        Ok(evaluated?.result)
    }

    /// Commits `change` directly. A hold that does not fit in memory is dropped, as `outline` will show.
    async fn amend(
        &self,
        call: &Call,
        key: TaskKey<'_>,
        mut change: impl FnMut(&TaskState) -> Option<Change> + Send,
    ) -> Result<(), Error> {
        call.caller.require(&[Role::Admin], key.agent)?;
        let decide = |View { task, room, .. }: View<'_>| {
            let fits =
                |change: &Change| !matches!(change, Change::Hold(step) if TaskState::hold_bytes(step) > room);
            Ok(((), Vec::from_iter(change(task).filter(fits))))
        };
        self.take_turn(call, key, Reads::TASK, decide, |(), _| ()).await
    }
}
