//! Judges an agent before it starts, and keeps its registration.

use std::borrow::Cow;
use std::sync::Arc;

use chrono::TimeDelta;

use super::{Call, Decider, Evaluated, Event, Role, Subject};
use crate::engine::{Detail, Question, Topic};
use crate::model::{Dialect, Error, EvalContext, Object};
use crate::store::{Change, Reads, Registration, TaskKey, View};

/// How long a registration that bars nothing is kept. Without a limit, one-off agent ids would fill the store.
const LIFETIME: TimeDelta = TimeDelta::days(90);

impl Decider {
    pub async fn evaluate_registration(
        &self,
        call: &Call,
        agent_data: &Object,
        context: &EvalContext,
        detail: Detail,
    ) -> Result<Evaluated, Error> {
        let evaluated = self.try_registration(call, agent_data, context, detail).await;
        evaluated.map_err(|error| self.refuse(call, None, error))
    }

    async fn try_registration(
        &self,
        call: &Call,
        agent_data: &Object,
        context: &EvalContext,
        detail: Detail,
    ) -> Result<Evaluated, Error> {
        let mut context = Cow::Borrowed(context);
        // Fill in the id, so that a caller bound to one agent cannot avoid its policies by omitting it.
        if context.agent_id.as_ref().is_none_or(String::is_empty)
            && let Some(agents) = call.caller.agents.as_ref().filter(|agents| agents.len() == 1)
        {
            context.to_mut().agent_id = agents.first().cloned();
        }
        let agent = context.agent_id.clone().unwrap_or_default();
        let limits = &self.settings.limits;
        if !agent.is_empty() {
            limits.check_id("context.agent_id", &agent)?;
        }
        limits.check_depth("agent_data", Some(agent_data))?;
        limits.check_context(&context)?;
        call.caller.require(&[Role::Agent], &agent)?;
        self.admit()?;

        self.complete_context(&agent, &mut context);
        let set = self.set.load_full();
        let question = Question { context: &context, now: call.now, detail };
        let decision = self.judge(&set, &agent, Dialect::Earlier).registration(agent_data, question);
        let (mut result, explanation) =
            decision.finish(&set, detail.explain.then(|| Topic::unlabelled("the agent's registration")));
        let announce = || {
            let subject = Subject::Registration { agent_data };
            self.emit(Event::Decided { call, set: &set, subject, context: &context, result: &result });
        };
        // Only a caller that may act for every agent gets this far with no id.
        let described = || agent_data.get("agent_id")?.as_str().filter(|id| limits.check_id("", id).is_ok());
        match Some(agent.as_str()).filter(|id| !id.is_empty()).or_else(described) {
            Some(agent) => {
                let bars = self.judge(&set, agent, Dialect::Current).bar(agent_data, question).is_some();
                let kept_until = call.now.checked_add_signed(LIFETIME).filter(|_| !bars);
                let (agent_data, context) = (agent_data.clone(), context.as_ref().clone());
                self.keep(call, agent, Registration { agent_data, context, kept_until }, announce).await?;
            }
            None => announce(),
        }
        if detail.violations_only {
            result.policies.keep_violated();
        }
        Ok(Evaluated { result, action_id: None, explanation, recorded: None })
    }

    async fn keep(
        &self,
        call: &Call,
        agent: &str,
        registration: Registration,
        announce: impl Fn() + Send + Sync,
    ) -> Result<(), Error> {
        let registration = Arc::new(registration);
        let decide = |view: View<'_>| {
            let room = view.room.saturating_add(view.registration.map_or(0, Registration::bytes));
            self.settings.limits.check_room(registration.bytes(), room)?;
            Ok(((), vec![Change::Register(Arc::clone(&registration))]))
        };
        // No task can have an empty id, so its turn serves to put the agent's registrations in order.
        let (key, reads) = (TaskKey { agent, task: "" }, Reads { registration: true, ..Reads::TASK });
        self.take_turn(call, key, reads, decide, |(), _| announce()).await
    }
}
